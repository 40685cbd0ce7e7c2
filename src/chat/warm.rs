//! Many conversations on a few sessions. Those that are idle wait on disk, and are found again by
//! the tokens that they share with a prompt.

use std::collections::VecDeque;

use super::{
    prompt::{Prompter, Rendered},
    transcript::Transcript,
};
use crate::{
    engine::{Session, saved::Parked},
    error::Result,
    event::Observer,
    llama::Token,
};

/// Each keeps a file open, and its text and tokens in memory.
const MOST_CONVERSATIONS: usize = 128;
/// What is left free on the disk, for the spill file and for other programs.
const RESERVE: u64 = 1 << 30;

/// What tells a conversation's next turn from the start of another.
#[derive(Clone, Default)]
struct History {
    transcript: Transcript,
    /// The tokens of its last prompt.
    prompt: usize,
}

/// A session, and the conversation that is in it.
pub struct Slot {
    pub session: Session,
    history: History,
}

impl Slot {
    /// Notes the `answer` to the prompt that it was opened for.
    pub fn record(&mut self, prompter: &Prompter, prompt: &Rendered, answer: &str) {
        let History { transcript, prompt: length } = &mut self.history;
        prompter.record(transcript, prompt, answer, (self.session.tokens(), *length));
    }
}

/// In both lists the least recently used comes first.
pub struct Conversations {
    /// The slots that no request has.
    free: Vec<Slot>,
    idle: VecDeque<(Parked, History)>,
    /// The most bytes that those may take on disk.
    limit: u64,
}

impl Conversations {
    pub fn new(limit: u64) -> Self {
        Self { free: Vec::new(), idle: VecDeque::new(), limit }
    }

    pub fn add(&mut self, session: Session) {
        self.close(Slot { session, history: History::default() });
    }

    pub fn free(&self) -> &[Slot] {
        &self.free
    }

    /// How many are idle, and their bytes on disk.
    pub fn idle(&self) -> (usize, u64) {
        (self.idle.len(), self.idle.iter().map(|(parked, _)| parked.bytes).sum())
    }

    /// Takes a free slot, of which there must be one, and gives it the conversation that has most
    /// of `prompt`. That may be a copy of one that is `busy`. Returns the prompt's tokens too, which
    /// are `fresh` unless it quotes an earlier answer.
    pub fn open(
        &mut self,
        prompter: &Prompter,
        prompt: &Rendered,
        fresh: Vec<Token>,
        mut busy: Vec<&mut Slot>,
        observer: Observer<'_>,
    ) -> Result<(Slot, Vec<Token>)> {
        let slots = busy.iter().map(|slot| &**slot).chain(&self.free);
        let histories =
            self.idle.iter().map(|(_, history)| history).chain(slots.map(|slot| &slot.history));
        let transcripts = histories.map(|history| &history.transcript).filter(|_| prompt.is_chat);
        let transcript = transcripts.max_by_key(|known| known.shared_with(&prompt.text).0);
        let transcript = transcript.cloned().unwrap_or_default();
        let tokens = match transcript.shared_with(&prompt.text) {
            (0, _) => fresh,
            _ => prompter.fitting(prompt, &transcript)?,
        };

        let shared =
            |known: &[Token]| known.iter().zip(&tokens).take_while(|(a, b)| a == b).count();
        // A few tokens of the template are no reason to take the place of a recent conversation.
        let worth = |Slot { session, history }: &Slot| {
            let (known, found) = (session.tokens(), shared(session.tokens()));
            let is_harmless = !history.would_lose(known, found);
            (if is_worth_a_copy(found, known.len()) { found } else { 0 }, is_harmless)
        };
        let chosen = (0..self.free.len()).rev().max_by_key(|&index| worth(&self.free[index]));
        let mut slot = self.free.remove(chosen.unwrap_or_default());
        let at_hand = shared(slot.session.tokens());
        let gains = |known: &[Token], over: usize| {
            is_worth_a_copy(shared(known).saturating_sub(over), known.len())
        };

        let best = (0..self.idle.len()).max_by_key(|&index| shared(&self.idle[index].0.tokens));
        let best = best.filter(|&index| gains(&self.idle[index].0.tokens, at_hand));
        let found = best.map_or(at_hand, |index| shared(&self.idle[index].0.tokens));
        busy.retain(|other| gains(other.session.tokens(), found));
        // Taken out first, so that making room for another does not drop it.
        let best = match busy.into_iter().max_by_key(|other| shared(other.session.tokens())) {
            Some(other) => self.park(&mut other.session).map(|copy| (copy, History::default())),
            None => best.and_then(|index| self.idle.remove(index)),
        };
        if slot.history.would_lose(slot.session.tokens(), at_hand) {
            self.put_aside(&mut slot);
        }
        if let Some((parked, history)) = best {
            match slot.session.resume(&parked, observer) {
                Ok(()) if history.would_lose(&parked.tokens, found) => self.keep(parked, history),
                Ok(()) => {}
                Err(error) => slot.session.notice(format!("{error}; a conversation is read again")),
            }
        }
        // What is only kept in case gives way to a prompt, if that makes room for it.
        let kept = self.free.iter().map(|other| other.session.usage().spill_bytes).sum::<usize>();
        if slot.session.check_disk(tokens.len(), kept + self.idle().1 as usize).is_ok() {
            while slot.session.check_disk(tokens.len(), 0).is_err() && self.free_some_disk() {}
        }
        slot.session.pin(prompt.pinned);
        slot.history = History { transcript, prompt: tokens.len() };
        Ok((slot, tokens))
    }

