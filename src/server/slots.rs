//! Many conversations on a few sessions. Those that are idle wait in the lasting cache.

use super::{conversations::Conversations, job::Job};
use crate::{
    cache::log::BLOCK_TOKENS,
    engine::{
        Session,
        lasting::{self, LEAST_GAIN},
        sequence::shared,
    },
    error::Result,
    event::Observer,
    llama::Token,
    notice::Notice,
};

/// A session, and the tokens of the last prompt that it was given.
pub struct Slot {
    pub session: Session,
    prompt: usize,
    /// Whether it has been parked since, or that has been tried, or is of no use.
    is_parked: bool,
}

impl Slot {
    pub fn new(session: Session) -> Self {
        Self { session, prompt: 0, is_parked: false }
    }

    fn shared_with(&self, job: &Job) -> usize {
        let seq = &self.session.seq;
        if seq.salt == job.salt { seq.shared_with(&job.prompt.tokens) } else { 0 }
    }

    /// Whether going on from its first `shared` tokens would destroy something that may be asked for
    /// again. A prompt that only differs in the last answer has replaced that answer.
    fn would_lose(&self, shared: usize) -> bool {
        let length = self.session.tokens().len();
        shared < self.prompt && is_worth_a_copy(length - shared, length)
    }

    fn park(&mut self) {
        if !std::mem::replace(&mut self.is_parked, true) {
            self.store();
        }
    }

    fn store(&mut self) {
        let seq = &mut self.session.seq;
        if let Err(error) = lasting::park(seq) {
            seq.notices.push(Notice::NotStored { cause: error.to_string() });
        }
    }
}

/// Those that no request has, the least recently used first.
pub struct FreeSlots(pub Vec<Slot>);

impl FreeSlots {
    /// Takes one, of which there must be one, for `job`.
    pub fn take(&mut self, job: &Job) -> Slot {
        // A few tokens of the template are no reason to take the place of a recent conversation.
        let worth = |slot: &Slot| {
            let (found, length) = (slot.shared_with(job), slot.session.tokens().len());
            (if is_worth_a_copy(found, length) { found } else { 0 }, !slot.would_lose(found))
        };
        let chosen = (0..self.0.len()).rev().max_by_key(|&index| worth(&self.0[index]));
        self.0.remove(chosen.unwrap_or_default())
    }

    /// Gives `slot` the conversation that `job` goes on with, and puts its own aside. That may be a copy of
    /// one that is `busy`.
    pub fn prepare<'a>(
        &mut self,
        slot: &mut Slot,
        job: &Job,
        known: &Conversations,
        busy: impl Iterator<Item = &'a mut Slot>,
    ) -> Result<()> {
        let (at_hand, tokens) = (slot.shared_with(job), &job.prompt.tokens);
        if slot.would_lose(at_hand) {
            slot.park();
        }
        let seq = &mut slot.session.seq;
        if seq.salt != job.salt {
            seq.clear()?;
            seq.salt.clone_from(&job.salt);
        }
        slot.is_parked = job.is_aside;
        (slot.prompt, seq.retrieved.pinned) = (tokens.len(), job.prompt.rendered.pinned);
        // Of a conversation that it parts from early, the blocks that it shares are enough.
        let has_log = seq.cache.log.is_some();
        let gains = |other: &[Token], prompt: usize, over: usize| {
            let found = shared(other, tokens);
            (found + BLOCK_TOKENS >= prompt || !has_log)
                && is_worth_a_copy(found.saturating_sub(over), other.len())
        };
        let idle = known.best(&job.salt, |other| shared(&other.tokens, tokens));
        let is_of_use = gains(idle.tokens(), idle.prompt, at_hand);
        let found = if is_of_use { shared(idle.tokens(), tokens) } else { at_hand };
        let busy = busy
            .filter(|other| other.shared_with(job) > 0)
            .max_by_key(|other| other.shared_with(job));
        if let Some(other) = busy.filter(|other| gains(other.session.tokens(), other.prompt, found))
        {
            other.store();
            lasting::resume(seq, other.session.tokens())?;
        } else if is_of_use {
            lasting::resume(seq, idle.tokens())?;
        }
        // What is only kept in case gives way to a prompt, if that makes room: first the lasting cache.
        if !seq.has_room(tokens.len(), 0) {
            let stored = seq.plan.disk.as_ref().map_or(0, |disk| disk.bytes() as usize);
            let kept: usize =
                self.0.iter().map(|other| other.session.seq.cache.spill_bytes()).sum();
            if seq.has_room(tokens.len(), stored + kept) {
                let mut others = self.0.iter_mut().map(|other| &mut other.session);
                while !seq.has_room(tokens.len(), stored)
                    && others.next().is_some_and(|other| other.clear().is_ok())
                {}
            }
        }
        Ok(())
    }

    /// Frees the memory of one, unless it is the last. Without a lasting cache, all stay.
    pub fn rest(&mut self, observer: Observer<'_>) {
        let is_last = self.0.len() == 1;
        let Some(slot) = self.0.first_mut().filter(|slot| slot.session.seq.plan.disk.is_some())
        else {
            return;
        };
        // With a log that costs little, and even a server that is killed then loses nothing.
        if slot.would_lose(0) && (!is_last || slot.session.seq.cache.log.is_some()) {
            slot.park();
        }
        slot.session.tell(observer);
        if !is_last {
            self.0.remove(0);
        }
    }

    /// Keeps all for the next server.
    pub fn park_all(&mut self) {
        self.0.iter_mut().filter(|slot| slot.would_lose(0)).for_each(Slot::park);
    }
}

/// Whether it pays to load a conversation of `length` tokens, so as not to read `saved` of them.
fn is_worth_a_copy(saved: usize, length: usize) -> bool {
    saved >= (length / 100).max(LEAST_GAIN)
}
