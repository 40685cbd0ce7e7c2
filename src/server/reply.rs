//! Sending a job's updates to its client, whole or as server-sent events.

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
use serde_json::Value;

use super::{
    error::{ApiError, Result},
    job::{Job, Update},
    scheduler::Updates,
};

/// The longest that a stream is silent, while it waits or its prompt is read.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// A request that has been read.
pub struct Request<R> {
    pub job: Job,
    pub reply: R,
    pub stream: bool,
}

/// An answer in the shape of one protocol, which is built up as it comes.
pub trait Reply: Send + 'static {
    /// What ends a stream, if its events have no names.
    const LAST: Option<&'static str> = None;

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

pub async fn whole(mut reply: impl Reply, mut updates: Updates) -> Result<Response> {
    while let Some(update) = updates.recv().await {
        match update {
            Update::Done(Err(error)) => return Err(error),
            update => drop(reply.update(update)),
        }
    }
    let stopped = || ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the model has stopped");
    Ok(Json(reply.whole().ok_or_else(stopped)?).into_response())
}

pub fn streamed<R: Reply>(mut reply: R, mut updates: Updates) -> Response {
    let event = |data: Value| {
        let name = data["type"].as_str().filter(|_| R::LAST.is_none());
        name.map_or_else(Event::default, |name| Event::default().event(name)).data(data.to_string())
    };
    let first = stream::iter(reply.begin());
    let rest = stream::poll_fn(move |context| updates.poll_recv(context))
        .flat_map(move |update| stream::iter(reply.update(update)));
    let last = stream::iter(R::LAST.map(|data| Event::default().data(data)));
    let events = first.chain(rest).map(event).chain(last).map(Ok::<_, Infallible>);
    Sse::new(events).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)).into_response()
}
