//! Reporting what the cache holds.

use serde::Serialize;

use super::{plan::Mode, sequence::Sequence};
use crate::{
    cache::log::{Log, Traffic},
    llama::layers::LayerKind,
};

/// The state of the KV cache. Lists have an entry for each layer of the model, which is 0 for a
/// layer without a budget; the bytes of sliding windows are counted all the same.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CacheUsage {
    /// The rows that each layer keeps when it evicts.
    pub budgets: Vec<usize>,
    /// The rows that each layer holds.
    pub rows: Vec<usize>,
    /// The bytes that are allocated for K and V, and for recall's sketches.
    pub bytes: usize,
    /// The most that has been.
    pub peak_bytes: usize,
    /// What stock llama.cpp allocates for the same context.
    pub full_bytes: usize,
    /// The bytes of its rows that are on disk.
    pub spill_bytes: usize,
    /// The sketches' part of `bytes`.
    pub sketch_bytes: usize,
    /// The rows that recall has fetched since the last prompt began, in all heads of all layers.
    pub fetched_rows: usize,
    /// The bytes that have been read from disk since then.
    pub read_bytes: usize,
}

/// What the layers that have a budget will take, for a prompt that fills the context.
pub struct Forecast {
    /// The tokens that the budget is a share of.
    pub context: usize,
    /// About the most, with the sketches.
    pub peak_bytes: usize,
    pub spill_bytes: usize,
    /// For each layer of the model.
    pub sketch_bytes: Vec<usize>,
    /// Whether the budget is too small for them.
    pub sketches_on_top: bool,
}

pub fn usage(seq: &Sequence) -> CacheUsage {
    let cache = &seq.cache;
    let rows = match seq.plan.stock {
        true => vec![seq.tokens.len(); seq.budgets.len()],
        false => cache.layers.iter().map(|layer| layer.len()).collect(),
    };
    let Traffic { fetched_rows, read_bytes, .. } =
        cache.log.as_deref().map(Log::traffic).unwrap_or_default();
    CacheUsage {
        budgets: by_model_layer(seq, seq.plan.budgets(seq.planned.prompt, seq.planned.end)),
        rows: by_model_layer(seq, rows),
        bytes: cache.bytes(),
        peak_bytes: cache.peak_bytes(),
        full_bytes: full_bytes(seq),
        spill_bytes: cache.spill_bytes(),
        sketch_bytes: cache.layers.iter().map(|layer| layer.sketch_bytes()).sum(),
        fetched_rows,
        read_bytes,
    }
}

pub fn full_bytes(seq: &Sequence) -> usize {
    let (plan, per_cell) = (&seq.plan, seq.plan.stock_bytes());
    seq.cache.full_bytes() + plan.cells() * per_cell - plan.table_cells() * per_cell
}

/// What a prompt that fills the context will take.
pub fn forecast(seq: &Sequence) -> Forecast {
    let plan = &seq.plan;
    let (budgets, token_bytes) = (plan.budgets(plan.context, plan.context), plan.token_bytes());
    let layers = budgets.iter().zip(&token_bytes);
    let held: usize = layers
        .clone()
        .map(|(&budget, bytes)| plan.most_while_reading(budget).min(plan.cells()) * bytes)
        .sum();
    // The stores then shrink, one at a time, by being copied.
    let copy = plan.scorer().and(layers.map(|(rows, bytes)| (rows + plan.step()) * bytes).max());
    let spilled = if plan.mode == Mode::Recall { plan.context } else { 0 };
    let sketch_bytes = plan.sketch_bytes(plan.context);
    Forecast {
        context: plan.context,
        peak_bytes: held + copy.unwrap_or(0) + sketch_bytes.iter().sum::<usize>(),
        spill_bytes: spilled * plan.spilled_bytes(),
        sketch_bytes: by_model_layer(seq, sketch_bytes),
        sketches_on_top: plan.sketches_on_top(plan.context, plan.context).is_some(),
    }
}

/// Spreads a list for the layers that have a budget over all layers.
pub fn by_model_layer<T: Default>(seq: &Sequence, values: Vec<T>) -> Vec<T> {
    let mut values = values.into_iter();
    let value =
        |kind| if kind == LayerKind::Full { values.next() } else { None }.unwrap_or_default();
    seq.model.layer_kinds().into_iter().map(value).collect()
}

pub fn kept(seq: &Sequence) -> Vec<Vec<Vec<usize>>> {
    let held =
        |(place, info): (usize, &crate::llama::layers::Cached)| match seq.cache.layers.get(place) {
            Some(layer) => {
                let heads = layer.index().sorted().into_iter();
                heads.map(|head| head.into_iter().map(|at| at.index()).collect()).collect()
            }
            None => vec![(0..seq.tokens.len()).collect(); info.shape.kv_heads],
        };
    by_model_layer(seq, seq.model.layers.budgeted().enumerate().map(held).collect())
}

pub fn backend(seq: &Sequence) -> String {
    let mut names: Vec<String> = seq.cache.layers.iter().map(|layer| layer.backend()).collect();
    names.dedup();
    if names.is_empty() { "stock llama.cpp".into() } else { names.join(", ") }
}
