//! The model's thread: which request runs next, and the bounded queue in front of it.

use std::{
    collections::VecDeque,
    ops::ControlFlow,
    sync::mpsc,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{
    POLL, Server,
    error::{ApiError, Result},
    job::{Job, Outcome, Update},
    running::{Choice, Client, Running},
    slots::{FreeSlots, Slot},
};
use crate::{
    engine::{FinishReason, Session},
    error::Error,
    event::Event,
    llama::Token,
};

/// After this long without a request, all conversations but the last go to disk.
const REST: Duration = Duration::from_secs(2);
/// Answers wait this long for other prompts to be read, so that short ones join their batch at once.
const PATIENCE: Duration = Duration::from_secs(1);

/// Dropping this stops its job. What it can buffer is bounded by the context.
pub type Updates = UnboundedReceiver<Update>;
pub type Queued = (Job, Client);

fn stopping() -> ApiError {
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping")
}

impl Server {
    pub fn submit(&self, job: Job) -> Result<Updates> {
        let ((client, updates), mut metrics) = (unbounded_channel(), self.metrics());
        if metrics.waiting + metrics.processing >= self.options.parallel + self.options.queue {
            let message = "the queue is full; try again, or raise --queue";
            return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message));
        }
        self.queue.send((job, client)).map_err(|_| stopping())?;
        metrics.waiting += 1;
        Ok(updates)
    }

    fn observer(&self) -> impl FnMut(Event<'_>) -> ControlFlow<()> {
        |event| {
            if let Event::Notice(text) = event {
                (self.options.notice)(text);
            }
            ControlFlow::Continue(())
        }
    }
}

pub struct Scheduler<'a> {
    server: &'a Server,
    free: FreeSlots,
    waiting: VecDeque<Queued>,
    running: Vec<Running>,
    /// The most of those.
    slots: usize,
    /// How long answers have waited for prompts, and whether they are making up for that.
    owed: Duration,
    is_repaying: bool,
    /// The ends of answers. They are sent once the metrics count them.
    ended: Vec<(Client, Result<Outcome>)>,
}

impl<'a> Scheduler<'a> {
    pub fn new(server: &'a Server, session: Session) -> Self {
        let slots = server.options.parallel;
        Self {
            server,
            free: FreeSlots(vec![Slot::new(session)]),
            waiting: VecDeque::new(),
            running: Vec::new(),
            slots,
            owed: Duration::ZERO,
            is_repaying: false,
            ended: Vec::new(),
        }
    }

    /// Works until it is time to stop.
    pub fn run(mut self, jobs: mpsc::Receiver<Queued>) {
        let mut last_work = Instant::now();
        while !(self.server.options.must_stop)() {
            self.drop_abandoned();
            self.publish();
            self.receive(&jobs);
            self.admit();
            if !self.running.is_empty() {
                self.advance();
                last_work = Instant::now();
            } else if last_work.elapsed() > REST {
                self.free.rest(&mut self.server.observer());
            }
        }
        self.publish();
        self.free.park_all();
        let clients = self.running.into_iter().map(|running| running.client);
        for client in
            clients.chain(self.waiting.into_iter().chain(jobs.try_iter()).map(|(_, client)| client))
        {
            let _ = client.send(Update::Done(Err(stopping())));
        }
    }

    fn drop_abandoned(&mut self) {
        for mut running in self.running.extract_if(.., |running| running.client.is_closed()) {
            let _ = running.end(self.server, FinishReason::Interrupted);
            self.free.0.push(running.slot);
        }
    }

    /// Takes in new jobs, and frees the places of those that nobody waits for any more. With nothing
    /// else to do, it waits a moment for one.
    fn receive(&mut self, jobs: &mpsc::Receiver<Queued>) {
        if self.running.is_empty() && self.waiting.is_empty() {
            self.waiting.extend(jobs.recv_timeout(POLL));
        }
        self.waiting.extend(jobs.try_iter());
        let before = self.waiting.len();
        self.waiting.retain(|(_, client)| !client.is_closed());
        self.server.metrics().waiting -= before - self.waiting.len();
    }

    /// Gives slots to waiting jobs.
    fn admit(&mut self) {
        while !self.waiting.is_empty() && self.running.len() < self.slots && self.make_way() {
            let Some((job, client)) = self.waiting.pop_front() else { return };
            let mut slot = self.free.take(&job);
            let busy = self.running.iter_mut().map(|running| &mut running.slot);
            match self.free.prepare(&mut slot, &job, &self.server.conversations, busy) {
                Ok(()) => self.running.push(Running::new(slot, job, client)),
                Err(error) => {
                    self.free.0.push(slot);
                    let _ = client.send(Update::Done(Err(error.into())));
                }
            }
            let mut metrics = self.server.metrics();
            (metrics.waiting, metrics.processing) = (metrics.waiting - 1, self.running.len());
        }
    }

