//! What a context is created with.

use llama_cpp_sys_2 as sys;

use crate::llama::{
    hooks,
    tensor::{F16, Kind},
};

/// The most tokens whose logits one call can return. Each costs a vocabulary of floats, twice.
pub const MAX_OUTPUTS: usize = 64;

/// What a context has to do with the model's MTP head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mtp {
    Unused,
    /// It runs the model, and gives each token's hidden state for the head.
    Feeds,
    /// It runs the head.
    Head,
}

#[derive(Clone)]
pub struct Params {
    /// The cells in llama.cpp's table that one sequence may take.
    pub tokens: usize,
    /// The most that may share it, which is at most `batch` and [`MAX_OUTPUTS`].
    pub sequences: usize,
    pub batch: usize,
    /// The most tokens of one that get logits, up to [`MAX_OUTPUTS`].
    pub outputs: usize,
    /// For one token, and for more.
    pub threads: [usize; 2],
    pub cache_kinds: [Kind; 2],
    /// The tokens in the model's sliding windows; 0 if it has none.
    pub sliding_window: usize,
    /// The tokens that the recurrent layers of a lone sequence are to be able to take back. Each costs a
    /// copy of their state.
    pub rollback: usize,
    pub mtp: Mtp,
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
        outputs: 1,
        threads: [1; 2],
        cache_kinds: [F16; 2],
        sliding_window: 0,
        rollback: 0,
        mtp: Mtp::Unused,
        offloads_cache: true,
        watch: false,
    };

    /// For `width` sequences, which have the cells of `tables` between them.
    pub(in crate::llama) fn raw(&self, width: usize, tables: usize) -> sys::llama_context_params {
        // SAFETY: returns a plain struct.
        let mut raw = unsafe { sys::llama_context_default_params() };
        let batch = self.batch.min(self.tokens);
        raw.n_ctx = (self.tokens * tables) as u32;
        (raw.n_seq_max, raw.kv_unified) = (width as u32, width > 1);
        // llama.cpp asserts that a batch is longer than the tokens whose states it keeps.
        raw.n_rs_seq =
            if width > 1 { 0 } else { self.rollback.min(batch.saturating_sub(2)) as u32 };
        // One call is one graph, so that the hooks know what each graph holds.
        (raw.n_batch, raw.n_ubatch) = (batch as u32, batch as u32);
        raw.n_outputs_max = self.outputs.min(batch) as u32;
        raw.n_outputs_max_per_seq = 0;
        [raw.n_threads, raw.n_threads_batch] = self.threads.map(|threads| threads as i32);
        [raw.type_k, raw.type_v] = self.cache_kinds;
        raw.flash_attn_type = sys::LLAMA_FLASH_ATTN_TYPE_ENABLED;
        (raw.swa_full, raw.offload_kqv) = (false, self.offloads_cache);
        if self.mtp == Mtp::Head {
            raw.ctx_type = sys::LLAMA_CONTEXT_TYPE_MTP;
        }
        if self.watch {
            raw.cb_eval = Some(hooks::evaluated);
        }
        raw
    }
}
