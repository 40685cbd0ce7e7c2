//! A llama.cpp context. The bindings' own type has no way to set hooks.
//!
//! It has one sequence, or is *shared* by several whose hooks claim every layer. llama.cpp then
//! remembers nothing that matters, so there is nothing to cut back, copy or restore.

use std::{ptr::NonNull, sync::Arc};

use llama_cpp_sys_2 as sys;

use super::{
    Token,
    hooks::{self, Hooks},
    log,
    model::Weights,
    tensor::{F16, Kind},
};
use crate::error::{Error, Result};

/// The most tokens whose logits one call can return. Each costs a vocabulary of floats, twice.
pub const MAX_OUTPUTS: usize = 64;

#[derive(Clone)]
pub struct Params {
    pub tokens: usize,
    /// The most in one batch, which is at most `batch` and [`MAX_OUTPUTS`].
    pub sequences: usize,
    pub batch: usize,
    pub threads: usize,
    pub cache_kinds: [Kind; 2],
    /// The tokens in the model's sliding windows; 0 if it has none.
    pub sliding_window: usize,
    /// Whether to set the eval callback. Merely having one synchronises every graph split.
    pub watch: bool,
}

impl Params {
    /// The smallest context there is.
    pub const TINY: Self = Self {
        tokens: 256,
        sequences: 1,
        batch: 16,
        threads: 1,
        cache_kinds: [F16; 2],
        sliding_window: 0,
        watch: false,
    };
}

/// The tokens of a batch that get logits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outputs {
    Last,
    All,
}

/// What llama.cpp itself remembers of the sequence, as it stands after `tokens` tokens.
#[derive(Clone)]
pub struct Snapshot {
    pub tokens: usize,
    pub bytes: Vec<u8>,
}

/// How much of llama.cpp's memory a [`Snapshot`] has.
#[derive(Clone, Copy)]
pub enum Extent {
    Whole,
    /// The sliding-window and recurrent layers, which cannot simply be cut back.
    Forgetful,
}

