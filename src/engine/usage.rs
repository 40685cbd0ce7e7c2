//! Reporting what the cache holds.

use serde::Serialize;

use super::{Session, plan::Mode};
use crate::{
    cache::spill::{Spill, Traffic},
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
    /// The bytes of rows in the spill file.
    pub spill_bytes: usize,
    /// The sketches' part of `bytes`.
    pub sketch_bytes: usize,
    /// The rows that recall has fetched since the last prompt began, in all heads of all layers.
    pub fetched_rows: usize,
    /// The bytes that have been read from the spill file since then.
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

impl Session {
    /// What the cache holds now.
    pub fn usage(&self) -> CacheUsage {
        let cache = &self.cache;
        let rows = match self.plan.stock {
            true => vec![self.tokens.len(); self.budgets.len()],
            false => cache.layers.iter().map(|layer| layer.len()).collect(),
        };
        let Traffic { fetched_rows, read_bytes, .. } =
            self.spill().map(Spill::traffic).unwrap_or_default();
        CacheUsage {
            budgets: self.by_model_layer(self.plan.budgets(self.planned.0, self.planned.1)),
            rows: self.by_model_layer(rows),
            bytes: cache.bytes(),
            peak_bytes: cache.peak_bytes(),
            full_bytes: self.full_bytes(),
            spill_bytes: cache.spill_bytes(),
            sketch_bytes: cache.layers.iter().map(|layer| layer.sketch_bytes()).sum(),
            fetched_rows,
            read_bytes,
        }
    }

    /// `bytes`, `full_bytes` and `spill_bytes` of [`Self::usage`], which costs far more.
    pub(crate) fn bytes(&self) -> [usize; 3] {
        [self.cache.bytes(), self.full_bytes(), self.cache.spill_bytes()]
    }

    pub(crate) fn spill(&self) -> Option<&Spill> {
        self.cache.spill()
    }

    fn full_bytes(&self) -> usize {
        let (plan, per_cell) = (&self.plan, self.plan.stock_bytes());
        self.cache.full_bytes() + plan.cells() * per_cell - plan.table_cells() * per_cell
    }

    /// The positions that are held, as `[layer][kv head][position]` in the order of the text.
    /// A layer without a budget has no heads.
    pub fn kept(&self) -> Vec<Vec<Vec<usize>>> {
        let held = |(place, info): (usize, &crate::llama::layers::Cached)| match self
            .cache
            .layers
            .get(place)
        {
            Some(layer) => {
                let heads = layer.index().sorted().into_iter();
                heads.map(|head| head.into_iter().map(|at| at.index()).collect()).collect()
            }
            None => vec![(0..self.tokens.len()).collect(); info.shape.kv_heads],
        };
        self.by_model_layer(self.model.layers.budgeted().enumerate().map(held).collect())
    }

    /// The bytes of one row of all heads, for each layer of the model.
    #[doc(hidden)]
    pub fn row_bytes(&self) -> Vec<usize> {
        self.by_model_layer(self.plan.token_bytes())
    }

    /// What a prompt that fills the context will take.
    #[doc(hidden)]
    pub fn forecast(&self) -> Forecast {
        let plan = &self.plan;
        let (budgets, token_bytes) = (plan.budgets(plan.context, plan.context), plan.token_bytes());
        let layers = budgets.iter().zip(&token_bytes);
        let held: usize = layers
            .clone()
            .map(|(&budget, bytes)| plan.most_while_reading(budget).min(plan.cells()) * bytes)
            .sum();
        // The stores then shrink, one at a time, by being copied.
        let copy =
            plan.scorer().and(layers.map(|(rows, bytes)| (rows + plan.step()) * bytes).max());
        let spilled = if plan.mode == Mode::Recall { plan.context } else { 0 };
        let sketch_bytes = plan.sketch_bytes(plan.context);
        Forecast {
            context: plan.context,
            peak_bytes: held + copy.unwrap_or(0) + sketch_bytes.iter().sum::<usize>(),
            spill_bytes: spilled * plan.spilled_bytes(),
            sketch_bytes: self.by_model_layer(sketch_bytes),
            sketches_on_top: plan.sketches_on_top(plan.context, plan.context).is_some(),
        }
    }

    /// Whether no row is ever lost: each stays in memory, or can be recalled.
    pub(crate) fn keeps_every_row(&self) -> bool {
        matches!(self.plan.mode, Mode::KeepAll | Mode::Recall)
    }

    pub(crate) fn recalls(&self) -> bool {
        self.plan.mode == Mode::Recall
    }

    /// What to say when an answer has used up the context.
    #[doc(hidden)]
    pub fn filled_notice(&self) -> &'static str {
        if self.pinned_reach().is_by_choice() {
            "the answer has filled the context; raise -c for longer ones"
        } else {
            "the answer has filled the context, which is all that the model can read"
        }
    }

    /// What computes attention, and where, such as `avx512 kernel`.
    #[doc(hidden)]
    pub fn backend(&self) -> String {
        let mut names: Vec<String> =
            self.cache.layers.iter().map(|layer| layer.backend()).collect();
        names.dedup();
        if names.is_empty() { "stock llama.cpp".into() } else { names.join(", ") }
    }

    /// Spreads a list for the layers that have a budget over all layers.
    fn by_model_layer<T: Default>(&self, values: Vec<T>) -> Vec<T> {
        let mut values = values.into_iter();
        let value =
            |kind| if kind == LayerKind::Full { values.next() } else { None }.unwrap_or_default();
        self.model.layer_kinds().into_iter().map(value).collect()
    }
}