    /// Drops the conversation that was used least recently, if there is one that no request has.
    fn free_some_disk(&mut self) -> bool {
        let mut spilled = self.free.iter_mut().filter(|slot| slot.session.usage().spill_bytes > 0);
        self.idle.pop_front().is_some()
            || spilled.next().is_some_and(|slot| slot.session.clear().is_ok())
    }

    pub fn close(&mut self, slot: Slot) {
        self.free.push(slot);
    }

    /// Frees the memory of one slot, unless it is the last. Without a disk to go to, all stay.
    pub fn rest(&mut self, observer: Observer<'_>) {
        if self.free.len() > 1 && self.limit > 0 {
            let mut slot = self.free.remove(0);
            if slot.history.would_lose(slot.session.tokens(), 0) {
                self.put_aside(&mut slot);
            }
            slot.session.tell(observer);
        }
    }

    fn put_aside(&mut self, slot: &mut Slot) {
        if let Some(parked) = self.park(&mut slot.session) {
            self.keep(parked, slot.history.clone());
        }
    }

    /// A copy of `session` on disk, if room can be made for one.
    fn park(&mut self, session: &mut Session) -> Option<Parked> {
        let (needed, folder) = (session.parking_bytes(), session.parking_folder().to_owned());
        let free = || crate::os::free_bytes(&folder).unwrap_or(u64::MAX);
        let problem = if self.limit == 0 {
            return None;
        } else if needed > self.limit {
            "it is larger than --cache-disk; raise that".to_owned()
        } else if free().saturating_add(self.idle().1) < needed + RESERVE {
            format!(
                "the disk of {} is nearly full; free some, or use --spill-dir",
                folder.display()
            )
        } else {
            while (self.idle().1 + needed > self.limit || free() < needed + RESERVE)
                && self.idle.pop_front().is_some()
            {}
            match session.park() {
                Ok(parked) => return Some(parked),
                Err(error) => error.to_string(),
            }
        };
        session
            .notice(format!("an idle conversation is not kept, and will be read again: {problem}"));
        None
    }

    fn keep(&mut self, parked: Parked, history: History) {
        self.idle.push_back((parked, history));
        while self.idle.len() > MOST_CONVERSATIONS || self.idle().1 > self.limit {
            self.idle.pop_front();
        }
    }
}

impl History {
    /// Whether going on from the first `shared` of its `tokens` would destroy something that may be
    /// asked for again. A prompt that only differs in the last answer has replaced that answer.
    fn would_lose(&self, tokens: &[Token], shared: usize) -> bool {
        shared < self.prompt && is_worth_a_copy(tokens.len() - shared, tokens.len())
    }
}

/// Whether it pays to copy a conversation of `length` tokens, so as not to read `saved` of them.
fn is_worth_a_copy(saved: usize, length: usize) -> bool {
    saved >= (length / 100).max(32)
}
