//! The flags for a model and its cache. Names, defaults and variables are llama-cli's.

use std::path::PathBuf;

use anyhow::Result;
use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use ripple_llama::{
    Allocation, Attention, Budget, BudgetOf, CacheType, Drafting, Method, Prefill, Settings,
    internal::Workload,
};

/// The flags of a command that runs a model within a budget.
#[derive(Args)]
pub struct SessionArgs {
    #[command(flatten)]
    pub model: ModelArgs,
    #[command(flatten)]
    pub budget: BudgetArgs,
}

impl SessionArgs {
    pub fn settings(&self) -> Settings {
        let BudgetArgs { budget, method, stock, spec_type, cache } = &self.budget;
        let mut settings = cache.settings(&self.model, BudgetOf::Context);
        (settings.budget, settings.method, settings.stock) = (*budget, *method, *stock);
        settings.drafting = *spec_type;
        settings
    }

    /// That of so many `sessions` at one time.
    pub fn workload(&self, sessions: usize) -> Workload<'_> {
        Workload {
            settings: self.settings(),
            sessions,
            profile: self.budget.cache.profile.as_deref(),
        }
    }
}

/// Which model, and where it runs.
#[derive(Args)]
#[command(next_help_heading = "Model")]
pub struct ModelArgs {
    /// A GGUF file, or ollama:NAME[:TAG] [default: the only one in this folder, else the one profiled last]
    #[arg(value_name = "MODEL")]
    pub path: Option<PathBuf>,
    /// The same, as in llama-cli
    #[arg(short, long, env = "LLAMA_ARG_MODEL", value_name = "FILE")]
    pub model: Option<PathBuf>,
    /// (-hf) A model on the Hugging Face hub; the quantization defaults to Q4_K_M
    #[arg(long, env = "LLAMA_ARG_HF_REPO", value_name = "USER/REPO[:QUANT]")]
    pub hf_repo: Option<String>,
    /// (-hff) Its file, in place of a quantization
    #[arg(long, env = "LLAMA_ARG_HF_FILE", value_name = "FILE", requires = "hf_repo")]
    pub hf_file: Option<String>,
    /// Use what has been downloaded, and never the network
    #[arg(long, env = "LLAMA_ARG_OFFLINE", value_parser = clap::builder::FalseyValueParser::new())]
    pub offline: bool,
    /// CPU threads [default: one for each core]
    #[arg(short, long, env = "LLAMA_ARG_THREADS", value_name = "N", allow_negative_numbers = true)]
    threads: Option<i64>,
    /// (-ngl) Layers on GPUs and workers: a number, all, or auto for as many as fit
    #[arg(long, alias = "n-gpu-layers", env = "LLAMA_ARG_N_GPU_LAYERS", value_name = "N")]
    #[arg(value_parser = gpu_layers, allow_negative_numbers = true, default_value = "auto")]
    pub gpu_layers: GpuLayers,
    /// (-fitt) The memory that auto leaves free on each device
    #[arg(long, env = "LLAMA_ARG_FIT_TARGET", value_name = "MIB", default_value_t = 1024)]
    pub fit_target: u32,
    /// Workers to spread the layers over
    #[arg(long, env = "LLAMA_ARG_RPC", value_name = "HOST:PORT,...", value_delimiter = ',')]
    pub rpc: Vec<String>,
    /// Make no faster copy of the weights for this CPU, which saves memory
    #[arg(long)]
    pub no_repack: bool,
    /// What computes attention
    #[arg(long, value_enum, default_value_t)]
    attention: Attention,
    /// (-nkvo) Keep no cache on GPUs, whatever --attention says
    #[arg(long = "no-kv-offload", env = "LLAMA_ARG_KV_OFFLOAD", action = clap::ArgAction::SetFalse)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    kv_offload: bool,
}

/// `None` for as many as fit.
#[derive(Clone, Copy)]
pub struct GpuLayers(pub Option<usize>);

fn gpu_layers(text: &str) -> Result<GpuLayers, &'static str> {
    Ok(GpuLayers(match text {
        "auto" | "-1" => None,
        "all" | "-2" => Some(usize::MAX),
        _ => Some(text.parse().map_err(|_| "give a number of layers, all or auto")?),
    }))
}

/// llama-cli takes 0 or less to mean "as it comes".
fn positive(number: Option<i64>) -> Option<usize> {
    number.filter(|&number| number > 0).map(|number| number as usize)
}

impl ModelArgs {
    pub fn attention(&self) -> Attention {
        if self.kv_offload { self.attention } else { Attention::Kernel }
    }

    pub fn threads(&self) -> Option<usize> {
        positive(self.threads)
    }
}

/// How much is kept, and by which method.
#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub struct BudgetArgs {
    /// What is kept: a share (0.1 or 10%), rows per layer (2048) or bytes (512MiB)
    #[arg(long, default_value = "0.1", allow_hyphen_values = true)]
    pub budget: Budget,
    /// How rows are chosen; all but auto are as published
    #[arg(long, value_enum, default_value_t)]
    pub method: Method,
    /// Use llama.cpp's own cache and attention
    #[arg(long)]
    pub stock: bool,
    /// How the next tokens are guessed from the text, to be checked in one batch
    #[arg(long, value_enum, value_name = "TYPE", default_value_t)]
    spec_type: Drafting,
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
    /// (-ub) Tokens read at a time, and between evictions
    #[arg(long, env = "LLAMA_ARG_UBATCH", value_name = "N", default_value_t = 512)]
    ubatch_size: usize,
    /// (-ctk) The type of cached keys [default: f16; with recall, q8_0 once the cache is full]
    #[arg(long, env = "LLAMA_ARG_CACHE_TYPE_K", value_name = "TYPE", value_enum)]
    cache_type_k: Option<CacheType>,
    /// (-ctv) The type of cached values [default: f16; with recall, q8_0 once the cache is full]
    #[arg(long, env = "LLAMA_ARG_CACHE_TYPE_V", value_name = "TYPE", value_enum)]
    cache_type_v: Option<CacheType>,
}

impl CacheArgs {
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
            "ubatch-size": self.ubatch_size.min(self.batch_size),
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
        settings.chunk = self.ubatch_size.min(self.batch_size);
        let types = [self.cache_type_k, self.cache_type_v];
        [settings.key_type, settings.value_type] = types.map(Option::unwrap_or_default);
        settings.pack = types == [None; 2];
        (settings.threads, settings.attention) = (model.threads(), model.attention());
        settings.host_budget = self.host_budget.map(|mib| (mib as usize) << 20);
        settings
    }
}
