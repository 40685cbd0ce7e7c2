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
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), param: None, code: None }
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
            Error::PromptTooLong { .. } => bad_request.with_code("context_length_exceeded"),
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
