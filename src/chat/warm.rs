//! Many conversations on one session. Those that are idle wait on disk, and are found again by
//! the tokens that they share with a prompt.

use std::collections::VecDeque;

use super::prompt::{Prompter, Transcript};
use crate::{Completion, Observer, Result, Session, Token, engine::saved::Parked, files};

/// Each keeps a file open, and its text and tokens in memory.
const MOST_CONVERSATIONS: usize = 128;
/// What is left free on the disk, for the spill file and for other programs.
const RESERVE: u64 = 1 << 30;

/// A prompt's text, with the special tokens that it may have.
pub struct Rendered {
    pub text: String,
    /// Whether it may quote earlier answers, which then keep the tokens that they had.
    pub is_chat: bool,
}

/// What tells a conversation's next turn from the start of another.
#[derive(Clone, Default)]
struct History {
    transcript: Transcript,
    /// The tokens of its last prompt.
    prompt: usize,
}

pub struct Conversations {
    session: Session,
    current: History,
    /// The least recently used comes first.
    idle: VecDeque<(Parked, History)>,
    /// The most bytes that they may take on disk.
    limit: u64,
}

impl Conversations {
    pub fn new(session: Session, limit: u64) -> Self {
        Self { session, current: History::default(), idle: VecDeque::new(), limit }
    }

    pub fn session(&mut self) -> &mut Session {
        &mut self.session
    }

    /// How many are idle, and their bytes on disk.
    pub fn idle(&self) -> (usize, u64) {
        (self.idle.len(), self.idle.iter().map(|(parked, _)| parked.bytes).sum())
    }

    /// Gives the session the conversation that has most of `prompt`, and returns the prompt's tokens.
    pub fn open(
        &mut self,
        prompter: &Prompter,
        prompt: &Rendered,
        observer: Observer<'_>,
    ) -> Result<Vec<Token>> {
        let histories = self.idle.iter().map(|(_, history)| history).chain([&self.current]);
        let transcripts = histories.map(|history| &history.transcript).filter(|_| prompt.is_chat);
        let transcript = transcripts.max_by_key(|known| known.shared_with(&prompt.text).0);
        let transcript = transcript.cloned().unwrap_or_default();
        let tokens = prompter.fitting(&prompt.text, &transcript, self.session.context_length())?;

        let shared =
            |known: &[Token]| known.iter().zip(&tokens).take_while(|(a, b)| a == b).count();
        let at_hand = shared(self.session.tokens());
        let matches = self.idle.iter().map(|(parked, _)| shared(&parked.tokens)).zip(0..);
        let best = matches.max().filter(|&(found, index)| {
            is_worth_a_copy(found.saturating_sub(at_hand), self.idle[index].0.tokens.len())
        });
        // Taken out first, so that making room for the current one does not drop it.
        let best = best.and_then(|(found, index)| Some((found, self.idle.remove(index)?)));
        if self.current.would_lose(self.session.tokens(), at_hand) {
            self.park();
        }
        if let Some((found, (parked, history))) = best {
            match self.session.resume(&parked, observer) {
                Ok(()) if history.would_lose(&parked.tokens, found) => self.keep(parked, history),
                Ok(()) => {}
                Err(error) => self.session.notice(format!("{error}; a conversation is read again")),
            }
        }
        self.current = History { transcript, prompt: tokens.len() };
        Ok(tokens)
    }

    /// Notes the answer to the prompt that was opened last.
    pub fn record(&mut self, prompter: &Prompter, prompt: &Rendered, answer: &Completion) {
        let History { transcript, prompt: length } = &mut self.current;
        prompter.record(
            transcript,
            prompt.text.clone(),
            &answer.text,
            (self.session.tokens(), *length),
        );
    }

    fn park(&mut self) {
        let (needed, folder) =
            (self.session.parking_bytes(), self.session.parking_folder().to_owned());
        let free = || files::free_bytes(&folder).unwrap_or(u64::MAX);
        let problem = if self.limit == 0 {
            return;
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
            match self.session.park() {
                Ok(parked) => return self.keep(parked, self.current.clone()),
                Err(error) => error.to_string(),
            }
        };
        self.session
            .notice(format!("an idle conversation is not kept, and will be read again: {problem}"));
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
