//! Bringing each layer back to its budget: quantize, score, select, keep.

use super::{
    plan::Mode,
    relocate::relocate,
    sequence::{Lengths, Sequence},
};
use crate::{
    cache::{
        Cache,
        layer::Layer,
        log::{BLOCK_TOKENS, check_room},
        recall::SketchFit,
        signals,
        site::Site,
    },
    error::Result,
    policy::{
        scorers::{Scorer, Signal},
        select::losers,
    },
};

impl Sequence {
    /// Takes on the budgets for a text of `end` tokens, of which `prompt` are the last prompt.
    pub fn set_budgets(&mut self, prompt: usize, end: usize) {
        self.planned = Lengths { prompt, end };
        self.budgets = self.planned_budgets();
        let notices = [self.plan.raised(prompt), self.plan.sketches_on_top(prompt, end)];
        notices.into_iter().flatten().for_each(|notice| self.notices.push(notice));
    }

    /// [`Self::row_budgets`], but a mapped layer keeps all rows.
    pub fn planned_budgets(&self) -> Vec<usize> {
        let mut budgets = self.row_budgets();
        let layers = self.cache.layers.iter().zip(&mut budgets);
        layers
            .filter(|(layer, _)| layer.site() == Site::Mapped)
            .for_each(|(_, rows)| *rows = self.plan.cells());
        budgets
    }

    /// The rows of each layer that fit the budget, as they are encoded now.
    pub fn row_budgets(&self) -> Vec<usize> {
        let Lengths { prompt, end } = self.planned;
        let mut budgets = self.plan.budgets(prompt, end);
        if self.awaits_quantizing() {
            budgets.fill(self.plan.plain_rows(prompt, end));
        }
        budgets
    }

    /// The tokens that sketches have room for.
    pub fn horizon(&self) -> usize {
        self.plan.horizon(self.planned.end)
    }

    pub fn is_over_budget(&self) -> bool {
        self.cache.layers.iter().zip(&self.budgets).any(|(layer, &budget)| layer.len() > budget)
    }

    pub fn evict(&mut self) -> Result<()> {
        self.since_eviction = 0;
        self.prepare_for(self.tokens.len(), self.cache.site().unwrap_or_default())?;
        if self.tokens.len() >= self.planned.prompt {
            self.sketch_mapped()?;
        }
        if !self.is_over_budget() {
            return Ok(());
        }
        self.flush()?;
        let Some(scorer) = self.plan.scorer() else { return Ok(()) };
        let (end, queries) = (self.tokens.len(), self.tokens.len() - self.turn_start);
        self.cache.weigh_latest(std::mem::take(&mut self.unweighed))?;
        evict_to(&mut self.cache, scorer, &self.budgets, end, queries)
    }

    /// [`Self::evict`], but with recall on the kernel the rows that stay are a new sample of all. A folded
    /// text has its retrieved passages instead.
    pub fn resample(&mut self) -> Result<()> {
        let end = self.tokens.len();
        self.prepare_for(end, self.cache.site().unwrap_or_default())?;
        let lacks_rows = self.is_over_budget() || self.cache.has_evicted();
        if self.plan.mode == Mode::Recall && self.plan.reach.fold_of(end).is_none() && lacks_rows {
            self.flush()?;
            let (budgets, queries) = (&self.budgets, end - self.turn_start);
            let outcome = self.cache.for_each(|place, layer| layer.draw(budgets[place], queries));
            self.or_clear(outcome)?;
            self.unweighed = 0;
        }
        self.evict()
    }

    /// Evicts by the attention of the tokens from `end` on, and takes those out of the layers.
    pub fn evict_before_probe(&mut self, end: usize) -> Result<()> {
        let Some(scorer) = self.plan.scorer() else { return Ok(()) };
        evict_to(&mut self.cache, scorer, &self.budgets, end, self.tokens.len() - end)
    }

    /// Frees the room that the layers will not fill before they are next evicted, or soon.
    pub fn shrink(&mut self) -> Result<()> {
        for (layer, budget) in self.cache.layers.iter_mut().zip(&self.budgets) {
            let most = layer.len().max(*budget) + self.plan.step();
            layer.shrink_to(self.plan.room_to_grow(layer.len(), most))?;
        }
        Ok(())
    }

