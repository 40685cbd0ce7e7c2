//! Running guesses at an answer's next tokens in one batch, and taking back those that were wrong.
//!
//! The cache is then *ahead* of [`Sequence::tokens`]. A batch never passes an eviction or a new
//! retrieval, so that the tokens that stay have met the rows that they would have one by one.

use std::sync::{
    PoisonError,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{plan::Mode, sequence::Sequence, settings::Drafting};
use crate::{
    cache::layer::Layer,
    error::Result,
    llama::{Token, context::MAX_OUTPUTS, ngram},
    policy::draft::{Cost, Drafter, Odds},
};

/// The most tokens in a batch of ours. A longer one is no faster on a CPU, and loses more by a miss.
const BATCH: usize = 8;
/// A sketch's dimensions that are scanned in the time of one multiplication.
const SCANNED: usize = 6;

/// The guesses that a model is asked for, unless the settings say.
const GUESSES: usize = 3;

/// The drafts of one answer.
pub struct Drafts {
    /// No other answer has it.
    number: u64,
    /// What guesses from the text, and how well a model has guessed.
    drafter: Drafter,
    odds: Odds<Token>,
    /// The tokens that were guessed, and those that were right.
    pub drafted: usize,
    pub accepted: usize,
}

impl Drafts {
    pub fn new() -> Self {
        static ANSWERS: AtomicU64 = AtomicU64::new(1);
        let (number, (drafter, odds)) = (ANSWERS.fetch_add(1, Relaxed), Default::default());
        Self { number, drafter, odds, drafted: 0, accepted: 0 }
    }

    /// Hears of the token that is to follow those of `seq`.
    pub fn observe(&mut self, seq: &Sequence, token: Token) {
        if drafting(seq) == Drafting::Auto {
            self.drafter.observe(&seq.tokens, &token);
            self.odds.observe(&token);
        }
    }

    /// [`Sequence::step`] by the token that it has just observed, in an answer that ends at `end`.
    pub fn step(&mut self, seq: &mut Sequence, token: Token, end: usize) -> Result<()> {
        if seq.ahead.pop_if(|guess| *guess == token).is_some() {
            self.accepted += 1;
            seq.tokens.push(token);
            return seq.evict_if_due();
        }
        seq.roll_back()?;
        let (asked, room) = (seq.plan.draft_max, room_for_batch(seq, end).saturating_sub(1));
        let most = |usual: usize| room.min(asked.unwrap_or(usual));
        let mut draft = match drafting(seq) {
            Drafting::Auto => self.best_draft(seq, token, most(BATCH - 1))?,
            Drafting::NgramSimple => ngram::simple(&seq.tokens, token, most(room)),
            Drafting::DraftMtp | Drafting::DraftSimple => self.ask(seq, token, most(GUESSES))?,
            Drafting::None => Vec::new(),
        };
        // The text may have a picture there.
        let vocab = seq.model.vocab();
        draft.truncate(draft.iter().take_while(|&&guess| vocab.contains(guess)).count());
        self.drafted += draft.len();
        if draft.is_empty() { seq.step(token) } else { seq.step_ahead(token, &draft) }
    }

    /// Up to `most` guesses from the text, or from a model, whichever promise more tokens for the time.
    fn best_draft(&mut self, seq: &Sequence, token: Token, most: usize) -> Result<Vec<Token>> {
        let cost = cost(seq);
        let (copied, speed) = self.drafter.draft(&seq.tokens, most, cost);
        let Some(guesser) = seq.guesser.as_ref().filter(|_| most > 0) else {
            return Ok(copied.into());
        };
        let each = guesser.lock().unwrap_or_else(PoisonError::into_inner).cost;
        let (count, other_speed) = self.odds.draft(most, cost, each);
        if other_speed > speed {
            let guesses = self.ask(seq, token, count)?;
            self.odds.expect(&guesses);
            return Ok(guesses);
        } else if copied.is_empty() && self.odds.is_stale() {
            let trial = self.ask(seq, token, 1)?;
            self.odds.expect(&trial);
        }
        Ok(copied.into())
    }

    /// The guesses of the model that `seq` has for that.
    pub fn ask(&self, seq: &Sequence, token: Token, count: usize) -> Result<Vec<Token>> {
        let Some(guesser) = seq.guesser.as_ref().filter(|_| count > 0) else {
            return Ok(Vec::new());
        };
        let mut guesser = guesser.lock().unwrap_or_else(PoisonError::into_inner);
        guesser.guess(self.number, (&seq.tokens, token), &seq.runner.states, count)
    }
}

fn drafting(seq: &Sequence) -> Drafting {
    // The kernel's layers that share rows fetch them in another order in a batch.
    let fetches = seq.plan.mode == Mode::Recall && seq.cache.layers.iter().any(Layer::is_on_kernel);
    let is_exact = !fetches || seq.model.layers.shared.is_empty();
    match seq.plan.drafting {
        Drafting::Auto if !is_exact && seq.plan.draft_model.is_none() => Drafting::None,
        drafting => drafting,
    }
}

fn cost(seq: &Sequence) -> Cost {
    let (weights, attention) = (&seq.model.weights, seq.cache.work_of_a_token(SCANNED));
    let is_on_gpu = seq.model.is_on_gpu() && !seq.cache.layers.iter().any(Layer::is_on_kernel);
    match is_on_gpu {
        true => Cost::on_gpu(weights.has_experts()),
        false => Cost::new(weights.parameters(), weights.has_experts(), attention),
    }
}

/// The most tokens in the next batch of an answer that ends at `end`.
pub fn room_for_batch(seq: &Sequence, end: usize) -> usize {
    let until_eviction = match seq.plan.evicts_while_generating() {
        true => seq.plan.step().saturating_sub(seq.since_eviction),
        false => usize::MAX,
    };
    let undoable = seq.runner.context().most_taken_back().saturating_add(1);
    [end - seq.tokens.len(), until_eviction, undoable, seq.until_retrieval(), seq.plan.chunk]
        .into_iter()
        .fold(MAX_OUTPUTS, usize::min)
}
