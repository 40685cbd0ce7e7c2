//! Going back to an earlier token, in llama.cpp's layers and in ours.

use super::{
    Session,
    plan::Mode,
    read::{QUESTION, RECALLING_QUESTION},
};
use crate::{
    cache::layer::Layer,
    error::Result,
    llama::{
        Token,
        context::{Extent, Snapshot},
    },
    policy::{Position, recall::PROTECTED},
};

/// A later turn goes back to just before the last question, or to the chunk before that. Each
/// checkpoint is a copy of all sliding windows, so there are no more than these two.
const CHECKPOINTS: usize = 2;

/// A layer that cannot be refilled may be left this many rows short of its budget.
const SHORTFALL: usize = 64;

/// The present, for an experiment to come back to.
pub(super) struct Mark {
    tokens: usize,
    forgetful_layers: Option<Snapshot>,
}

impl Session {
    /// Lets later turns come back to this point.
    pub(super) fn checkpoint(&mut self) {
        let known = self.checkpoints.last().map_or(0, |last| last.tokens);
        if self.runner.context().is_forgetful() && known < self.tokens.len() {
            self.checkpoints.drain(..(self.checkpoints.len() + 1).saturating_sub(CHECKPOINTS));
            self.checkpoints.push(self.runner.context().snapshot(Extent::Forgetful));
        }
    }

    /// Lays the sliding windows out as going back to the present checkpoint will. llama.cpp sums
    /// their rows in that order, and recall makes much of a small difference in rounding.
    pub(super) fn settle_windows(&mut self) -> Result<()> {
        let has_windows = self.plan.mode == Mode::Recall && self.model.sliding_window() > 0;
        match self.checkpoints.last().filter(|last| has_windows && last.tokens == self.tokens.len())
        {
            Some(checkpoint) => self.runner.restore(checkpoint, Extent::Forgetful),
            None => Ok(()),
        }
    }

    pub(super) fn mark(&mut self) -> Mark {
        let needed = self.runner.context().is_forgetful() && !self.tokens.is_empty();
        let forgetful_layers = needed.then(|| self.runner.context().snapshot(Extent::Forgetful));
        Mark { tokens: self.tokens.len(), forgetful_layers }
    }

    /// Takes llama.cpp back to `mark`. Our layers are the caller's to take back.
    pub(super) fn return_to(&mut self, mark: &Mark) -> Result<()> {
        self.tokens.truncate(mark.tokens);
        match &mark.forgetful_layers {
            Some(snapshot) => self.runner.restore(snapshot, Extent::Forgetful),
            None => self.runner.truncate(mark.tokens),
        }
    }

    /// Keeps only what `prompt` can go on from.
    pub(super) fn go_back_for(&mut self, prompt: &[Token]) -> Result<()> {
        // A prompt that needs no packing gets the same answer, whatever came before it.
        if self.packed && prompt.len() <= self.plan.plain_rows(prompt.len(), prompt.len()) {
            return self.clear();
        }
        self.rewind(self.reusable(prompt))?;
        // A chat that was saved under a smaller budget has rows to spare.
        let (end, budgets) = (self.tokens.len(), &self.budgets);
        let mut layers = self.cache.layers.iter_mut().zip(budgets);
        layers.try_for_each(|(layer, &budget)| {
            let has_gaps = layer.len() < end && layer.len() + prompt.len() - end < budget;
            if has_gaps && layer.is_complete() { refill(layer, end, budget) } else { Ok(()) }
        })
    }

