//! An answer in OpenAI's shape, whole or as server-sent events.

use std::{convert::Infallible, time::Duration};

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
    error::{ApiError, Result},
    logprobs::{self, Logprob},
    request::Endpoint,
    worker::{Job, Update, Updates},
};
use crate::{Completion, Timings};

const CHUNK: &str = "chat.completion.chunk";
/// The longest that a stream is silent, while it waits or its prompt is read.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

pub fn now() -> i64 {
    chrono::Utc::now().timestamp()
}

pub struct Reply {
    endpoint: Endpoint,
    id: String,
    created: i64,
    model: String,
    choices: usize,
    with_logprobs: bool,
    /// The answers that have ended, and their timings together. The prompt counts once.
    done: usize,
    timings: Timings,
}

impl Reply {
    pub fn new(endpoint: Endpoint, model: &str, job: &Job) -> Self {
        let kind = if endpoint == Endpoint::Chat { "chatcmpl" } else { "cmpl" };
        Self {
            endpoint,
            id: format!("{kind}-{:032x}", rand::random::<u128>()),
            created: now(),
            model: model.into(),
            choices: job.choices,
            with_logprobs: job.logprobs.is_some(),
            done: 0,
            timings: Timings::default(),
        }
    }

    pub async fn whole(mut self, mut updates: Updates) -> Result<Response> {
        let (mut choices, mut tokens) = (Vec::new(), Vec::new());
        while let Some(update) = updates.recv().await {
            match update {
                Update::Text(_, more) => tokens.extend(more),
                Update::Done(result) => {
                    let Completion { text, finish_reason, timings } = result?;
                    let message = json!({"role": "assistant", "content": text, "refusal": null});
                    let mut choice =
                        self.choice(("message", message), &std::mem::take(&mut tokens));
                    choice["finish_reason"] = json!(finish_reason);
                    choices.push(choice);
                    self.count(&timings);
                }
            }
        }
        if self.done < self.choices {
            return Err(ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the model has stopped"));
        }
        let mut body = self.object("chat.completion", choices);
        (body["usage"], body["timings"]) = (self.usage(), json!(self.timings));
        Ok(Json(body).into_response())
    }

    pub fn streamed(mut self, mut updates: Updates, with_usage: bool) -> Response {
        let first = stream::iter([self.opening()]);
        let rest = stream::poll_fn(move |context| updates.poll_recv(context))
            .flat_map(move |update| stream::iter(self.chunks(update, with_usage)));
        let events = first
            .chain(rest)
            .map(|chunk| chunk.to_string())
            .chain(stream::iter(["[DONE]".to_owned()]))
            .map(|data| Ok::<_, Infallible>(Event::default().data(data)));
        Sse::new(events).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)).into_response()
    }

    fn opening(&self) -> Value {
        self.chunk(json!({"role": "assistant", "content": ""}), &[])
    }

    fn chunks(&mut self, update: Update, with_usage: bool) -> Vec<Value> {
        match update {
            Update::Text(text, tokens) => vec![self.chunk(json!({"content": text}), &tokens)],
            Update::Done(Err(error)) => vec![error.body()],
            Update::Done(Ok(Completion { finish_reason, timings, .. })) => {
                let mut last = self.chunk(json!({}), &[]);
                (last["choices"][0]["finish_reason"], last["timings"]) =
                    (json!(finish_reason), json!(timings));
                self.count(&timings);
                let mut totals = self.object(CHUNK, Vec::new());
                totals["usage"] = self.usage();
                let next = if self.done < self.choices {
                    Some(self.opening())
                } else {
                    with_usage.then_some(totals)
                };
                [last].into_iter().chain(next).collect()
            }
        }
    }

    fn count(&mut self, answer: &Timings) {
        match self.done {
            0 => self.timings = *answer,
            _ => self.timings.add((0, 0.0), (answer.predicted_n, answer.predicted_ms)),
        }
        self.done += 1;
    }

    fn chunk(&self, delta: Value, tokens: &[Logprob]) -> Value {
        self.object(CHUNK, vec![self.choice(("delta", delta), tokens)])
    }

    /// The present answer, with `message` under `key`. A text completion has its content alone.
    fn choice(&self, (key, message): (&str, Value), tokens: &[Logprob]) -> Value {
        let (key, message, shape): (_, _, fn(&[Logprob]) -> Value) = match self.endpoint {
            Endpoint::Chat => (key, message, logprobs::of_chat),
            Endpoint::Text => {
                ("text", message["content"].as_str().unwrap_or_default().into(), logprobs::of_text)
            }
        };
        let logprobs = self.with_logprobs.then(|| shape(tokens));
        json!({"index": self.done, "logprobs": logprobs, "finish_reason": null, key: message})
    }

    /// `kind` is what the object is called in a chat.
    fn object(&self, kind: &str, choices: Vec<Value>) -> Value {
        let object = if self.endpoint == Endpoint::Chat { kind } else { "text_completion" };
        json!({"id": self.id, "object": object, "created": self.created, "model": self.model, "choices": choices})
    }

    fn usage(&self) -> Value {
        let Timings { cache_n, prompt_n, predicted_n, .. } = self.timings;
        json!({
            "prompt_tokens": cache_n + prompt_n,
            "completion_tokens": predicted_n,
            "total_tokens": cache_n + prompt_n + predicted_n,
            "prompt_tokens_details": {"cached_tokens": cache_n},
        })
    }
}
