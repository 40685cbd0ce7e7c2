//! Going back to an earlier token, in llama.cpp's layers and in ours.

use super::{
    lasting, pictures,
    plan::{QUESTION, RECALLING_QUESTION},
    sequence::{Checkpoint, Sequence},
};
use crate::{
    cache::{held::Held, layer::Layer},
    error::Result,
    llama::Token,
    policy::{Position, recall::PROTECTED},
};

/// A later turn goes back to just before the last question, or to the chunk before that. Each
/// checkpoint is a copy of all sliding windows, so no more than these two are in memory.
const CHECKPOINTS: usize = 2;

/// A layer that cannot be refilled may be left this many rows short of its budget.
const SHORTFALL: usize = 64;

/// Lets later turns come back to this point. With `held`, they also get the rows that it holds now.
pub fn keep_checkpoint(seq: &mut Sequence, held: bool) {
    let (held, end) = (held && seq.cache.log.is_some(), seq.tokens.len());
    if held {
        seq.checkpoints.retain_mut(|older| (older.held.clear(), older.forgetful.is_some()).1);
    }
    let is_new = seq.checkpoints.last().map_or(0, |last| last.tokens) < end;
    if is_new && (held || seq.is_forgetful()) {
        seq.checkpoints.drain(..(seq.checkpoints.len() + 1).saturating_sub(CHECKPOINTS));
        seq.checkpoints.push(seq.checkpoint());
    }
    if let Some(last) = seq.checkpoints.last_mut().filter(|_| held) {
        last.held = seq.cache.layers.iter().map(Layer::held).collect();
    }
}

/// Keeps only what `prompt` can go on from, or takes more than that from the lasting cache.
pub fn go_back_for(seq: &mut Sequence, prompt: &[Token]) -> Result<()> {
    // A prompt that needs no quantizing gets the same answer, whatever came before it.
    let is_too_coarse =
        seq.quantized && prompt.len() <= seq.plan.plain_rows(prompt.len(), prompt.len());
    let shared = seq.shared_with(prompt);
    let wanted = if is_too_coarse { 0 } else { reusable(seq, prompt.len(), shared) };
    let wanted = pictures::boundary(seq, prompt, wanted);
    let end = reachable(seq, wanted);
    if !lasting::adopt(seq, prompt, if end == wanted && end > 0 { shared } else { end })? {
        rewind(seq, end, end < wanted)?;
    }
    let (end, budgets) = (seq.tokens.len(), &seq.budgets);
    seq.matched = shared.max(end);
    // A folded text has room to spare at its question too, and the same prompt is to find the same rows there.
    if seq.plan.reach.fold_of(end).is_some() && end + RECALLING_QUESTION == prompt.len() {
        return Ok(());
    }
    // A chat that was saved under a smaller budget has rows to spare.
    seq.cache.layers.iter_mut().zip(budgets).try_for_each(|(layer, &budget)| {
        let has_gaps = layer.len() < end && layer.len() + prompt.len() - end < budget;
        if has_gaps && layer.is_complete() { refill(layer, end, budget) } else { Ok(()) }
    })
}

/// How much need not be read of a prompt of `tokens`, of which the sequence has the first `shared`.
fn reusable(seq: &Sequence, tokens: usize, shared: usize) -> usize {
    if shared == seq.tokens.len() && shared < tokens {
        return shared;
    }
    // A prompt that comes again should get the same logits, so its question is read again as
    // it was: a single token would go through other kernels, and round differently.
    let again = shared == tokens;
    let last = |count: usize| tokens.saturating_sub(count)..tokens;
    let question = last(if again { RECALLING_QUESTION } else { QUESTION });
    let recalls = seq.is_mapped() || (seq.cache.log.is_some() && seq.cache.has_evicted());
    match seq.bookmark().map(|bookmark| bookmark.tokens) {
        Some(bookmark) if bookmark <= shared && question.contains(&bookmark) => bookmark,
        _ if recalls && question.start == 0 => 0,
        _ if again || recalls => shared.min(last(QUESTION).start),
        _ => shared,
    }
}

/// The most tokens up to `wanted` that it can go back to. That can be none.
fn reachable(seq: &Sequence, wanted: usize) -> usize {
    if wanted == seq.tokens.len() {
        return wanted;
    }
    let earlier =
        seq.checkpoints.iter().rfind(|one| one.tokens <= wanted && one.forgetful.is_some());
    let is_direct = seq.runner.can_truncate(wanted);
    let end = if is_direct { wanted } else { earlier.map_or(0, |one| one.tokens) };
    let mut layers = seq.cache.layers.iter().zip(&seq.budgets);
    if layers.all(|(layer, &budget)| can_cut(layer, end, budget)) { end } else { 0 }
}

/// Goes back to `end` tokens, which is [`reachable`], and may have been so only `by_checkpoint`.
fn rewind(seq: &mut Sequence, end: usize, by_checkpoint: bool) -> Result<()> {
    if end == 0 && (seq.quantized || !seq.tokens.is_empty()) {
        return seq.clear();
    } else if end == seq.tokens.len() {
        return Ok(());
    }
    seq.checkpoints.retain(|checkpoint| checkpoint.tokens <= end);
    let there = seq.checkpoints.pop_if(|last| last.tokens == end);
    let (held, budgets) = (there.as_ref().map_or(&[][..], |there| &there.held), &seq.budgets);
    let cut = seq.cache.for_each(|place, layer| cut(layer, end, budgets[place], held.get(place)));
    seq.cache.log.iter().for_each(|log| log.truncate(end));
    let is_direct = !by_checkpoint && seq.runner.can_truncate(end);
    let plain = Checkpoint { tokens: end, ..Checkpoint::default() };
    let followed = seq.return_to(there.as_ref().filter(|_| !is_direct).unwrap_or(&plain));
    seq.checkpoints.extend(there);
    // A checkpoint from a file may be damaged, which only means reading the text again.
    if followed.is_err() {
        seq.clear()?;
    }
    cut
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

fn cut(layer: &mut Layer, end: usize, budget: usize, held: Option<&Held>) -> Result<()> {
    if layer.len() == layer.index().end() && layer.truncate(end) {
        return Ok(());
    }
    if let Some(held) = held {
        layer.return_to(held)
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
