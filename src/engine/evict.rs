//! Bringing each layer back to its budget: score, select, keep.

use super::Session;
use crate::{
    cache::{Cache, layer::Layer},
    error::Result,
    policy::{
        scorers::{Scorer, Signal},
        select::losers,
    },
};

impl Session {
    /// Takes on the budgets for a text of `end` tokens, of which `prompt` are the last prompt.
    pub(super) fn set_budgets(&mut self, prompt: usize, end: usize) {
        self.planned = (prompt, end);
        self.budgets = self.planned_budgets();
        let notices = [self.plan.raised(prompt), self.plan.sketches_on_top(prompt, end)];
        notices.into_iter().flatten().for_each(|notice| self.notice(notice));
    }

    pub(super) fn planned_budgets(&self) -> Vec<usize> {
        let (prompt, end) = self.planned;
        let mut budgets = self.plan.budgets(prompt, end);
        if self.awaits_packing() {
            budgets.fill(self.plan.plain_rows(prompt, end));
        }
        budgets
    }

    /// The tokens that sketches have room for.
    pub(super) fn horizon(&self) -> usize {
        self.plan.horizon(self.planned.1)
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.cache.layers.iter().zip(&self.budgets).any(|(layer, &budget)| layer.len() > budget)
    }

    /// Brings the sketches and the spill file up to date, if there are any.
    pub(super) fn back_up(&mut self) -> Result<()> {
        let (horizon, queries) = (self.horizon(), self.tokens.len() - self.turn_start);
        let outcome = self.cache.back_up(horizon, queries);
        self.or_clear(outcome)
    }

    pub(super) fn evict(&mut self) -> Result<()> {
        self.since_eviction = 0;
        self.pack_for(self.tokens.len())?;
        if !self.is_over_budget() {
            return Ok(());
        }
        self.back_up()?;
        let Some(scorer) = self.plan.scorer() else { return Ok(()) };
        let (end, queries) = (self.tokens.len(), self.tokens.len() - self.turn_start);
        self.cache.weigh_latest(std::mem::take(&mut self.unweighed))?;
        evict_to(&mut self.cache, scorer, &self.budgets, (end, queries))
    }

    /// Evicts by the attention of the tokens from `end` on, and takes those out of the layers.
    pub(super) fn evict_before_probe(&mut self, end: usize) -> Result<()> {
        let Some(scorer) = self.plan.scorer() else { return Ok(()) };
        evict_to(&mut self.cache, scorer, &self.budgets, (end, self.tokens.len() - end))
    }

    /// Frees the room that the layers will not fill before they are next evicted, or soon.
    pub(super) fn shrink(&mut self) -> Result<()> {
        for (layer, budget) in self.cache.layers.iter_mut().zip(&self.budgets) {
            let most = layer.len().max(*budget) + self.plan.step();
            layer.shrink_to(self.plan.room_to_grow(layer.len(), most))?;
        }
        Ok(())
    }
}

/// Keeps each layer's budget of the text's first `end` tokens. At most the latest `queries` tokens score.
pub(super) fn evict_to(
    cache: &mut Cache,
    scorer: &Scorer,
    budgets: &[usize],
    (end, queries): (usize, usize),
) -> Result<()> {
    let signal = match scorer.signal {
        Signal::Attention { queries: most, reduce } => {
            Signal::Attention { queries: queries.min(most), reduce }
        }
        signal => signal,
    };
    let is_over =
        |place: usize, layer: &Layer| layer.len() - (layer.index().end() - end) > budgets[place];
    let signals = cache.signals(signal, is_over)?;
    cache.evict(end, |place, layer| {
        let Some(values) = &signals[place] else {
            layer.truncate(end);
            return None;
        };
        let scores = scorer.score.map(|score| layer.scores(values, score, end));
        let heads = layer.index().heads().iter().zip(scores.as_ref().unwrap_or(values));
        let keep = budgets[place].min(end);
        Some(
            heads
                .map(|(held, scores)| losers((held, scores), keep, scorer.protected, end))
                .collect(),
        )
    })
}
