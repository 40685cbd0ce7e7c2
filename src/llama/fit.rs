//! Choosing what goes on the GPUs and workers with llama.cpp's `--fit`, which is told the size of our cache.

use std::{collections::BTreeMap, path::Path, ptr};

use llama_cpp_sys_2 as sys;

use super::{
    c_path,
    context::Params,
    hooks::{self, Call, Hooks, Offer, Overrides},
    layers::Layers,
    log,
    tensor::Tensor,
};
use crate::error::Result;

/// What must fit beside the weights.
pub struct Demand {
    /// The context of one sequence.
    pub params: Params,
    pub sequences: usize,
    /// Whether llama.cpp keeps nothing for each of them.
    pub is_stateless: bool,
    /// The most bytes that one sequence takes in each layer that is ours, by the layer's number.
    pub bytes: BTreeMap<usize, usize>,
    /// The bytes to leave free on each device.
    pub margin: usize,
}

/// Each device's share of the layers, and the tensors that stay behind. llama.cpp's parameters point here.
#[derive(Default)]
pub(super) struct Split {
    shares: Vec<f32>,
    overrides: Vec<sys::llama_model_tensor_buft_override>,
}

// SAFETY: the overrides point to statics.
unsafe impl Send for Split {}
// SAFETY: as above.
unsafe impl Sync for Split {}

/// Changes `params` so that the model at `path` fits, if it must and can.
pub(super) fn fit(
    path: &Path,
    params: &mut sys::llama_model_params,
    layers: &Layers,
    demand: &Demand,
) -> Result<Split> {
    let mut context = demand.params.raw(1, 1);
    if !demand.is_stateless && demand.sequences > 1 {
        // One context this much larger stands for theirs: its caches and its batches take as much.
        context.n_seq_max = demand.sequences as u32;
        // A lone sequence's states are still there while those of all are allocated.
        context.n_rs_seq = (context.n_rs_seq + 1).div_ceil(context.n_seq_max);
        for size in [&mut context.n_ctx, &mut context.n_batch, &mut context.n_ubatch] {
            *size = size.saturating_mul(demand.sequences as u32);
        }
        context.n_outputs_max = context.n_outputs_max.max(context.n_seq_max);
    }
    // SAFETY: both return constants.
    let (devices, overrides) =
        unsafe { (sys::llama_max_devices(), sys::llama_max_tensor_buft_overrides()) };
    let none =
        sys::llama_model_tensor_buft_override { pattern: ptr::null(), buft: ptr::null_mut() };
    let mut split = Split { shares: vec![0.0; devices], overrides: vec![none; overrides] };
    let (path, mut fitted, mut margins) = (c_path(path)?, *params, vec![demand.margin; devices]);
    fitted.progress_callback = None;
    log::silence_common();
    // SAFETY: the three lists are as long as llama.cpp asks, and all outlive the call.
    let status =
        hooks::during(&mut Estimates { layers, demand }, Overrides::default(), || unsafe {
            sys::llama_rs_fit_params(
                path.as_ptr(),
                &mut fitted,
                &mut context,
                split.shares.as_mut_ptr(),
                split.overrides.as_mut_ptr(),
                margins.as_mut_ptr(),
                0,
                ptr::null(),
                sys::GGML_LOG_LEVEL_ERROR,
            )
        })?;
    // After a failure, loading will name the cause.
    if status == 0 {
        *params = sys::llama_model_params { progress_callback: params.progress_callback, ..fitted };
    }
    Ok(split)
}

struct Estimates<'a> {
    layers: &'a Layers,
    demand: &'a Demand,
}

impl Estimates<'_> {
    /// The layer of ours whose rows `layer` attends to.
    fn owner(&self, layer: usize) -> Option<usize> {
        Some(self.layers.owner(layer)).filter(|owner| self.demand.bytes.contains_key(owner))
    }
}

// SAFETY: puts nothing of its own in a graph.
unsafe impl Hooks for Estimates<'_> {
    fn is_stock(&self) -> bool {
        self.demand.bytes.is_empty()
    }

    fn claim(&mut self, offer: &Offer) -> bool {
        self.owner(offer.layer as usize).is_some()
    }

    fn estimate(&self, layer: usize) -> usize {
        self.demand.bytes[&layer].saturating_mul(self.demand.sequences)
    }

    fn share(&mut self, layer: usize, _: usize) -> bool {
        self.owner(layer).is_some()
    }

    fn attend<'g>(&'g mut self, call: Call<'g>) -> Option<Tensor<'g>> {
        let owner = self.owner(call.layer)?;
        let layer = self.layers.cached.iter().find(|layer| layer.index == owner)?;
        Some(call.placeholder(layer.shape.dims[1]))
    }

    fn can_reuse(&self) -> bool {
        false
    }
}
