//! Sending a job's updates to its client, whole or as server-sent events.

use std::{convert::Infallible, time::Duration};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response, Sse, sse::Event},
};
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::time;

use super::{
    error::{ApiError, Result},
    job::{Job, Update},
    scheduler::Updates,
};

/// The longest that a stream is silent, while it waits or its prompt is read.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// A request that has been read.
pub struct Request<R> {
    /// An error here is reported as one in the answer would be: in the stream, if there is one.
    pub job: Result<Job>,
    pub reply: R,
    pub stream: bool,
}

/// An answer in the shape of one protocol, which is built up as it comes.
pub trait Reply: Send + 'static {
    /// What ends a stream, if its events have no names.
    const LAST: Option<&'static str> = None;

    /// `error`, as this protocol's provider would put it.
    fn word(error: ApiError) -> ApiError {
        error
    }
    /// An event that only says that the stream is alive. Without one, a comment is sent, which some
    /// clients do not count.
    fn keep_alive(&mut self) -> Option<Value> {
        None
    }
    /// The events that open a stream.
    fn begin(&mut self) -> Vec<Value>;
    /// Takes `update` in, and returns its events.
    fn update(&mut self, update: Update) -> Vec<Value>;
    /// All of it, if it has ended.
    fn whole(self) -> Option<Value>;
}

pub fn now() -> i64 {
    chrono::Utc::now().timestamp()
}

pub fn new_id(prefix: &str) -> String {
    format!("{prefix}{:032x}", rand::random::<u128>())
}

pub async fn whole<R: Reply>(mut reply: R, mut updates: Updates) -> Result<Response> {
    while let Some(update) = updates.recv().await {
        match update {
            Update::Done(Err(error)) => return Err(R::word(error)),
            update => drop(reply.update(update)),
        }
    }
    let stopped = || ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the model has stopped");
    Ok(Json(reply.whole().ok_or_else(stopped)?).into_response())
}

pub fn streamed<R: Reply>(mut reply: R, updates: Updates) -> Response {
    let event = |data: Value| {
        let name = data["type"].as_str().filter(|_| R::LAST.is_none());
        name.map_or_else(Event::default, |name| Event::default().event(name)).data(data.to_string())
    };
    let first = stream::iter(reply.begin()).map(event);
    let rest = stream::unfold((reply, updates), move |(mut reply, mut updates)| async move {
        let events = match time::timeout(KEEP_ALIVE, next_events(&mut reply, &mut updates)).await {
            Ok(events) => events?.into_iter().map(event).collect(),
            Err(_) => vec![reply.keep_alive().map_or_else(|| Event::default().comment(""), event)],
        };
        Some((stream::iter(events), (reply, updates)))
    });
    let last = stream::iter(R::LAST.map(|data| Event::default().data(data)));
    Sse::new(first.chain(rest.flatten()).chain(last).map(Ok::<_, Infallible>)).into_response()
}

/// Those of the next update that has any. `None` at the end.
async fn next_events<R: Reply>(reply: &mut R, updates: &mut Updates) -> Option<Vec<Value>> {
    loop {
        let events = reply.update(match updates.recv().await? {
            Update::Done(Err(error)) => Update::Done(Err(R::word(error))),
            update => update,
        });
        if !events.is_empty() {
            return Some(events);
        }
    }
}
