//! The model's thread, and the bounded queue in front of it.

use std::{cell::RefCell, ops::ControlFlow, sync::mpsc};

use axum::http::StatusCode;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{
    POLL, Server,
    error::{ApiError, Result},
    logprobs::Logprob,
};
use crate::{
    Completion, Error, Event, FinishReason, Sampling,
    chat::warm::{Conversations, Rendered},
};

pub struct Job {
    pub prompt: Rendered,
    pub sampling: Sampling,
    /// How many answers to give, one after another.
    pub choices: usize,
    /// The alternatives to list for each token, if probabilities are wanted.
    pub logprobs: Option<usize>,
}

pub enum Update {
    /// More of the present answer, with the probabilities of its latest tokens.
    Text(String, Vec<Logprob>),
    /// The end of one answer, or of the job.
    Done(Result<Completion>),
}

/// Dropping this stops its job. What it can buffer is bounded by the context.
pub type Updates = UnboundedReceiver<Update>;
pub type Entry = (Job, UnboundedSender<Update>);

fn stopping() -> ApiError {
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping")
}

impl Server {
    pub fn submit(&self, job: Job) -> Result<Updates> {
        let ((sender, updates), mut metrics) = (unbounded_channel(), self.metrics());
        self.queue.try_send((job, sender)).map_err(|refusal| match refusal {
            mpsc::TrySendError::Disconnected(_) => stopping(),
            mpsc::TrySendError::Full(_) => ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the queue is full; try again, or raise --queue",
            ),
        })?;
        metrics.waiting += 1;
        Ok(updates)
    }

    /// Answers one job after another, until it is time to stop.
    pub fn work(&self, mut conversations: Conversations, jobs: mpsc::Receiver<Entry>) {
        while !(self.options.must_stop)() {
            let Ok((job, client)) = jobs.recv_timeout(POLL) else { continue };
            let mut metrics = self.metrics();
            (metrics.waiting, metrics.processing) = (metrics.waiting - 1, 1);
            drop(metrics);
            let outcome = match client.is_closed() {
                true => Ok(()),
                false => self.answer(&mut conversations, &job, &client),
            };
            let mut metrics = self.metrics();
            (metrics.processing, metrics.idle) = (0, conversations.idle());
            metrics.cache = Some(conversations.session().usage());
            if let Err(error) = outcome {
                let error =
                    if matches!(error, Error::Interrupted) { stopping() } else { error.into() };
                let _ = client.send(Update::Done(Err(error)));
            }
        }
        jobs.try_iter().for_each(|(_, client)| drop(client.send(Update::Done(Err(stopping())))));
    }

    fn answer(
        &self,
        conversations: &mut Conversations,
        job: &Job,
        client: &UnboundedSender<Update>,
    ) -> crate::Result<()> {
        let logprobs = RefCell::new(Vec::new());
        let mut observer = |event: Event<'_>| {
            match event {
                Event::Text(text) if !text.is_empty() => {
                    drop(client.send(Update::Text(text.into(), logprobs.take())))
                }
                Event::Notice(text) => (self.options.notice)(text),
                _ => {}
            }
            let stops = client.is_closed() || (self.options.must_stop)();
            if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let mut chosen = |token, logits: &[f32]| {
            let logprob = job.logprobs.map(|top| Logprob::new(&self.model, token, logits, top));
            logprobs.borrow_mut().extend(logprob);
        };
        let tokens = conversations.open(&self.prompter, &job.prompt, &mut observer)?;
        for choice in 0..job.choices as u32 {
            let seed = job.sampling.seed.map(|seed| seed.wrapping_add(choice) % u32::MAX);
            let sampling = Sampling { seed, ..job.sampling.clone() };
            let answer = conversations.session().complete_with(
                &tokens,
                &sampling,
                &mut observer,
                &mut chosen,
            )?;
            // What is left of them belongs to a stop string.
            logprobs.take();
            conversations.record(&self.prompter, &job.prompt, &answer);
            self.metrics().count(&answer.timings);
            if answer.finish_reason == FinishReason::Interrupted {
                return Err(Error::Interrupted);
            }
            let _ = client.send(Update::Done(Ok(answer)));
        }
        Ok(())
    }
}