    /// Ends a lone answer's draft, and finds a free slot. A session is only made when all others are busy.
    fn make_way(&mut self) -> bool {
        let failure =
            self.running.first_mut().and_then(|one| one.slot.session.seq.roll_back().err());
        if let Some(error) = failure {
            self.retire(vec![(0, error)]);
        }
        if self.free.0.is_empty() {
            match self.running[0].slot.session.sibling() {
                Ok(session) => self.free.0.push(Slot::new(session)),
                Err(error) => {
                    self.slots = self.running.len();
                    (self.server.options.notice)(&format!(
                        "{error}; going on with -np {}",
                        self.slots
                    ));
                }
            }
        }
        !self.free.0.is_empty()
    }

    /// Reads a chunk, or generates a token of each answer. While there is both to do, each gets half
    /// of the time. The prompt that has had least goes first, so a short one waits for no long one.
    fn advance(&mut self) {
        let times = self
            .running
            .iter()
            .zip(0..)
            .filter_map(|(one, index)| Some((one.reading()?.time, index)));
        let is_answering = self.running.iter().any(|running| running.reading().is_none());
        let started = Instant::now();
        let failures = match times.min().filter(|_| !is_answering || !self.is_repaying) {
            Some((_, index)) => {
                let failure = self.running[index].read().err();
                self.owed =
                    if is_answering { self.owed + started.elapsed() } else { Duration::ZERO };
                self.is_repaying = self.owed > PATIENCE;
                failure.map(|error| (index, error)).into_iter().collect()
            }
            None => {
                let failures = self.generate();
                self.owed = self.owed.saturating_sub(started.elapsed());
                self.is_repaying &= !self.owed.is_zero();
                failures
            }
        };
        self.retire(failures);
    }

    /// Returns the requests that failed, by their place.
    fn generate(&mut self) -> Vec<(usize, Error)> {
        let (mut failures, mut places) = (Vec::new(), Vec::new());
        let mut steps: Vec<(&mut Session, Token)> = Vec::new();
        // A batch of several answers has already saved what a draft would.
        let is_alone = self.running.len() == 1;
        for (place, running) in self.running.iter_mut().enumerate() {
            match running.choose() {
                Ok(None) => {}
                Ok(Some(Choice::Token(token))) if is_alone => {
                    failures.extend(running.step(token).err().map(|error| (place, error)));
                }
                Ok(Some(Choice::Token(token))) => {
                    places.push(place);
                    steps.push((&mut running.slot.session, token));
                }
                Ok(Some(Choice::End(reason))) => match running.end(self.server, reason) {
                    Ok(answer) => {
                        self.ended.extend(answer.map(|answer| (running.client.clone(), Ok(answer))))
                    }
                    Err(error) => failures.push((place, error)),
                },
                Err(error) => failures.push((place, error)),
            }
        }
        let outcomes = places.into_iter().zip(Session::step_together(&mut steps));
        failures.extend(outcomes.filter_map(|(place, outcome)| Some((place, outcome.err()?))));
        failures
    }

    /// Frees the slots of the requests that are done, or have failed.
    fn retire(&mut self, mut failures: Vec<(usize, Error)>) {
        for place in (0..self.running.len()).rev() {
            self.running[place].slot.session.tell(&mut self.server.observer());
            let failure = failures.extract_if(.., |(failed, _)| *failed == place).next();
            if failure.is_some() || self.running[place].is_done() {
                let Running { slot, client, .. } = self.running.remove(place);
                if let Some((_, error @ Error::Spill { .. })) = &failure {
                    (self.server.options.notice)(&format!("a request failed: {error}"));
                }
                self.ended.extend(failure.map(|(_, error)| (client, Err(error.into()))));
                self.free.0.push(slot);
            }
        }
    }

    fn publish(&mut self) {
        let slots = self.running.iter().map(|running| &running.slot).chain(&self.free.0);
        let mut metrics = self.server.metrics();
        metrics.measure(slots.map(|slot| &slot.session));
        metrics.processing = self.running.len();
        drop(metrics);
        self.ended.drain(..).for_each(|(client, end)| drop(client.send(Update::Done(end))));
    }
}