/// The tokens that one sequence adds to a batch, after the `position` tokens that it has.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub position: usize,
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
        // SAFETY: returns a plain struct.
        let mut raw = unsafe { sys::llama_context_default_params() };
        let batch = params.batch.min(params.tokens);
        raw.n_ctx = params.tokens as u32;
        (raw.n_seq_max, raw.kv_unified) = (params.sequences as u32, params.sequences > 1);
        // One call is one graph, so that the hooks know what each graph holds.
        (raw.n_batch, raw.n_ubatch) = (batch as u32, batch as u32);
        raw.n_outputs_max = MAX_OUTPUTS.min(batch) as u32;
        raw.n_outputs_max_per_seq = 0;
        (raw.n_threads, raw.n_threads_batch) = (params.threads as i32, params.threads as i32);
        [raw.type_k, raw.type_v] = params.cache_kinds;
        raw.flash_attn_type = sys::LLAMA_FLASH_ATTN_TYPE_ENABLED;
        raw.swa_full = false;
        if params.watch {
            raw.cb_eval = Some(hooks::evaluated);
        }
        log::forget();
        let _alone = weights.lock();
        // SAFETY: the context keeps the weights alive; the lock covers the one field of the
        // model that llama.cpp may change here.
        let create = || unsafe { sys::llama_init_from_model(weights.raw(), raw) };
        let raw = hooks::during(hooks, false, create)?;
        let raw = NonNull::new(raw).ok_or_else(|| {
            let reason = log::reason();
            Error::Backend(format!("cannot create a context: {reason}; lower -c, -ub or -ngl"))
        })?;
        Ok(Self {
            raw,
            weights: weights.clone(),
            params: Params { batch, ..params.clone() },
            batch: Batch::default(),
            identities: Default::default(),
            ends: vec![0; params.sequences],
            cells: 0,
            outputs: 0,
        })
    }

    pub fn params(&self) -> &Params {
        &self.params
    }

    pub fn is_shared(&self) -> bool {
        self.params.sequences > 1
    }

    fn memory(&self) -> sys::llama_memory_t {
        // SAFETY: the context is live. The functions that take the result accept null.
        unsafe { sys::llama_get_memory(self.raw.as_ptr()) }
    }

    /// Whether the model remembers earlier tokens at all, which an encoder does not.
    pub fn has_memory(&self) -> bool {
        !self.memory().is_null()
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
        if self.is_shared() {
            self.admit(runs);
        }

        self.identities.reverse();
        let ([now, before], context) = (&mut self.identities, self.raw.as_ptr());
        now.clear();
        hooks.identify(now);
        self.outputs = 0;
        log::forget();
        // SAFETY: llama.cpp only reads the batch, and checks the tokens' range. All work has ended
        // on return, so the hooks' buffers are ours again.
        let status = hooks::during(hooks, now == before, || unsafe {
            let status = sys::llama_decode(context, batch);
            sys::llama_synchronize(context);
            status
        });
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

    /// llama.cpp wants a sequence to go on where it ended, unless it has no cells. So the table is
    /// emptied when the runs are not those of the last call, or would not fit.
    fn admit(&mut self, runs: &[Run<'_>]) {
        let count: usize = runs.iter().map(|run| run.tokens.len()).sum();
        let goes_on =
            runs.iter().zip(&self.ends).all(|(run, &end)| end == 0 || end == run.position);
        if !goes_on || self.cells + count > self.params.tokens {
            // SAFETY: the memory is live.
            unsafe { sys::llama_memory_clear(self.memory(), false) };
            self.ends.fill(0);
            self.cells = 0;
        }
        runs.iter()
            .zip(&mut self.ends)
            .for_each(|(run, end)| *end = run.position + run.tokens.len());
        self.cells += count;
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

    /// Whether some layers forget, and so need snapshots to go back.
    pub fn is_forgetful(&self) -> bool {
        self.weights.is_recurrent() || self.params.sliding_window > 0
    }

    /// Whether [`Self::truncate`] can go back to `tokens` tokens without a snapshot. `seq_rm`
    /// cannot be asked: it reports success even when a sliding window has moved on.
    pub fn can_truncate(&self, tokens: usize) -> bool {
        // SAFETY: the memory is live.
        let oldest = unsafe { sys::llama_memory_seq_pos_min(self.memory(), 0) }.max(0) as usize;
        let needed = (tokens + 1).saturating_sub(self.params.sliding_window);
        let window_is_whole = self.params.sliding_window == 0 || oldest <= needed;
        tokens == 0 || (window_is_whole && !self.weights.is_recurrent())
    }

    /// Forgets all but the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        } else if tokens == 0 {
            // SAFETY: the memory is live. Unlike `seq_rm`, this also rids it of the impossible
            // positions that a damaged state can bring. The data go too, because llama.cpp resets
            // a recurrent state by multiplying it by 0, which leaves a NaN in place.
            unsafe { sys::llama_memory_clear(self.memory(), true) };
            return Ok(());
        }
        // SAFETY: the memory is live, and sequence 0 exists.
        match unsafe { sys::llama_memory_seq_rm(self.memory(), 0, tokens as i32, -1) } {
            true => Ok(()),
            false => Err(Error::Backend("llama.cpp could not roll the sequence back".into())),
        }
    }

    /// Copies llama.cpp's state out. That is never the layers that the hooks claimed.
    pub fn snapshot(&mut self, extent: Extent) -> Snapshot {
        if self.is_shared() {
            return Snapshot { tokens: 0, bytes: Vec::new() };
        }
        let (context, flags) = (self.raw.as_ptr(), extent.flags());
        // SAFETY: llama.cpp writes at most the size that it is given.
        unsafe {
            let mut bytes = vec![0; sys::llama_state_seq_get_size_ext(context, 0, flags)];
            let size = sys::llama_state_seq_get_data_ext(
                context,
                bytes.as_mut_ptr(),
                bytes.len(),
                0,
                flags,
            );
            bytes.truncate(size);
            let tokens = (sys::llama_memory_seq_pos_max(self.memory(), 0) + 1) as usize;
            Snapshot { tokens, bytes }
        }
    }

    /// Goes back to `snapshot`, which has tokens, and must be of this sequence unless it is whole.
    pub fn restore(&mut self, snapshot: &Snapshot, extent: Extent) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        }
        let (context, bytes) = (self.raw.as_ptr(), &snapshot.bytes);
        log::forget();
        // SAFETY: llama.cpp reads at most the size that it is given, and catches its own errors.
        let (read, first, last) = unsafe {
            let read = sys::llama_state_seq_set_data_ext(
                context,
                bytes.as_ptr(),
                bytes.len(),
                0,
                extent.flags(),
            );
            let memory = self.memory();
            (
                read,
                sys::llama_memory_seq_pos_min(memory, 0),
                sys::llama_memory_seq_pos_max(memory, 0),
            )
        };
        if read == 0 || first < 0 || (last as usize).wrapping_add(1) != snapshot.tokens {
            return Err(Error::Backend(format!("llama.cpp refused its state: {}", log::reason())));
        }
        self.truncate(snapshot.tokens)
    }
}

impl Extent {
    fn flags(self) -> sys::llama_state_seq_flags {
        match self {
            Self::Whole => 0,
            // LLAMA_STATE_SEQ_FLAGS_PARTIAL_ONLY, a macro that the bindings leave out.
            Self::Forgetful => 1,
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: we own the context. It goes before the weights that it refers to.
        unsafe { sys::llama_free(self.raw.as_ptr()) }
    }
}
