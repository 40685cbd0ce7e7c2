//! The model's thread, and the bounded queue in front of it.

use std::{ops::ControlFlow, sync::mpsc};

use axum::http::StatusCode;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::error::ApiError;
use crate::{Chat, Completion, Event, Message, Result, Role, Sampling};

pub enum Prompt {
    Chat { messages: Vec<Message>, opening: String },
    Text(String),
}

pub struct Job {
    pub prompt: Prompt,
    pub sampling: Sampling,
}

pub enum Update {
    /// The prompt has been accepted, so the status will be 200.
    Started,
    Text(String),
    Done(Result<Completion>),
}

/// Dropping this stops its job. What it can buffer is bounded by the context.
pub type Updates = UnboundedReceiver<Update>;
type Entry = (Job, UnboundedSender<Update>);

pub struct Queue(mpsc::SyncSender<Entry>);

impl Queue {
    pub fn new(length: usize) -> (Self, mpsc::Receiver<Entry>) {
        let (sender, receiver) = mpsc::sync_channel(length);
        (Self(sender), receiver)
    }

    pub fn submit(&self, job: Job) -> std::result::Result<Updates, ApiError> {
        let (sender, updates) = unbounded_channel();
        let full = |_| {
            ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the queue is full; try again, or raise --queue",
            )
        };
        self.0.try_send((job, sender)).map(|()| updates).map_err(full)
    }
}

/// Answers one job after another. Each reuses what its prompt shares with the one before.
pub fn work(mut chat: Chat, jobs: mpsc::Receiver<Entry>, notice: fn(&str)) {
    // The system prompt that the server was started with, for requests that bring none.
    let system = chat.messages().to_vec();
    for (Job { prompt, sampling }, client) in jobs.iter().filter(|(_, client)| !client.is_closed())
    {
        let mut observer = |event: Event<'_>| {
            match event {
                Event::Progress { done: 0, .. } => drop(client.send(Update::Started)),
                Event::Text(text) if !text.is_empty() => {
                    drop(client.send(Update::Text(text.into())))
                }
                Event::Notice(text) => notice(text),
                _ => {}
            }
            if client.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let result = match prompt {
            Prompt::Chat { mut messages, opening } => {
                if messages[0].role != Role::System {
                    messages.splice(..0, system.iter().cloned());
                }
                chat.answer(&messages, &opening, &sampling, &mut observer)
            }
            Prompt::Text(text) => chat.continue_text(&text, &sampling, &mut observer),
        };
        let _ = client.send(Update::Done(result));
    }
}
