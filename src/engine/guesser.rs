//! Guessing an answer's next tokens with a model: the MTP head of the one that answers, or a smaller one.
//!
//! A guess changes no answer, so the guesser may forget. Its cache is llama.cpp's, and has only the latest
//! tokens. Each answer starts it afresh, so that its drafts do not depend on how the prompt was read.

use std::ops::Range;

use super::plan::{Plan, QUESTION};
use crate::{
    error::Result,
    llama::{
        Token,
        context::{Bytes, Context, Extent, Input, Mtp, Outputs, Params, Run, Seat},
        hooks::Unhooked,
        model::Model,
    },
};

/// The bounds on the rows of its cache. Between them, it has as many as a layer of the answering model.
const ROWS: [usize; 2] = [256, 1024];
const BATCH: usize = 64;
/// The hidden states that are kept for the head: those of a question, and of a draft.
const STATES: usize = 2 * QUESTION;

/// The hidden states of a sequence's latest tokens.
pub struct States {
    values: Vec<f32>,
    width: usize,
    /// The index of the first one's token.
    first: usize,
}

impl States {
    pub fn new(width: usize) -> Self {
        Self { values: Vec::new(), width, first: 0 }
    }

    pub fn clear(&mut self) {
        self.values.clear();
    }

    /// Takes those of the tokens from `position` on, in place of any that it has for them or later ones.
    pub fn put(&mut self, position: usize, states: &[f32]) {
        if !(self.first..=self.first + self.values.len() / self.width).contains(&position) {
            self.first = position;
        }
        self.values.truncate((position - self.first) * self.width);
        self.values.extend_from_slice(states);
        if let excess @ STATES.. = (self.values.len() / self.width).saturating_sub(STATES) {
            self.values.drain(..excess * self.width);
            self.values.shrink_to(3 * STATES * self.width);
            self.first += excess;
        }
    }

    fn of(&self, tokens: Range<usize>) -> Option<&[f32]> {
        let start = tokens.start.checked_sub(self.first)? * self.width;
        self.values.get(start..start + tokens.len() * self.width)
    }
}

pub struct Guesser {
    context: Context,
    /// The answer that it last guessed for, and the tokens of that text which it has read.
    answer: u64,
    read: Range<usize>,
    last_token: Token,
    /// The time of a guess, as a share of that of the answering model's token.
    pub cost: f32,
}

impl Guesser {
    /// The one that `plan` asks for beside `model`, if any.
    pub fn new(model: &Model, plan: &Plan) -> Result<Option<Self>> {
        let (small, all) = (plan.draft_model.as_ref(), model.weights.parameters() as f32);
        let (guessing, mtp, cost) = match small {
            Some(small) => (small, Mtp::Unused, small.weights.parameters() as f32 / all),
            None if plan.uses_head => {
                let output = model.vocab().size() * model.weights.input_width();
                (model, Mtp::Head, (model.weights.layers() as f32).recip() + output as f32 / all)
            }
            None => return Ok(None),
        };
        let params = Params {
            tokens: plan.mean_rows().clamp(ROWS[0], ROWS[1]).min(guessing.context_length()),
            batch: BATCH,
            threads: [plan.threads, plan.batch_threads],
            sliding_window: small.map_or(0, Model::sliding_window),
            mtp,
            ..Params::TINY
        };
        let context = Context::new(&guessing.weights, &params, &mut Unhooked)?;
        let last_token = guessing.vocab().size() as Token - 1;
        Ok(Some(Self { context, answer: 0, read: 0..0, last_token, cost }))
    }

    pub fn bytes(&self) -> Bytes {
        self.context.bytes()
    }

    /// Up to `count` tokens to follow `text` and `token`, in the `answer` of this number.
    pub fn guess(
        &mut self,
        answer: u64,
        (text, token): (&[Token], Token),
        states: &States,
        count: usize,
    ) -> Result<Vec<Token>> {
        let (seat, end) = (Seat::default(), text.len() + 1);
        let Params { tokens: rows, batch, mtp, .. } = *self.context.params();
        // The head reads each token with the hidden state of the one before it. How many states there are
        // beyond a question's depends on how the prompt was read.
        let of_states = (states.first + 1).max(end.saturating_sub(QUESTION));
        let oldest = if mtp == Mtp::Head { of_states } else { 0 };
        let goes_on = answer == self.answer && (oldest..end).contains(&self.read.end);
        if !goes_on || end + count > self.read.start + rows {
            let start = if mtp == Mtp::Head { oldest } else { end.saturating_sub(rows / 4) };
            self.read = start..start;
            self.context.truncate(seat, 0)?;
        }
        if self.read.end >= end || end + count > self.read.start + rows {
            return Ok(Vec::new());
        }
        // After a failure, it has to start afresh.
        self.answer = 0;
        for first in (self.read.end..end).step_by(batch) {
            let tokens = (first..end.min(first + batch)).map(|at| *text.get(at).unwrap_or(&token));
            // It cannot see a picture's rows, and a small model may lack the last tokens of a large one.
            let tokens: Vec<Token> = tokens.map(|token| token.clamp(0, self.last_token)).collect();
            let before = || states.of(first - 1..first - 1 + tokens.len());
            let Some(before) = (if mtp == Mtp::Head { before() } else { Some(&[][..]) }) else {
                return Ok(Vec::new());
            };
            self.run(first, &tokens, before)?;
        }
        self.read.end = end;

        let needs_copy = count > 1 && self.context.is_forgetful();
        let snapshot = needs_copy.then(|| self.context.snapshot(seat, Extent::Forgetful));
        let mut guesses = vec![self.best()];
        for at in end..end + count - 1 {
            let state =
                self.context.states().rchunks(states.width).next().unwrap_or_default().to_vec();
            self.run(at, &guesses[guesses.len() - 1..], &state)?;
            guesses.push(self.best());
        }
        match snapshot {
            Some(snapshot) => self.context.restore(seat, &snapshot, Extent::Forgetful)?,
            None => self.context.truncate(seat, self.read.len())?,
        }
        self.answer = answer;
        Ok(guesses)
    }

    /// Reads `tokens`, of which the first has the index `at` in the text.
    fn run(&mut self, at: usize, tokens: &[Token], states: &[f32]) -> Result<()> {
        let position = at - self.read.start;
        let input = if states.is_empty() { Input::Tokens } else { Input::WithStates(states) };
        let run = Run { position, written_at: position, lag: 0, tokens, input };
        self.context.decode(&mut Unhooked, &[(Seat::default(), run)], Outputs::Last)
    }

    fn best(&self) -> Token {
        let logits = self.context.logits().next_back().unwrap_or_default();
        logits.iter().zip(0..).max_by(|a, b| a.0.total_cmp(b.0)).map_or(0, |(_, token)| token)
    }
}
