//! The methods by name: each is a scorer and an allocation.

use super::{
    allocation::Allocation,
    scorers::{self, Scorer},
};

/// How rows are chosen. All but [`Method::Auto`] are as published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Budgets by sensitivity, bounded memory and recall
    #[default]
    Auto,
    /// SnapKV's scores, with budgets by sensitivity
    RippleKv,
    /// Pooled attention of the last 64 tokens
    SnapKv,
    /// SnapKV's scores, with budgets that shrink with depth
    PyramidKv,
    /// Attention received from all tokens
    H2o,
    /// The first 4 tokens and the latest
    StreamingLlm,
    /// Attention of the last token
    Tova,
    /// The keys least like the others
    KeyDiff,
    /// Keep everything
    Full,
}

impl Method {
    /// `None` for the method that never evicts.
    pub(crate) fn scorer(self) -> Option<&'static Scorer> {
        Some(match self {
            Self::Auto => &scorers::spans::SCORER,
            Self::RippleKv | Self::SnapKv | Self::PyramidKv => &scorers::snapkv::SCORER,
            Self::H2o => &scorers::h2o::SCORER,
            Self::StreamingLlm => &scorers::streamingllm::SCORER,
            Self::Tova => &scorers::tova::SCORER,
            Self::KeyDiff => &scorers::keydiff::SCORER,
            Self::Full => return None,
        })
    }

    pub(crate) fn allocation(self) -> Allocation {
        match self {
            Self::Auto => Allocation::Tuned,
            Self::RippleKv => Allocation::Ripple,
            Self::PyramidKv => Allocation::Pyramid,
            _ => Allocation::Uniform,
        }
    }
}

impl std::fmt::Display for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
