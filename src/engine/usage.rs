//! Reporting what the cache holds.

use serde::Serialize;

use super::Session;
use crate::{LayerKind, policy::scorers::spans::WINDOW};

/// The state of the KV cache. Lists have an entry for each layer of the model, which is 0 for a
/// layer without a budget; the bytes of sliding windows are counted all the same.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CacheUsage {
    /// The rows that each layer keeps when it evicts.
    pub budgets: Vec<usize>,
    /// The rows that each layer holds.
    pub rows: Vec<usize>,
    /// The bytes that are allocated for K and V.
    pub bytes: usize,
    /// The most that has been.
    pub peak_bytes: usize,
    /// What stock llama.cpp allocates for the same context.
    pub full_bytes: usize,
    /// The bytes of rows in the spill file.
    pub spill_bytes: usize,
}

impl Session {
    /// What the cache holds now.
    pub fn usage(&self) -> CacheUsage {
        let cache = self.cache();
        let rows = match self.plan.stock {
            true => vec![self.tokens.len(); self.budgets.len()],
            false => cache.layers.iter().map(|layer| layer.len()).collect(),
        };
        CacheUsage {
            budgets: self.by_model_layer(self.budgets.clone()),
            rows: self.by_model_layer(rows),
            bytes: cache.bytes(),
            peak_bytes: cache.peak_bytes(),
            full_bytes: cache.full_bytes(),
            spill_bytes: cache.spill_bytes(),
        }
    }

    /// The positions that are held, as `[layer][kv head][position]` in the order of the text.
    /// A layer without a budget has no heads.
    pub fn kept(&self) -> Vec<Vec<Vec<usize>>> {
        let held = |(place, info): (usize, &crate::llama::layers::Cached)| match self
            .cache()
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
        self.by_model_layer(self.plan.token_bytes.clone())
    }

    /// What a prompt that fills the context will take: about the most bytes of the layers that
    /// have a budget, and the bytes of the spill file.
    #[doc(hidden)]
    pub fn forecast(&self) -> (usize, usize) {
        let plan = &self.plan;
        let layers = self.budgets.iter().zip(&plan.token_bytes);
        let held: usize =
            layers.clone().map(|(&budget, bytes)| plan.most_while_reading(budget) * bytes).sum();
        // The stores then shrink, one at a time, by being copied.
        let copy = plan.scorer.and(layers.map(|(budget, bytes)| (budget + WINDOW) * bytes).max());
        let spilled = if plan.spill_folder.is_some() { plan.context } else { 0 };
        (held + copy.unwrap_or(0), spilled * plan.token_bytes.iter().sum::<usize>())
    }

    /// Whether no row is ever lost: each stays in memory, or can be recalled.
    pub(crate) fn keeps_every_row(&self) -> bool {
        self.plan.scorer.is_none() || self.cache().has_spill()
    }

    /// What to say when an answer has used up the context.
    #[doc(hidden)]
    pub fn filled_notice(&self) -> &'static str {
        if self.plan.context < self.model.context_length() {
            "the answer has filled the context; raise -c for longer ones"
        } else {
            "the answer has filled the context, which is all that the model was trained on"
        }
    }

    /// What computes attention, and where, such as `avx512 kernel`.
    #[doc(hidden)]
    pub fn backend(&self) -> String {
        let mut names: Vec<String> =
            self.cache().layers.iter().map(|layer| layer.backend()).collect();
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
