//! An answer in OpenAI's shape, whole or as server-sent events.

use std::convert::Infallible;

use axum::{
    Json,
    http::StatusCode,
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{
    error::ApiError,
    request::Endpoint,
    worker::{Update, Updates},
};
use crate::{Completion, Timings};

pub fn now() -> i64 {
    chrono::Utc::now().timestamp()
}

pub struct Reply {
    endpoint: Endpoint,
    id: String,
    created: i64,
    model: String,
}

impl Reply {
    pub fn new(endpoint: Endpoint, model: &str) -> Self {
        let kind = if endpoint == Endpoint::Chat { "chatcmpl" } else { "cmpl" };
        Self {
            endpoint,
            id: format!("{kind}-{:032x}", rand::random::<u128>()),
            created: now(),
            model: model.into(),
        }
    }

    pub async fn whole(self, mut updates: Updates) -> Result<Response, ApiError> {
        loop {
            if let Update::Done(result) = next(&mut updates).await? {
                let Completion { text, finish_reason, timings } = result?;
                let message = json!({"role": "assistant", "content": text, "refusal": null});
                let mut body = self.object("message", Some(message), json!(finish_reason));
                (body["usage"], body["timings"]) = (usage(&timings), json!(timings));
                return Ok(Json(body).into_response());
            }
        }
    }

    pub async fn streamed(
        self,
        mut updates: Updates,
        with_usage: bool,
    ) -> Result<Response, ApiError> {
        // A prompt that is refused must get its status before the stream begins.
        let first = match next(&mut updates).await? {
            Update::Done(Err(error)) => return Err(error.into()),
            first => first,
        };
        let events = stream::iter([first])
            .chain(stream::poll_fn(move |context| updates.poll_recv(context)))
            .flat_map(move |update| stream::iter(self.chunks(update, with_usage)))
            .map(|chunk| chunk.to_string())
            .chain(stream::iter(["[DONE]".to_owned()]))
            .map(|data| Ok::<_, Infallible>(Event::default().data(data)));
        Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
    }

    fn chunks(&self, update: Update, with_usage: bool) -> Vec<Value> {
        let chunk = |delta: Value| self.object("delta", Some(delta), Value::Null);
        match update {
            Update::Started => vec![chunk(json!({"role": "assistant", "content": ""}))],
            Update::Text(text) => vec![chunk(json!({"content": text}))],
            Update::Done(Err(error)) => vec![ApiError::from(error).body()],
            Update::Done(Ok(Completion { finish_reason, timings, .. })) => {
                let mut last = self.object("delta", Some(json!({})), json!(finish_reason));
                let mut totals = self.object("delta", None, Value::Null);
                (last["timings"], totals["usage"]) = (json!(timings), usage(&timings));
                [last].into_iter().chain(with_usage.then_some(totals)).collect()
            }
        }
    }

    /// An object with `message` as its one choice, under `key`. A text completion has its content alone.
    fn object(&self, key: &str, message: Option<Value>, finish_reason: Value) -> Value {
        let choice = |message: Value| {
            let mut choice = json!({"index": 0, "logprobs": null, "finish_reason": finish_reason});
            match self.endpoint {
                Endpoint::Chat => choice[key] = message,
                Endpoint::Text => {
                    choice["text"] = message["content"].as_str().unwrap_or_default().into()
                }
            }
            choice
        };
        let object = match (self.endpoint, key) {
            (Endpoint::Text, _) => "text_completion",
            (Endpoint::Chat, "delta") => "chat.completion.chunk",
            (Endpoint::Chat, _) => "chat.completion",
        };
        let choices = Vec::from_iter(message.map(choice));
        json!({"id": self.id, "object": object, "created": self.created, "model": self.model, "choices": choices})
    }
}

async fn next(updates: &mut Updates) -> Result<Update, ApiError> {
    updates
        .recv()
        .await
        .ok_or_else(|| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the model has stopped"))
}

fn usage(timings: &Timings) -> Value {
    let prompt = timings.cache_n + timings.prompt_n;
    json!({
        "prompt_tokens": prompt,
        "completion_tokens": timings.predicted_n,
        "total_tokens": prompt + timings.predicted_n,
        "prompt_tokens_details": {"cached_tokens": timings.cache_n},
    })
}
