//! A llama.cpp context. The bindings' own type has no way to set hooks.

mod batch;
mod memory;
mod params;
mod seats;

use std::{ptr::NonNull, sync::Arc};

use llama_cpp_sys_2 as sys;

use self::batch::Batch;
pub use self::{
    batch::{Input, Outputs, Run},
    memory::{Extent, Snapshot},
    params::{MAX_OUTPUTS, Mtp, Params},
    seats::Seat,
};
use super::{
    hooks::{self, Hooks, Overrides},
    log,
    rope::Positions,
    weights::Weights,
};
use crate::error::{Error, Result};

unsafe extern "C" {
    fn ripple_decode(context: *mut sys::llama_context, batch: sys::llama_batch) -> i32;
    fn ripple_occupy(context: *mut sys::llama_context, batch: sys::llama_batch) -> bool;
    fn ripple_keep_states(context: *mut sys::llama_context);
    fn ripple_context_bytes(context: *const sys::llama_context, out: *mut Bytes);
    fn ripple_states(context: *mut sys::llama_context) -> *const f32;
}

/// What llama.cpp has allocated.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Bytes {
    pub offloaded_weights: usize,
    /// These two are in the host's memory: the layers that it keeps, and the room for one graph.
    pub state: usize,
    pub work: usize,
}

/// llama.cpp's context.
struct Raw(NonNull<sys::llama_context>);

impl Drop for Raw {
    fn drop(&mut self) {
        // SAFETY: we own the context.
        unsafe { sys::llama_free(self.0.as_ptr()) }
    }
}

pub struct Context {
    /// Dropped before the weights that it refers to.
    raw: Raw,
    weights: Arc<Weights>,
    params: Params,
    /// The sequences that `raw` has room for, and those that there are.
    width: usize,
    seats: Vec<Seat>,
    batch: Batch,
    written_at: Positions,
    /// The hooks of the last call, and of the one before.
    identities: [Vec<u64>; 2],
    /// If it is stateless: the position that each run of a batch is at in llama.cpp's table of cells,
    /// and the cells in use.
    ends: Vec<usize>,
    cells: usize,
    /// The sequence that had the last call to itself, unless a state has been restored since.
    last: Option<Seat>,
    /// The logits that the last call left.
    outputs: usize,
}

// SAFETY: a context may be used by any one thread at a time; hooks are installed for each call.
unsafe impl Send for Context {}

fn create(
    weights: &Weights,
    params: &Params,
    mut raw: sys::llama_context_params,
    hooks: &mut dyn Hooks,
) -> Result<Raw> {
    weights.rope.apply(&mut raw);
    log::forget();
    let _alone = weights.lock();
    let failed = || {
        let reason = log::reason();
        Error::Backend(format!("cannot create a context: {reason}; lower -c, -ub or -ngl"))
    };
    // SAFETY: the caller keeps the weights alive; the lock covers the one field of the model that
    // llama.cpp may change here.
    let create =
        || NonNull::new(unsafe { sys::llama_init_from_model(weights.raw(), raw) }).map(Raw);
    let context = hooks::during(hooks, Overrides::default(), create)?.ok_or_else(failed)?;
    if params.mtp != Mtp::Unused {
        // SAFETY: the context is live.
        unsafe { ripple_keep_states(context.0.as_ptr()) };
    }
    // SAFETY: it is a context of their model.
    let adapt = || unsafe { weights.adapters.apply(context.0.as_ptr()) };
    hooks::during(hooks, Overrides::default(), adapt)?.then_some(context).ok_or_else(failed)
}

impl Context {
    pub fn new(weights: &Arc<Weights>, params: &Params, hooks: &mut dyn Hooks) -> Result<Self> {
        let is_forgetful = weights.is_recurrent() || params.sliding_window > 0;
        let width = if is_forgetful { 1 } else { params.sequences };
        Ok(Self {
            raw: create(weights, params, params.raw(width, 1), hooks)?,
            weights: weights.clone(),
            params: Params { batch: params.batch.min(params.tokens), ..params.clone() },
            width,
            seats: vec![Seat::default()],
            batch: Batch::default(),
            written_at: Positions::default(),
            identities: Default::default(),
            ends: vec![0; params.sequences],
            cells: 0,
            last: None,
            outputs: 0,
        })
    }

    fn raw(&self) -> *mut sys::llama_context {
        self.raw.0.as_ptr()
    }

    pub fn params(&self) -> &Params {
        &self.params
    }

    pub fn bytes(&self) -> Bytes {
        let mut bytes = Bytes::default();
        // SAFETY: the context is live, and the shim adds to three sizes.
        unsafe { ripple_context_bytes(self.raw(), &mut bytes) };
        bytes
    }

