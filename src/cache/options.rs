//! What a cache is made with.

use super::format::CacheType;
use crate::policy::{fold::Fold, scorers::Signal};

/// What computes the attention of the layers that have a budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Attention {
    /// ggml on a GPU, and the kernel on the CPU and where a GPU cannot reach the rows
    #[default]
    Auto,
    /// Our own, on the CPU, with no cache on any GPU
    Kernel,
    /// ggml's operations, as on a GPU, on any device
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
    /// There if rows that outgrow a device are to be recalled.
    pub mapping: Option<Mapping>,
}

/// The limits on rows in mapped memory.
#[derive(Clone, Copy)]
pub struct Mapping {
    /// The most in a layer.
    pub rows: usize,
    /// The most that the process may have.
    pub bytes: usize,
}
