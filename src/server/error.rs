//! Errors in a shape that both OpenAI's and Anthropic's clients read, and the one place where ours get their status.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::error::Error;

pub type Result<T> = std::result::Result<T, ApiError>;

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    message: String,
    /// The request's field that is at fault.
    param: Option<String>,
    code: Option<&'static str>,
    overflow: Option<Box<Overflow>>,
}

/// A prompt that does not fit. Clients know that by the words of their provider's error.
#[derive(Debug)]
struct Overflow {
    tokens: usize,
    context: usize,
    way_out: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), param: None, code: None, overflow: None }
    }

    /// `problem` is the rest of a sentence about the field.
    pub fn field(name: &str, problem: impl std::fmt::Display) -> Self {
        Self {
            param: Some(name.into()),
            ..Self::new(StatusCode::BAD_REQUEST, format!("`{name}` {problem}"))
        }
    }

    pub fn with_code(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }

    /// The length of a prompt that does not fit, if that is what is wrong.
    pub fn prompt_tokens(&self) -> Option<usize> {
        self.overflow.as_ref().map(|overflow| overflow.tokens)
    }

    pub fn in_anthropics_words(self) -> Self {
        let Some(Overflow { tokens, context, way_out }) = self.overflow.as_deref() else {
            return self;
        };
        // One that just fills the context leaves no room for an answer.
        let most = (*context).min(tokens - 1);
        Self {
            message: format!("prompt is too long: {tokens} tokens > {most} maximum; {way_out}"),
            ..self
        }
    }

    pub fn body(&self) -> Value {
        let kind = match self.status {
            StatusCode::UNAUTHORIZED => "authentication_error",
            status if status.is_server_error() => "server_error",
            _ => "invalid_request_error",
        };
        json!({"type": "error", "error": {"message": self.message, "type": kind, "param": self.param, "code": self.code}})
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let bad_request = Self::new(StatusCode::BAD_REQUEST, error.to_string());
        match error {
            Error::PromptTooLong { tokens, context, way_out, .. } => Self {
                message: format!(
                    "This model's maximum context length is {context} tokens. However, your messages \
                     resulted in {tokens} tokens, which leaves no room for an answer; {way_out}"
                ),
                overflow: Some(Box::new(Overflow { tokens, context, way_out })),
                ..bad_request.with_code("context_length_exceeded")
            },
            Error::Spill { .. } => Self { status: StatusCode::SERVICE_UNAVAILABLE, ..bad_request },
            Error::Invalid(_) | Error::Template(_) => bad_request,
            _ => Self { status: StatusCode::INTERNAL_SERVER_ERROR, ..bad_request },
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let hint = match self.status {
            StatusCode::SERVICE_UNAVAILABLE => Some([(header::RETRY_AFTER, "1")]),
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (self.status, hint, Json(self.body())).into_response()
    }
}