    /// How much of `prompt` need not be read.
    fn reusable(&self, prompt: &[Token]) -> usize {
        let shared = self.tokens.iter().zip(prompt).take_while(|(old, new)| old == new).count();
        if shared == self.tokens.len() && shared < prompt.len() {
            return shared;
        }
        // A prompt that comes again should get the same logits, so its question is read again as
        // it was: a single token would go through other kernels, and round differently.
        let again = shared == prompt.len();
        let last = |tokens: usize| prompt.len().saturating_sub(tokens)..prompt.len();
        let (question, cache) =
            (last(if again { RECALLING_QUESTION } else { QUESTION }), &self.cache);
        let recalls = cache.has_spill() && cache.has_evicted();
        // A bookmark at the first token is not saved, and so must make no difference.
        match cache.layers.first().and_then(Layer::bookmarked).filter(|&bookmark| bookmark > 0) {
            Some(bookmark) if bookmark <= shared && question.contains(&bookmark) => bookmark,
            _ if recalls && question.start == 0 => 0,
            _ if again || recalls => shared.min(last(QUESTION).start),
            _ => shared,
        }
    }

    /// Goes back to `wanted` tokens, or as little further as it must. That can be to none.
    fn rewind(&mut self, wanted: usize) -> Result<()> {
        if wanted == self.tokens.len() {
            return Ok(());
        }
        self.checkpoints.retain(|checkpoint| checkpoint.tokens <= wanted);
        let direct = self.runner.context().can_truncate(wanted);
        let end =
            if direct { wanted } else { self.checkpoints.last().map_or(0, |last| last.tokens) };
        let mut layers = self.cache.layers.iter().zip(&self.budgets);
        if end == 0 || !layers.all(|(layer, &budget)| can_cut(layer, end, budget)) {
            return self.clear();
        }

        let budgets = &self.budgets;
        let cut = self.cache.for_each(|place, layer| cut(layer, end, budgets[place]));
        let followed = match self.checkpoints.last().filter(|_| !direct) {
            Some(checkpoint) => self.runner.restore(checkpoint, Extent::Forgetful),
            None => self.runner.truncate(end),
        };
        self.tokens.truncate(end);
        // A checkpoint from a file may be damaged, which only means reading the text again.
        if followed.is_err() {
            self.clear()?;
        }
        cut
    }
}

/// The positions before `end` that each head holds.
fn held_before(layer: &Layer, end: usize) -> Vec<Vec<Position>> {
    let mut heads = layer.index().sorted();
    heads.iter_mut().for_each(|head| head.retain(|position| position.index() < end));
    heads
}

/// Whether what is left of `layer` can stand for the first `end` tokens. With every row at hand it
/// can. Otherwise the heads must be left equally long, and about as full as reading would make them.
fn can_cut(layer: &Layer, end: usize, budget: usize) -> bool {
    // The attention that the departing tokens gave cannot be taken out of the sums.
    if layer.received.is_some() {
        return false;
    }
    let needed = if end <= budget { end } else { budget.saturating_sub(SHORTFALL) };
    layer.is_complete() || {
        let heads = held_before(layer, end);
        heads.iter().all(|head| head.len() == heads[0].len() && head.len() >= needed.max(1))
    }
}

fn cut(layer: &mut Layer, end: usize, budget: usize) -> Result<()> {
    if layer.len() == layer.index().end() && layer.truncate(end) {
        return Ok(());
    }
    if layer.bookmarked() == Some(end) {
        layer.spill_rows()?;
        layer.return_to_bookmark()
    } else if layer.is_complete() {
        refill(layer, end, budget)
    } else {
        layer.keep(&held_before(layer, end), end)
    }
}

/// Cuts a complete layer back to `end` tokens. The room that is free goes to the latest of them,
/// as the next ones will want those.
fn refill(layer: &mut Layer, end: usize, budget: usize) -> Result<()> {
    layer.spill_rows()?;
    let mut heads = held_before(layer, end);
    for head in &mut heads {
        head.retain(|position| position.index() + PROTECTED.last < end);
        head.extend((end.saturating_sub(PROTECTED.last)..end).map(Position::at));
    }
    let rows = heads.iter().map(Vec::len).fold(budget.min(end), usize::max);
    for head in &mut heads {
        let absent = (0..end).rev().map(Position::at).filter(|at| head.binary_search(at).is_err());
        let latest: Vec<Position> = absent.take(rows - head.len()).collect();
        head.extend(latest);
        head.sort_unstable();
    }
    layer.keep(&heads, end)
}
