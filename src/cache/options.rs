//! What a cache is made with.

use super::format::CacheType;
use crate::policy::{fold::Fold, scorers::Signal};

/// What computes the attention of the layers that have a budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Attention {
    /// The kernel where it can run, and ggml elsewhere
    #[default]
    Auto,
    /// Our own, for CPUs with AVX2, AVX-512 or NEON
    Kernel,
    /// ggml's flash attention, on any device
    Ggml,
}

#[derive(Clone)]
pub struct Options {
    /// Claim no layer, and only count what llama.cpp allocates.
    pub stock: bool,
    pub attention: Attention,
    pub types: [CacheType; 2],
    pub signal: Signal,
    /// The most tokens in one graph.
    pub batch: usize,
    pub threads: usize,
    /// How a text past the trained context is folded, if there can be one.
    pub fold: Option<Fold>,
}
