//! The flags for a model's cache. Names, defaults and variables are llama-cli's.

use std::path::PathBuf;

use anyhow::Result;
use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use ripple_llama::{
    Allocation, Budget, BudgetOf, CacheType, Method, Model, ModelOptions, Prefill, Settings,
    internal::Workload,
};

use super::{
    companion_args::{DraftArgs, PictureArgs},
    memory::{self, Defaults, Load},
    model_args::{ModelArgs, positive},
    setup,
};

/// The requests that a server answers at once, unless it is told.
const PARALLEL: usize = 4;
const CHUNK: usize = 512;

/// The flags of a command that runs a model within a budget.
#[derive(Args)]
pub struct SessionArgs {
    #[command(flatten)]
    pub model: ModelArgs,
    #[command(flatten)]
    pub budget: BudgetArgs,
    #[command(flatten)]
    drafts: DraftArgs,
}

impl SessionArgs {
    pub fn settings(&self) -> Settings {
        let BudgetArgs { budget, method, stock, cache } = &self.budget;
        let mut settings = cache.settings(&self.model, BudgetOf::Context);
        settings.budget = budget.unwrap_or(settings.budget);
        (settings.method, settings.stock) = (*method, *stock);
        self.drafts.apply(&mut settings);
        settings
    }

    fn may_be_stock(&self) -> bool {
        let BudgetArgs { budget, method, cache, .. } = &self.budget;
        let shapes_one = cache.alloc.is_some() || cache.ratio.is_some() || cache.profile.is_some();
        budget.is_none() && *method == Method::Auto && cache.recall.is_none() && !shapes_one
    }

    /// That of so many `sessions` at one time. It loads the draft model.
    pub fn workload(&self, sessions: usize) -> Result<Workload<'_>> {
        let mut settings = self.settings();
        settings.draft_model = self.drafts.model(&self.model)?;
        let profile = self.budget.cache.profile.as_deref();
        Ok(Workload { settings, may_be_stock: self.may_be_stock(), sessions, profile })
    }

    pub fn model_options(&self) -> ModelOptions {
        let mut options = self.model.options();
        options.mtp = self.drafts.mtp(self.budget.stock);
        options
    }
}

/// The flags of a command that serves people, or says what that would take.
#[derive(Args)]
pub struct ServiceArgs {
    #[command(flatten)]
    pub session: SessionArgs,
    /// A ceiling for the whole process, such as 6GiB; -np, -ub, --budget and -c follow from it [default: what is free]
    #[arg(long, value_name = "SIZE", value_parser = memory::size, help_heading = "Cache")]
    pub memory: Option<usize>,
    #[command(flatten)]
    pictures: PictureArgs,
}

impl ServiceArgs {
    /// The model, and what is asked of it by so many `sessions`, or else by a server's usual number.
    /// A model that cannot have a budget gets llama.cpp's own cache, unless one was asked for.
    pub fn load(&self, sessions: Option<usize>) -> Result<(Model, Load)> {
        let (args, sessions) = (&self.session, sessions.unwrap_or(PARALLEL));
        let (path, mut options) =
            (setup::locate(&args.model, self.pictures.is_auto())?, args.model_options());
        self.pictures.apply(&path, &mut options);
        let workload = args.workload(sessions)?;
        let model = setup::load(&args.model, &path, &options, &workload)?;
        let mut settings = workload.settings;
        settings.stock |= workload.may_be_stock && model.obstacle().is_some();
        Ok((model, Load { settings, sessions }))
    }

    /// The same, with its defaults lowered to fit the memory.
    pub fn load_to_fit(&self, sessions: Option<usize>) -> Result<(Model, Load)> {
        let ((model, mut load), args) = (self.load(sessions)?, &self.session.budget);
        // A picture may have to fit in one.
        let chunk = args.cache.ubatch_size.is_none() && !model.has_projector();
        load.fit(
            &model,
            self.memory,
            Defaults { sessions: sessions.is_none(), chunk, budget: args.budget.is_none() },
        )?;
        Ok((model, load))
    }
}

/// How much is kept, and by which method.
#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub struct BudgetArgs {
    /// What is kept: a share (0.1 or 10%), rows per layer (2048) or bytes (512MiB) [default: 0.1]
    #[arg(long, allow_hyphen_values = true)]
    budget: Option<Budget>,
    /// How rows are chosen; all but auto are as published
    #[arg(long, value_enum, default_value_t)]
    pub method: Method,
    /// Use llama.cpp's own cache and attention
    #[arg(long)]
    pub stock: bool,
    #[command(flatten)]
    pub cache: CacheArgs,
}

