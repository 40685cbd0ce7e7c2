//! A llama.cpp context. The bindings' own type has no way to set hooks.
//!
//! It has one sequence, or is *shared* by several whose hooks claim every layer. llama.cpp then
//! remembers nothing that matters, so there is nothing to cut back, copy or restore.

mod memory;

use std::{ptr::NonNull, sync::Arc};

use llama_cpp_sys_2 as sys;

pub use self::memory::{Extent, Snapshot};
use super::{
    Token,
    hooks::{self, Hooks},
    log,
    rope::Positions,
    tensor::{F16, Kind},
    weights::Weights,
};
use crate::error::{Error, Result};

/// The most tokens whose logits one call can return. Each costs a vocabulary of floats, twice.
pub const MAX_OUTPUTS: usize = 64;

unsafe extern "C" {
    fn ripple_decode(context: *mut sys::llama_context, batch: sys::llama_batch) -> i32;
}

#[derive(Clone)]
pub struct Params {
    /// The cells in llama.cpp's table.
    pub tokens: usize,
    /// The most in one batch, which is at most `batch` and [`MAX_OUTPUTS`].
    pub sequences: usize,
    pub batch: usize,
    /// For one token, and for more.
    pub threads: [usize; 2],
    pub cache_kinds: [Kind; 2],
    /// The tokens in the model's sliding windows; 0 if it has none.
    pub sliding_window: usize,
    /// Whether the layers that llama.cpp keeps have their cache on their own device.
    pub offloads_cache: bool,
    /// Whether to set the eval callback. Merely having one synchronises every graph split.
    pub watch: bool,
}

impl Params {
    /// The smallest context there is.
    pub const TINY: Self = Self {
        tokens: 256,
        sequences: 1,
        batch: 16,
        threads: [1; 2],
        cache_kinds: [F16; 2],
        sliding_window: 0,
        offloads_cache: true,
        watch: false,
    };

    pub(super) fn raw(&self) -> sys::llama_context_params {
        // SAFETY: returns a plain struct.
        let mut raw = unsafe { sys::llama_context_default_params() };
        let batch = self.batch.min(self.tokens);
        raw.n_ctx = self.tokens as u32;
        (raw.n_seq_max, raw.kv_unified) = (self.sequences as u32, self.sequences > 1);
        // One call is one graph, so that the hooks know what each graph holds.
        (raw.n_batch, raw.n_ubatch) = (batch as u32, batch as u32);
        raw.n_outputs_max = MAX_OUTPUTS.min(batch) as u32;
        raw.n_outputs_max_per_seq = 0;
        [raw.n_threads, raw.n_threads_batch] = self.threads.map(|threads| threads as i32);
        [raw.type_k, raw.type_v] = self.cache_kinds;
        raw.flash_attn_type = sys::LLAMA_FLASH_ATTN_TYPE_ENABLED;
        (raw.swa_full, raw.offload_kqv) = (false, self.offloads_cache);
        if self.watch {
            raw.cb_eval = Some(hooks::evaluated);
        }
        raw
    }
}

/// The tokens of a batch that get logits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outputs {
    Last,
    All,
}

/// The tokens that one sequence adds to a batch, after the `position` tokens that it has.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub position: usize,
    /// The position that RoPE gives the first of them in the layers that the hooks claim.
    pub written_at: usize,
    pub tokens: &'a [Token],
}

/// The arrays of a `llama_batch`, which are kept so that a token allocates nothing.
#[derive(Default)]
struct Batch {
    tokens: Vec<Token>,
    positions: Vec<i32>,
    ones: Vec<i32>,
    sequences: Vec<*mut i32>,
    outputs: Vec<i8>,
}

pub struct Context {
    raw: NonNull<sys::llama_context>,
    weights: Arc<Weights>,
    params: Params,
    batch: Batch,
    written_at: Positions,
    /// The hooks of the last call, and of the one before.
    identities: [Vec<u64>; 2],
    /// In a shared context: the position that each sequence is at in llama.cpp's table of cells,
    /// and the cells in use.
    ends: Vec<usize>,
    cells: usize,
    /// The logits that the last call left.
    outputs: usize,
}

// SAFETY: a context may be used by any one thread at a time; hooks are installed for each call.
unsafe impl Send for Context {}

