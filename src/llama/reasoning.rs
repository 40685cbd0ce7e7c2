//! Telling when a model is reasoning, and ending that when it has gone on for long enough.

use std::collections::VecDeque;

use super::{Token, vocab::Vocab};

/// What reasoning begins with, and what may end it.
#[derive(Clone, Debug, Default)]
pub struct Marks {
    pub start: String,
    pub ends: Vec<String>,
}

/// Tells whether the model is reasoning, where it may mention a call without making one. Only the
/// start of an answer can be that: later, the marks may be part of a call's arguments.
pub struct Gate {
    /// Empty once it is too late for reasoning to start.
    start: String,
    ends: Vec<String>,
    text: Vec<u8>,
    pub is_closed: bool,
}

impl Gate {
    /// `opening` is what the prompt has of the answer.
    pub fn new(vocab: &Vocab<'_>, Marks { start, ends }: Marks, opening: &[Token]) -> Self {
        let opening: String = opening.iter().map(|&token| vocab.spelling(token)).collect();
        let start = if ends.is_empty() { String::new() } else { start };
        let begun = opening.rsplit_once(&start).filter(|_| !start.is_empty());
        let is_closed = begun.is_some_and(|(_, after)| !ends.iter().any(|end| after.contains(end)));
        Self {
            start: if begun.is_some() { String::new() } else { start },
            ends,
            text: Vec::new(),
            is_closed,
        }
    }

    /// Takes a token's spelling. Returns the mark that has just ended the reasoning, if one has.
    pub fn push(&mut self, spelled: &[u8]) -> Option<&str> {
        let old = self.text.len();
        self.text.extend(spelled);
        if !self.start.is_empty() {
            let text = self.text.trim_ascii_start();
            self.is_closed = text.starts_with(self.start.as_bytes());
            if self.is_closed || !self.start.as_bytes().starts_with(text) {
                self.start.clear();
            }
            return None;
        }
        let has = |mark: &&String| {
            let new = &self.text[old.saturating_sub(mark.len())..];
            self.is_closed
                && !mark.is_empty()
                && new.windows(mark.len()).any(|part| part == mark.as_bytes())
        };
        let found = self.ends.iter().find(has)?;
        self.is_closed = false;
        Some(found)
    }
}

/// Writes the end of the reasoning for a model that has used up its tokens.
pub struct ReasoningBudget {
    gate: Gate,
    left: usize,
    /// What is still to be written of that end.
    closing: VecDeque<Token>,
}

impl ReasoningBudget {
    pub fn new(vocab: &Vocab<'_>, gate: Gate, tokens: usize) -> Self {
        let end = gate.ends.first().map(|end| vocab.going_on(end, |text| vocab.marked(text)));
        Self { gate, left: tokens, closing: end.unwrap_or_default().into() }
    }

    /// The token that must come next, if there is one. A character that has begun is finished first.
    pub fn forced(&mut self) -> Option<Token> {
        let is_unfinished = |bytes| str::from_utf8(bytes).is_err_and(|e| e.error_len().is_none());
        let is_due = self.gate.is_closed
            && self.left == 0
            && !self
                .gate
                .text
                .utf8_chunks()
                .last()
                .is_some_and(|last| is_unfinished(last.invalid()));
        is_due.then(|| self.closing.pop_front()).flatten()
    }

    pub fn accept(&mut self, vocab: &Vocab<'_>, token: Token) {
        self.left = self.left.saturating_sub(self.gate.is_closed.into());
        self.gate.push(&vocab.spelled(token));
    }
}
