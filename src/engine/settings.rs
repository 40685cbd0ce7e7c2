//! How a session is to run.

use std::path::PathBuf;

use crate::{
    cache::{format::CacheType, options::Attention},
    files,
    llama::model::Model,
    os,
    policy::{
        allocation::{Allocation, PAPER_RATIO},
        budget::{Budget, BudgetOf},
        method::Method,
    },
};

/// When a long prompt is evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Prefill {
    /// After every chunk, and later chunks see only what is left
    Bounded,
    /// Once, when all of it has been read, as in papers
    Exact,
    /// After every chunk, and later chunks still see all, from disk; bounded without recall
    Streamed,
    /// The same, but far into a long text a sample stands for the distant rows
    Sparse,
}

/// How an answer's next tokens are guessed, to be checked in one batch. Each is still sampled as it would
/// be without. Recurrent layers can take back 3 guesses, and in some architectures none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Drafting {
    /// As many as pay, from the text, the MTP head or a draft model
    #[default]
    Auto,
    /// No guesses
    None,
    /// llama.cpp's: up to 48 after a match of 12; also with --stock
    NgramSimple,
    /// Always the MTP head's; also with --stock
    DraftMtp,
    /// Always the draft model's; also with --stock
    DraftSimple,
}

/// How a [`Session`](crate::Session) is to run. Start from [`Settings::default`]; a field that is
/// `None` follows the method, the model or the machine.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// How much is kept; a tenth by default.
    pub budget: Budget,
    /// What that is a share of.
    pub budget_of: BudgetOf,
    /// How rows are chosen.
    pub method: Method,
    /// How the budget is divided among layers.
    pub allocation: Option<Allocation>,
    /// The paper's r, for [`Allocation::Ripple`] and [`Allocation::Local`].
    pub ratio: Option<f64>,
    /// When a long prompt is evicted.
    pub prefill: Option<Prefill>,
    /// Whether evicted rows wait on disk. Only [`Method::Auto`] can recall them.
    pub recall: Option<bool>,
    /// Where they wait; the user's cache folder by default.
    pub spill_dir: Option<PathBuf>,
    /// The bytes that the lasting cache may take there. It keeps what has been read for later sessions
    /// and other processes. With 0, the default, there is none.
    pub cache_disk: u64,
    /// The bytes of the host's memory that this process may give to rows that have outgrown a GPU; by
    /// default half of it. A text that needs more is attended to by the CPU.
    pub host_budget: Option<usize>,
    /// What computes attention.
    pub attention: Attention,
    /// Use llama.cpp's own cache and attention, and no budget.
    pub stock: bool,
    /// The most tokens in the sequence; by default, as many as the model was trained on. With
    /// recall it can be more, and a longer text is then folded.
    pub context: Option<usize>,
    /// The tokens that are read at a time: llama.cpp's micro-batch.
    pub chunk: usize,
    /// CPU threads.
    pub threads: Option<usize>,
    /// Those for a batch of several tokens, as when a prompt is read; the same by default.
    pub batch_threads: Option<usize>,
    /// The type of the cached keys.
    pub key_type: CacheType,
    /// The type of the cached values.
    pub value_type: CacheType,
    /// Whether, with recall, an f16 cache becomes q8_0 once it is full, so that more rows fit. Keys
    /// that this would spoil stay f16.
    pub pack: bool,
    /// How the next tokens are guessed.
    pub drafting: Drafting,
    /// The most guesses in one batch.
    pub draft_max: Option<usize>,
    /// A smaller model with the same tokens, which guesses in place of an MTP head.
    pub draft_model: Option<Model>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            budget: Budget::Share(0.1),
            budget_of: BudgetOf::Context,
            method: Method::Auto,
            allocation: None,
            ratio: None,
            prefill: None,
            recall: None,
            spill_dir: None,
            cache_disk: 0,
            host_budget: None,
            attention: Attention::Auto,
            stock: false,
            context: None,
            chunk: 512,
            threads: None,
            batch_threads: None,
            key_type: CacheType::F16,
            value_type: CacheType::F16,
            pack: true,
            drafting: Drafting::Auto,
            draft_max: None,
            draft_model: None,
        }
    }
}

impl Settings {
    /// Whether a session with these settings needs the model's profile to divide its budget. Without
    /// one, `auto` gives all layers the same, and a method, allocation or ratio that was chosen fails.
    pub fn needs_profile(&self) -> bool {
        self.evicts() && self.allocation().needs_profile()
    }

    /// Whether it would fail without one.
    #[doc(hidden)]
    pub fn requires_profile(&self) -> bool {
        let is_chosen =
            self.method != Method::Auto || self.allocation.is_some() || self.ratio.is_some();
        is_chosen && self.needs_profile()
    }

    /// The same settings, but for needing no profile.
    #[doc(hidden)]
    pub fn with_even_budgets(&self) -> Self {
        Self { allocation: Some(Allocation::Uniform), ratio: None, ..self.clone() }
    }

    /// The folder of the spill files, and of the lasting cache.
    #[doc(hidden)]
    pub fn folder(&self) -> PathBuf {
        self.spill_dir.clone().or_else(files::cache_folder).unwrap_or_else(os::scratch_folder)
    }

    /// Those for a text of `tokens` that nothing is evicted from, but that gather what the scorer needs.
    pub(crate) fn for_experiments(&self, tokens: usize) -> Self {
        Self {
            budget: Budget::Rows(tokens - 1),
            prefill: Some(Prefill::Exact),
            recall: Some(false),
            stock: false,
            context: Some(tokens),
            cache_disk: 0,
            drafting: Drafting::None,
            ..self.with_even_budgets()
        }
    }

    pub(crate) fn evicts(&self) -> bool {
        let keeps_all = self.budget == Budget::Share(1.0);
        !self.stock && self.method != Method::Full && !keeps_all
    }

    /// Giving a ratio asks for the curve that has one. Recall gets that curve too: the tuned one is
    /// steeper, and leaves layers too few rows to stand in for their tails.
    pub(crate) fn allocation(&self) -> Allocation {
        let recalls = self.method == Method::Auto && self.recall != Some(false);
        let is_papers = recalls || self.ratio.is_some();
        self.allocation.unwrap_or(if is_papers {
            Allocation::Ripple
        } else {
            self.method.allocation()
        })
    }

    pub(crate) fn ratio(&self) -> f64 {
        self.ratio.unwrap_or(PAPER_RATIO)
    }

    /// The threads to use: one for each physical core that this process may run on.
    #[doc(hidden)]
    pub fn thread_count(&self) -> usize {
        let allowed = || std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.unwrap_or_else(|| allowed().min(num_cpus::get_physical()))
    }
}