impl Context {
    pub fn new(weights: &Arc<Weights>, params: &Params, hooks: &mut dyn Hooks) -> Result<Self> {
        let (mut raw, batch) = (params.raw(), params.batch.min(params.tokens));
        weights.rope.apply(&mut raw);
        log::forget();
        let _alone = weights.lock();
        let failed = || {
            let reason = log::reason();
            Error::Backend(format!("cannot create a context: {reason}; lower -c, -ub or -ngl"))
        };
        // SAFETY: the context keeps the weights alive; the lock covers the one field of the
        // model that llama.cpp may change here.
        let create = || unsafe { sys::llama_init_from_model(weights.raw(), raw) };
        let context = Self {
            raw: NonNull::new(hooks::during(hooks, false, None, create)?).ok_or_else(failed)?,
            weights: weights.clone(),
            params: Params { batch, ..params.clone() },
            batch: Batch::default(),
            written_at: Positions::default(),
            identities: Default::default(),
            ends: vec![0; params.sequences],
            cells: 0,
            outputs: 0,
        };
        // SAFETY: it is a context of their model.
        let adapt = || unsafe { weights.adapters.apply(context.raw.as_ptr()) };
        hooks::during(hooks, false, None, adapt)?.then_some(context).ok_or_else(failed)
    }

    pub fn params(&self) -> &Params {
        &self.params
    }

    pub fn is_shared(&self) -> bool {
        self.params.sequences > 1
    }

    /// Runs the tokens of `runs` in one graph. Each run has `outputs`.
    pub fn decode(
        &mut self,
        hooks: &mut dyn Hooks,
        runs: &[Run<'_>],
        outputs: Outputs,
    ) -> Result<()> {
        let mut ids: [i32; MAX_OUTPUTS] = std::array::from_fn(|id| id as i32);
        let Batch { tokens, positions, ones, sequences, outputs: flags } = &mut self.batch;
        tokens.clear();
        positions.clear();
        sequences.clear();
        flags.clear();
        for (run, id) in runs.iter().zip(&mut ids) {
            let count = run.tokens.len();
            tokens.extend(run.tokens);
            positions.extend((run.position..).take(count).map(|position| position as i32));
            sequences.resize(tokens.len(), id);
            flags.extend((1..=count).map(|nth| i8::from(outputs == Outputs::All || nth == count)));
        }
        ones.resize(tokens.len(), 1);
        let wanted = flags.iter().filter(|&&flag| flag != 0).count();
        assert!(tokens.len() <= self.params.batch && wanted <= MAX_OUTPUTS);
        assert!(runs.len() <= self.params.sequences);
        // SAFETY: only fills a struct.
        let mut batch =
            unsafe { sys::llama_batch_get_one(tokens.as_mut_ptr(), tokens.len() as i32) };
        (batch.pos, batch.n_seq_id) = (positions.as_mut_ptr(), ones.as_mut_ptr());
        (batch.seq_id, batch.logits) = (sequences.as_mut_ptr(), flags.as_mut_ptr());
        let is_folded = runs.iter().any(|run| run.written_at != run.position);
        if is_folded {
            let positions = runs.iter().flat_map(|run| (run.written_at..).take(run.tokens.len()));
            self.written_at.set(positions, self.weights.is_mrope())?;
        }
        self.admit(runs);

        self.identities.reverse();
        let ([now, before], context) = (&mut self.identities, self.raw.as_ptr());
        now.clear();
        hooks.identify(now);
        now.push(if is_folded { self.written_at.generation } else { 0 });
        let written_at = self.written_at.tensor().filter(|_| is_folded);
        self.outputs = 0;
        log::forget();
        // SAFETY: llama.cpp only reads the batch, and checks the tokens' range. All work has ended
        // on return, so the hooks' buffers are ours again.
        let decode = || unsafe { ripple_decode(context, batch) };
        let status = hooks::during(hooks, now == before, written_at, decode);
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
        self.outputs = wanted;
        Ok(())
    }

    /// The logits of the last call's outputs, in order.
    pub fn logits(&self) -> impl DoubleEndedIterator<Item = &[f32]> {
        (1..=self.outputs as i32).rev().map(|from_end| {
            // SAFETY: that output exists, has a float for each token of the vocabulary, and stays
            // until the next `decode`.
            unsafe {
                let logits = sys::llama_get_logits_ith(self.raw.as_ptr(), -from_end);
                assert!(!logits.is_null());
                std::slice::from_raw_parts(logits, self.weights.vocab().size())
            }
        })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: we own the context. It goes before the weights that it refers to.
        unsafe { sys::llama_free(self.raw.as_ptr()) }
    }
}
