//! Running guesses at an answer's next tokens in one batch, and taking back those that were wrong.
//!
//! The cache is then *ahead* of [`Sequence::tokens`]. A batch never passes an eviction or a new
//! retrieval, so that the tokens that stay have met the rows that they would have one by one.

use super::{plan::Mode, sequence::Sequence, settings::Drafting};
use crate::{
    cache::site::Site,
    error::Result,
    llama::{Token, context::MAX_OUTPUTS, ngram},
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
    /// Hears of the token that is to follow those of `seq`.
    pub fn observe(&mut self, seq: &Sequence, token: Token) {
        if drafting(seq) == Drafting::Auto {
            self.drafter.observe(&seq.tokens, &token);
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
        let (text, most) = (&seq.tokens, room_for_batch(seq, end).saturating_sub(1));
        let draft = match drafting(seq) {
            Drafting::Auto => self.drafter.draft(text, most.min(BATCH - 1), cost(seq)).into(),
            Drafting::NgramSimple => ngram::simple(text, token, most),
            Drafting::None => Vec::new(),
        };
        self.drafted += draft.len();
        if draft.is_empty() { seq.step(token) } else { seq.step_ahead(token, &draft) }
    }
}

fn drafting(seq: &Sequence) -> Drafting {
    // The kernel's layers that share rows fetch them in another order in a batch.
    let fetches = seq.plan.mode == Mode::Recall
        && seq.cache.layers.iter().any(|layer| layer.site() == Site::Kernel);
    let is_exact = !seq.plan.stock && (!fetches || seq.model.layers.shared.is_empty());
    match seq.plan.drafting {
        _ if seq.model.weights.is_recurrent() => Drafting::None,
        Drafting::Auto if !is_exact => Drafting::None,
        drafting => drafting,
    }
}

fn cost(seq: &Sequence) -> Cost {
    let (weights, attention) = (&seq.model.weights, seq.cache.work_of_a_token(SCANNED));
    Cost::new(weights.parameters(), weights.has_experts(), attention)
}

/// The most tokens in the next batch of an answer that ends at `end`.
pub fn room_for_batch(seq: &Sequence, end: usize) -> usize {
    let until_eviction = match seq.plan.evicts_while_generating() {
        true => seq.plan.step().saturating_sub(seq.since_eviction),
        false => usize::MAX,
    };
    [end - seq.tokens.len(), until_eviction, seq.until_retrieval(), seq.plan.chunk]
        .into_iter()
        .fold(MAX_OUTPUTS, usize::min)
}
