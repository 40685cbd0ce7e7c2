//! Bringing each layer back to its budget: score, select, keep.

use super::Session;
use crate::{
    cache::layer::Layer,
    error::Result,
    policy::{
        scorers::{Scorer, Signal},
        select::select,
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
        self.surviving_spill(|session| match session.cache.has_spill() {
            true => session.cache.for_each(|_, layer| layer.back_up(horizon, queries)),
            false => Ok(()),
        })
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
        let (unweighed, budgets) = (std::mem::take(&mut self.unweighed), &self.budgets);
        self.cache.for_each(|place, layer| {
            layer.weigh_latest(unweighed)?;
            evict_layer(layer, scorer, budgets[place], (end, queries))
        })
    }

    /// Evicts by the attention of the tokens from `end` on, and takes those out of the layers.
    pub(super) fn evict_before_probe(&mut self, end: usize) -> Result<()> {
        let Some(scorer) = self.plan.scorer() else { return Ok(()) };
        let (queries, budgets) = (self.tokens.len() - end, &self.budgets);
        let evict =
            |place, layer: &mut _| evict_layer(layer, scorer, budgets[place], (end, queries));
        self.cache.for_each(evict)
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

/// Keeps `budget` rows of the text's first `end` tokens. At most the latest `queries` tokens score.
pub(super) fn evict_layer(
    layer: &mut Layer,
    scorer: &Scorer,
    budget: usize,
    (end, queries): (usize, usize),
) -> Result<()> {
    if layer.len() - (layer.index().end() - end) <= budget {
        layer.truncate(end);
        return Ok(());
    }
    let mut heads = layer.signal(match scorer.signal {
        Signal::Attention { queries: most, reduce } => {
            Signal::Attention { queries: queries.min(most), reduce }
        }
        signal => signal,
    })?;
    heads.iter_mut().for_each(|rows| rows.retain(|row| row.position.index() < end));
    (scorer.score)(&mut heads, end);
    let keep = |rows: &Vec<_>| select(rows, budget.min(end), scorer.protected, end);
    layer.keep(&heads.iter().map(keep).collect::<Vec<_>>(), end)
}
