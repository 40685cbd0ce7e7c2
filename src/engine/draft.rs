//! Running guesses at an answer's next tokens in one batch, and taking back those that were wrong.
//!
//! The cache is then *ahead* of [`Session::tokens`]. A batch never passes an eviction or a change of
//! focus, so that the tokens that stay have met the rows that they would have one by one.

use super::{Drafting, Phase, Session, plan::Mode};
use crate::{
    error::Result,
    llama::{
        Token,
        context::{MAX_OUTPUTS, Outputs},
        ngram,
    },
    policy::draft::{Cost, Drafter},
};

/// The most tokens in a batch of ours. A longer one is no faster on a CPU, and loses more by a miss.
const BATCH: usize = 8;
/// A sketch's dimensions that are scanned in the time of one multiplication.
const SCANNED: usize = 6;

/// The drafts of one answer.
#[derive(Default)]
pub struct Drafts {
    drafter: Drafter,
    /// The tokens that were guessed, and those that were right.
    pub drafted: usize,
    pub accepted: usize,
}

impl Drafts {
    /// Hears of the token that is to follow those of `session`.
    pub fn observe(&mut self, session: &Session, token: Token) {
        if session.drafting() == Drafting::Auto {
            self.drafter.observe(&session.tokens, &token);
        }
    }

    /// [`Session::step`] by the token that it has just observed, in an answer that ends at `end`.
    pub fn step(&mut self, session: &mut Session, token: Token, end: usize) -> Result<()> {
        if session.ahead.pop_if(|guess| *guess == token).is_some() {
            self.accepted += 1;
            session.tokens.push(token);
            return session.evict_if_due();
        }
        session.settle()?;
        let (text, most) = (&session.tokens, session.room_for_batch(end).saturating_sub(1));
        let draft = match session.drafting() {
            Drafting::Auto => self.drafter.draft(text, most.min(BATCH - 1), session.cost()).into(),
            Drafting::NgramSimple => ngram::simple(text, token, most),
            Drafting::None => Vec::new(),
        };
        self.drafted += draft.len();
        if draft.is_empty() { session.step(token) } else { session.step_ahead(token, &draft) }
    }
}

impl Session {
    /// Returns what it replaces.
    pub(crate) fn set_drafting(&mut self, drafting: Drafting) -> Drafting {
        std::mem::replace(&mut self.plan.drafting, drafting)
    }

    fn drafting(&self) -> Drafting {
        // Layers that share rows fetch them in another order in a batch, and a device for all at once.
        let is_exact = self.cache.is_on_kernel()
            && (self.plan.mode != Mode::Recall || self.model.layers.shared.is_empty());
        match self.plan.drafting {
            _ if self.model.weights.is_recurrent() => Drafting::None,
            Drafting::Auto if !is_exact => Drafting::None,
            drafting => drafting,
        }
    }

    fn cost(&self) -> Cost {
        let (weights, attention) = (&self.model.weights, self.cache.work_of_a_token(SCANNED));
        Cost::new(weights.parameters(), weights.has_experts(), attention)
    }

    /// The most tokens in the next batch of an answer that ends at `end`.
    fn room_for_batch(&self, end: usize) -> usize {
        let until_eviction = match self.plan.evicts_while_generating() {
            true => self.plan.step().saturating_sub(self.since_eviction),
            false => usize::MAX,
        };
        [end - self.tokens.len(), until_eviction, self.until_refocus(), self.plan.chunk]
            .into_iter()
            .fold(MAX_OUTPUTS, usize::min)
    }

    /// [`Self::step`] in one batch with as many of `guesses` as it has room for, which are then all
    /// taken back. Returns how many that was.
    #[doc(hidden)]
    pub fn step_and_miss(&mut self, token: Token, guesses: &[Token]) -> Result<usize> {
        let count = guesses.len().min(self.room_for_batch(self.plan.reach.limit).saturating_sub(1));
        self.step_ahead(token, &guesses[..count])?;
        self.settle().map(|()| count)
    }

    fn step_ahead(&mut self, token: Token, draft: &[Token]) -> Result<()> {
        self.reserve_for_answer(1 + draft.len())?;
        self.decode(&[&[token], draft].concat(), Outputs::All, Phase::Draft)?;
        self.ahead.extend(self.tokens.drain(self.tokens.len() - draft.len()..).rev());
        self.evict_if_due()
    }

    /// Takes back the guesses that have not been confirmed.
    pub(crate) fn settle(&mut self) -> Result<()> {
        let count = self.ahead.drain(..).len();
        self.cache.take_back(count);
        if count == 0 {
            return Ok(());
        }
        self.unweighed = self.unweighed.saturating_sub(count);
        let outcome = self.runner.take_back(self.tokens.len(), count);
        self.or_clear(outcome)
    }
}
