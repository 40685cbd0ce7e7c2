//! Adding up the attention that an answer gives to each token of its prompt.

use super::{Session, plan::Mode};
use crate::{
    error::Result,
    policy::scorers::{Reduce, Signal},
};

/// An answer mostly leads with its point, so its tokens count less and less: a quarter, after this many.
const FADE: f32 = 16.0;

/// The attention that the present answer has given.
#[derive(Default)]
pub(super) struct Tally {
    /// For each token of the prompt.
    sums: Vec<f32>,
    /// The tokens whose queries are in those, or are the prompt's.
    counted: usize,
}

impl Session {
    /// Whether [`Self::attended`] can work. It needs the queries that `auto` keeps.
    pub(crate) fn can_tally(&self) -> bool {
        matches!(self.plan.mode, Mode::Recall | Mode::Probe)
    }

    /// Makes later answers add up their attention, or stops that.
    #[doc(hidden)]
    pub fn keep_tally(&mut self, wanted: bool) {
        self.tally = (wanted && self.can_tally()).then(Tally::default);
    }

    /// Starts it anew, for an answer to the tokens so far.
    pub(super) fn reset_tally(&mut self) {
        if let Some(tally) = &mut self.tally {
            *tally = Tally { sums: vec![0.0; self.tokens.len()], counted: self.tokens.len() };
        }
    }

    /// Counts in the latest tokens. Call before the rows that they attended to are evicted.
    pub(super) fn update_tally(&mut self) -> Result<()> {
        let end = self.tokens.len();
        let Some(tally) =
            self.tally.as_mut().filter(|tally| !tally.sums.is_empty() && tally.counted < end)
        else {
            return Ok(());
        };
        let before = std::mem::replace(&mut tally.counted, end);
        let weight = FADE / (FADE + (before - tally.sums.len()) as f32);
        // Tokens that recalled have left their attention in the rows' uses.
        let signal = match self.unweighed {
            0 => Signal::Use,
            _ => Signal::Attention { queries: end - before, reduce: Reduce::Max },
        };
        let signals = self.cache.signals(signal, |_, _| true)?;
        for (layer, values) in self.cache.layers.iter().zip(signals.iter().flatten()) {
            for (at, value) in layer.index().heads().iter().flatten().zip(values.iter().flatten()) {
                if let Some(sum) = tally.sums.get_mut(at.index()) {
                    // Squared, since a head that reads a fact looks at few tokens.
                    *sum += (weight * value).powi(2);
                }
            }
        }
        Ok(())
    }

    /// How much the last answer attended to each token of its prompt. Empty if that is not known.
    pub(crate) fn attended(&mut self) -> Result<Vec<f32>> {
        self.update_tally()?;
        Ok(self.tally.as_ref().map(|tally| tally.sums.clone()).unwrap_or_default())
    }
}