    pub fn sketch_fit(&self) -> SketchFit {
        SketchFit { horizon: self.horizon(), queries: self.tokens.len() - self.turn_start }
    }

    /// Brings the sketches and the log up to date, if there are any.
    pub fn flush(&mut self) -> Result<()> {
        let outcome = self.cache.flush(self.sketch_fit());
        self.or_clear(outcome)
    }

    /// Whether the rows are still f16, and will be quantized before any is evicted.
    pub fn awaits_quantizing(&self) -> bool {
        !self.quantized && self.plan.quantizes()
    }

    /// Quantizes the rows and moves them, if a text of `end` tokens needs that. They go to no site
    /// before `least`.
    pub fn prepare_for(&mut self, end: usize, least: Site) -> Result<()> {
        let quantizes = self.awaits_quantizing() && self.budgets.iter().any(|&rows| end > rows);
        let outcome = self.set_quantized(self.quantized || quantizes);
        let outcome = outcome.and_then(|()| relocate(self, end, least));
        self.or_clear(outcome)
    }

    pub fn is_mapped(&self) -> bool {
        self.cache.site() == Some(Site::Mapped)
    }

    /// Brings the sketches of mapped rows up to date, on the host and on the devices.
    pub fn sketch_mapped(&mut self) -> Result<()> {
        if !self.is_mapped() {
            return Ok(());
        }
        let outcome =
            self.cache.sketch(self.sketch_fit()).and_then(|()| self.cache.upload_sketches());
        self.or_clear(outcome)
    }

    /// Changes the encoding of the rows, and starts another log. Every layer must have all
    /// tokens, in order.
    pub fn set_quantized(&mut self, quantized: bool) -> Result<()> {
        if self.quantized == quantized {
            return Ok(());
        }
        self.quantized = quantized;
        self.budgets = self.planned_budgets();
        self.cache.close_log();
        let plan = &self.plan;
        let outcome =
            self.cache.for_each(|place, layer| layer.recode(plan.row_types(place, quantized)));
        self.restart_log();
        outcome
    }

    /// Whether its rows, as they are encoded now, may come to be recalled.
    pub fn keeps_sketches(&self) -> bool {
        self.plan.mode == Mode::Recall && !self.awaits_quantizing()
    }

    /// The bytes that the disk needs free for the rows of a prompt of `tokens`, if those must go there.
    fn disk_needed(&self, tokens: usize) -> Option<usize> {
        let plan = &self.plan;
        let all = tokens.next_multiple_of(BLOCK_TOKENS) * plan.spilled_bytes();
        let must = plan.mode == Mode::Recall && tokens > plan.plain_rows(tokens, tokens);
        must.then(|| all.saturating_sub(self.cache.spill_bytes()))
    }

    /// Whether the disk has that room, given so many `more` bytes.
    pub fn has_room(&self, tokens: usize, more: usize) -> bool {
        let fits = |needed: usize| {
            check_room(&self.plan.spill_folder, needed.saturating_sub(more)).is_ok()
        };
        self.disk_needed(tokens).is_none_or(fits)
    }

    /// Fails if it has not, even once the lasting cache has given way.
    pub fn check_disk(&self, tokens: usize) -> Result<()> {
        let Some(needed) = self.disk_needed(tokens) else { return Ok(()) };
        check_room(&self.plan.spill_folder, needed).or_else(|_| {
            self.plan.disk.iter().for_each(|disk| disk.tidy(Some(needed as u64)));
            check_room(&self.plan.spill_folder, needed)
        })
    }
}

/// Keeps each layer's budget of the text's first `end` tokens. At most the latest `queries` tokens score.
pub fn evict_to(
    cache: &mut Cache,
    scorer: &Scorer,
    budgets: &[usize],
    end: usize,
    queries: usize,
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
        let scores = scorer.score.map(|score| signals::scores(layer, values, score, end));
        let heads = layer.index().heads().iter().zip(scores.as_ref().unwrap_or(values));
        let keep = budgets[place].min(end);
        Some(
            heads.map(|(held, scores)| losers(held, scores, keep, scorer.protected, end)).collect(),
        )
    })
}
