//! Adding up the attention that an answer gives to each token of its prompt.

use crate::{
    cache::{Cache, layer::Layer, site::Site},
    error::Result,
    policy::scorers::{Reduce, Signal},
};

/// An answer mostly leads with its point, so its tokens count less and less: a quarter, after this many.
const FADE: f32 = 16.0;
/// The attention that the present answer has given.
#[derive(Default)]
pub struct Tally {
    /// For each token of the prompt.
    pub sums: Vec<f32>,
    /// The tokens whose queries are in those, or are the prompt's.
    counted: usize,
}

impl Tally {
    /// For an answer to a prompt of so many `tokens`.
    pub fn new(tokens: usize) -> Self {
        Self { sums: vec![0.0; tokens], counted: tokens }
    }

    /// Counts in the tokens up to `end`. Call before the rows that they attended to are evicted.
    pub fn update(&mut self, cache: &mut Cache, end: usize, recalled: bool) -> Result<()> {
        if self.sums.is_empty() || self.counted >= end {
            return Ok(());
        }
        let before = std::mem::replace(&mut self.counted, end);
        let weight = FADE / (FADE + (before - self.sums.len()) as f32);
        // Tokens that recalled on the kernel have left their attention in the rows' scores.
        let has_scores = |layer: &Layer| recalled && layer.site() == Site::Kernel;
        let measure = Signal::Attention { queries: end - before, reduce: Reduce::Max };
        let scores = cache.signals(Signal::Recent, |_, layer| has_scores(layer))?;
        let measured = cache.signals(measure, |_, layer| !has_scores(layer))?;
        let signals =
            scores.iter().zip(&measured).filter_map(|(one, other)| one.as_ref().or(other.as_ref()));
        for (layer, values) in cache.layers.iter().zip(signals) {
            for (at, value) in layer.index().heads().iter().flatten().zip(values.iter().flatten()) {
                if let Some(sum) = self.sums.get_mut(at.index()) {
                    // Squared, since a head that reads a fact looks at few tokens.
                    *sum += (weight * value).powi(2);
                }
            }
        }
        Ok(())
    }
}