/// The rest of what shapes the cache.
#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub struct CacheArgs {
    /// What a share is of [default: context; in eval needle, kl and longbench, prompt]
    #[arg(long, value_enum, value_name = "WHOLE")]
    budget_of: Option<BudgetOf>,
    /// The profile [default: beside the model, else inside it, else in the cache folder]
    #[arg(long, value_name = "FILE")]
    pub profile: Option<PathBuf>,
    /// How the budget is divided among layers [default: the method's]
    #[arg(long, value_enum)]
    alloc: Option<Allocation>,
    /// The paper's r: the most sensitive layer's rows over the least's [default: 1.5]
    #[arg(long, value_name = "R")]
    ratio: Option<f64>,
    /// When a long prompt is evicted [default: streamed for auto, else exact]
    #[arg(long, value_enum)]
    prefill: Option<Prefill>,
    /// Keep evicted rows on disk, for later questions [default: on for auto]
    #[arg(long, value_parser = PossibleValuesParser::new(["on", "off"]).map(|value| value == "on"))]
    recall: Option<bool>,
    /// Where they are kept [default: your cache folder]
    #[arg(long, value_name = "DIR")]
    spill_dir: Option<PathBuf>,
    /// The disk space there for what has been read, which later runs reuse; 0 keeps nothing [default: 16384 in run, chat and serve]
    #[arg(long, value_name = "MIB")]
    pub cache_disk: Option<u32>,
    /// The host's memory for rows that outgrow a GPU; with more, the CPU attends [default: half of it]
    #[arg(long, value_name = "MIB")]
    host_budget: Option<u32>,
    /// The most tokens in a text or chat [default: as many as the model was trained on]
    #[arg(short, long, env = "LLAMA_ARG_CTX_SIZE", value_name = "N")]
    ctx_size: Option<u32>,
    /// The most tokens in a batch; it only matters below -ub
    #[arg(short, long, env = "LLAMA_ARG_BATCH", value_name = "N", default_value_t = 2048)]
    batch_size: usize,
    /// (-ub) Tokens read at a time, and between evictions [default: 512]
    #[arg(long, env = "LLAMA_ARG_UBATCH", value_name = "N")]
    ubatch_size: Option<usize>,
    /// (-ctk) The type of cached keys [default: f16; with recall, q8_0 once the cache is full]
    #[arg(long, env = "LLAMA_ARG_CACHE_TYPE_K", value_name = "TYPE", value_enum)]
    cache_type_k: Option<CacheType>,
    /// (-ctv) The type of cached values [default: f16; with recall, q8_0 once the cache is full]
    #[arg(long, env = "LLAMA_ARG_CACHE_TYPE_V", value_name = "TYPE", value_enum)]
    cache_type_v: Option<CacheType>,
}

impl CacheArgs {
    fn chunk(&self) -> usize {
        self.ubatch_size.unwrap_or(CHUNK).min(self.batch_size)
    }

    /// The flags that change what a model answers.
    pub fn describe(&self) -> serde_json::Value {
        fn name(value: Option<impl clap::ValueEnum>) -> Option<String> {
            Some(value?.to_possible_value()?.get_name().into())
        }
        let types = [self.cache_type_k, self.cache_type_v].map(Option::unwrap_or_default);
        serde_json::json!({
            "budget-of": name(self.budget_of),
            "alloc": name(self.alloc),
            "ratio": self.ratio,
            "prefill": name(self.prefill),
            "recall": self.recall,
            "ctx-size": self.ctx_size,
            "ubatch-size": self.chunk(),
            "cache-types": types,
        })
    }

    /// With the default budget and method.
    pub fn settings(&self, model: &ModelArgs, budget_of: BudgetOf) -> Settings {
        let mut settings = Settings::default();
        settings.budget_of = self.budget_of.unwrap_or(budget_of);
        settings.allocation = self.alloc;
        settings.ratio = self.ratio;
        settings.prefill = self.prefill;
        settings.recall = self.recall;
        settings.spill_dir.clone_from(&self.spill_dir);
        settings.cache_disk = self.cache_disk.map_or(0, |mib| u64::from(mib) << 20);
        settings.context = positive(self.ctx_size.map(i64::from));
        settings.chunk = self.chunk();
        let types = [self.cache_type_k, self.cache_type_v];
        [settings.key_type, settings.value_type] = types.map(Option::unwrap_or_default);
        settings.pack = types == [None; 2];
        (settings.threads, settings.attention) = (model.threads(), model.attention());
        settings.batch_threads = model.batch_threads();
        settings.host_budget = self.host_budget.map(|mib| (mib as usize) << 20);
        settings
    }
}