    /// Runs the tokens of `runs` in one graph. Each run has `outputs`.
    pub fn decode(
        &mut self,
        hooks: &mut dyn Hooks,
        runs: &[(Seat, Run<'_>)],
        outputs: Outputs,
    ) -> Result<()> {
        assert!(runs.len() <= self.width);
        let ids: [i32; MAX_OUTPUTS] = std::array::from_fn(|nth| match runs.get(nth) {
            Some((seat, _)) if !self.is_stateless() => self.id(*seat),
            _ => nth as i32,
        });
        let (plain, width) = (runs.iter().map(|&(_, run)| run), self.weights.input_width());
        let batch = self.batch.fill(ids.into_iter().zip(plain.clone()), outputs, width);
        assert!(
            self.batch.len() <= self.params.batch && self.batch.wanted() <= self.params.outputs
        );
        assert!(self.batch.rope.is_empty() || self.weights.is_mrope());
        let is_folded = plain.clone().any(|run| run.written_at != run.position);
        if is_folded {
            let of_run = |run: Run<'_>| (run.written_at..).take(run.tokens.len());
            self.written_at.set(plain.flat_map(of_run), self.weights.is_mrope())?;
        }
        self.admit(runs);
        let is_causal = runs.iter().all(|(_, run)| run.input.is_causal());
        // SAFETY: the context is live. Setting it writes to the log, which allocates.
        unsafe {
            if sys::llama_get_causal_attn(self.raw()) != is_causal {
                sys::llama_set_causal_attn(self.raw(), is_causal);
            }
        }

        self.identities.reverse();
        let (context, [now, before]) = (self.raw(), &mut self.identities);
        now.clear();
        hooks.identify(now);
        now.push(if is_folded { self.written_at.generation } else { 0 });
        let overrides = Overrides {
            built_last_graph: now == before,
            written_at: self.written_at.tensor().filter(|_| is_folded),
            positions: &self.batch.rope,
        };
        (self.outputs, self.last) = (0, None);
        log::forget();
        // SAFETY: llama.cpp only reads the batch, and checks the tokens' range. All work has ended
        // on return, so the hooks' buffers are ours again.
        let status = hooks::during(hooks, overrides, || unsafe { ripple_decode(context, batch) });
        // A call that fails may have built no graph, and may have left any cells.
        if !matches!(status, Ok(0)) {
            now.clear();
            self.cells = self.params.tokens;
        }
        let status = status?;
        if status != 0 {
            let reason = log::reason();
            return Err(Error::Backend(format!("llama.cpp failed: {reason}; lower -ub or -ngl")));
        }
        (self.outputs, self.last) = (self.batch.wanted(), (runs.len() == 1).then_some(runs[0].0));
        Ok(())
    }

    /// Gives the tokens of `run` their cells, and leaves those rows as they are. Later tokens then take as
    /// long as they would after a real text. It must have only one sequence.
    pub fn occupy(&mut self, run: Run<'_>) -> Result<()> {
        let batch = self.batch.fill(std::iter::once((0, run)), Outputs::Last, 0);
        self.admit(&[(Seat::default(), run)]);
        (self.outputs, self.last) = (0, None);
        log::forget();
        // SAFETY: the context is live, and llama.cpp only reads the batch.
        let is_done = unsafe { ripple_occupy(self.raw(), batch) };
        is_done
            .then_some(())
            .ok_or_else(|| Error::Backend(format!("llama.cpp failed: {}", log::reason())))
    }

    /// The logits of the last call's outputs, in order.
    pub fn logits(&self) -> impl DoubleEndedIterator<Item = &[f32]> {
        (1..=self.outputs as i32).rev().map(|from_end| {
            // SAFETY: that output exists, has a float for each token of the vocabulary, and stays
            // until the next `decode`.
            unsafe {
                let logits = sys::llama_get_logits_ith(self.raw(), -from_end);
                assert!(!logits.is_null());
                std::slice::from_raw_parts(logits, self.weights.vocab().size())
            }
        })
    }

    /// The hidden state of each token of the last call, if it has to do with an MTP head.
    pub fn states(&self) -> &[f32] {
        if self.params.mtp == Mtp::Unused || self.outputs == 0 {
            return &[];
        }
        // SAFETY: llama.cpp has a row for each of those, which stays until the next `decode`. A model has a
        // head only if its states are as wide as its input.
        unsafe {
            let states = ripple_states(self.raw());
            assert!(!states.is_null());
            std::slice::from_raw_parts(states, self.batch.len() * self.weights.input_width())
        }
    }
}
