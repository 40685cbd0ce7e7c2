//! Reporting what the cache holds.

use serde::Serialize;

use super::{plan::Mode, relocate::site_for, sequence::Sequence};
use crate::{
    cache::{
        log::{Log, Traffic},
        site::Site,
    },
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
    /// The part of `bytes` that is on GPUs and workers.
    pub device_bytes: usize,
    /// The part that is in the host's memory.
    pub host_bytes: usize,
    /// The most that `bytes` has been.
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
    /// There if some layers have a device, and recall.
    pub places: Option<Places>,
}

/// Where the bytes of such a prompt are, once they have outgrown the devices.
#[derive(Clone, Serialize)]
pub struct Places {
    /// On GPUs and workers.
    pub device_bytes: usize,
    /// What a device needs on top of those while it reads or drafts.
    pub staging_bytes: usize,
    /// In the memory of the host.
    pub host_bytes: usize,
    /// Why the CPU will attend.
    pub fallback: Option<String>,
}

fn places(seq: &Sequence) -> Option<Places> {
    let (plan, cache) = (&seq.plan, &seq.cache);
    cache.site().filter(|_| plan.mode == Mode::Recall)?;
    let (rows, sizes) = (plan.cells(), plan.token_bytes());
    let has_device = |place: &usize| cache.layers[*place].site() != Site::Kernel;
    let on_devices =
        |all: &[usize]| (0..all.len()).filter(has_device).map(|place| all[place]).sum::<usize>();
    let fallback = site_for(seq, plan.context).and_then(|(_, cause)| cause).or_else(|| {
        let is_short = rows * on_devices(&sizes) > plan.host_budget;
        is_short.then(|| "the rows outgrow --host-budget".into())
    });
    let held = plan.budgets(plan.context, plan.context).into_iter().zip(&sizes);
    let held: Vec<usize> = held.map(|(rows, bytes)| rows * bytes).collect();
    let on_kernel = held.iter().chain(&plan.sketch_bytes(plan.context)).sum::<usize>();
    let host_bytes = cache.bytes() - cache.device_bytes() + on_kernel;
    Some(match fallback {
        Some(_) => {
            Places { device_bytes: cache.device_bytes(), staging_bytes: 0, host_bytes, fallback }
        }
        None => Places {
            device_bytes: cache.device_bytes() + on_devices(&plan.device_sketch_bytes(rows)),
            staging_bytes: plan.staging_bytes(rows),
            host_bytes: host_bytes - on_devices(&held) + rows * on_devices(&sizes),
            fallback,
        },
    })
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
        device_bytes: cache.device_bytes(),
        host_bytes: cache.bytes() - cache.device_bytes(),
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
    let spilled = if plan.mode == Mode::Recall { plan.context } else { 0 };
    let sketch_bytes = plan.sketch_bytes(plan.context);
    Forecast {
        context: plan.context,
        peak_bytes: plan.peak_bytes(),
        spill_bytes: spilled * plan.spilled_bytes(),
        sketch_bytes: by_model_layer(seq, sketch_bytes),
        sketches_on_top: plan.sketches_on_top(plan.context, plan.context).is_some(),
        places: places(seq),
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
