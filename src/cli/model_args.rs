//! The flags that name a model and say where it runs. Names, defaults and variables are llama-cli's.

use std::path::PathBuf;

use clap::{Args, builder::FalseyValueParser};
use ripple_llama::{Attention, LoadMode, ModelOptions};

use super::change_args::ChangeArgs;

/// llama.cpp's patterns for the tensors of experts, and for those of a dense feed-forward network.
const EXPERTS: &str = r"\.ffn_(up|down|gate|gate_up)_(ch|)exps";
const DENSE: &str = r"\.ffn_(up|down|gate)\.";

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
    #[arg(long, env = "LLAMA_ARG_OFFLINE", value_parser = FalseyValueParser::new())]
    pub offline: bool,
    /// CPU threads [default: one for each core]
    #[arg(short, long, env = "LLAMA_ARG_THREADS", value_name = "N", allow_negative_numbers = true)]
    threads: Option<i64>,
    /// (-tb) Those for reading a prompt [default: the same]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    threads_batch: Option<i64>,
    /// (-lm) How the file is read
    #[arg(long, env = "LLAMA_ARG_LOAD_MODE", value_name = "MODE", value_enum, default_value_t)]
    load_mode: LoadMode,
    /// Read the file into memory, and do not map it
    #[arg(long, conflicts_with = "load_mode")]
    no_mmap: bool,
    /// Keep the weights from being swapped out
    #[arg(long, conflicts_with = "load_mode")]
    mlock: bool,
    /// (-nr) Make no faster copy of the weights for this CPU, which saves memory
    #[arg(long)]
    no_repack: bool,
    /// What computes attention
    #[arg(long, value_enum, default_value_t)]
    attention: Attention,
    #[command(flatten)]
    pub offload: OffloadArgs,
    #[command(flatten)]
    changes: ChangeArgs,
}

#[derive(Args)]
#[command(next_help_heading = "GPUs and workers")]
pub struct OffloadArgs {
    /// (-ngl) Layers on GPUs and workers: a number, all, or auto for as many as fit
    #[arg(long, alias = "n-gpu-layers", env = "LLAMA_ARG_N_GPU_LAYERS", value_name = "N")]
    #[arg(value_parser = gpu_layers, allow_negative_numbers = true, default_value = "auto")]
    pub gpu_layers: GpuLayers,
    /// (-fitt) The memory that auto leaves free on each device
    #[arg(long, env = "LLAMA_ARG_FIT_TARGET", value_name = "MIB", default_value_t = 1024)]
    pub fit_target: u32,
    /// Workers to spread the layers over
    #[arg(long, env = "LLAMA_ARG_RPC", value_name = "HOST:PORT,...", value_delimiter = ',')]
    rpc: Vec<String>,
    /// (-dev) The devices to use, such as CUDA0,RPC1, or none [default: all]
    #[arg(long, env = "LLAMA_ARG_DEVICE", value_name = "NAME,...")]
    pub device: Option<String>,
    /// (-sm) Whether the layers are spread over them, or all go to -mg; row is taken as layer
    #[arg(long, env = "LLAMA_ARG_SPLIT_MODE", value_name = "MODE")]
    #[arg(value_parser = ["layer", "none", "row"], default_value = "layer")]
    pub split_mode: String,
    /// (-mg) The device for -sm none
    #[arg(long, env = "LLAMA_ARG_MAIN_GPU", value_name = "INDEX", default_value_t = 0)]
    main_gpu: usize,
    /// (-ts) Each device's share of the layers, such as 3,1 [default: by their free memory]
    #[arg(long, env = "LLAMA_ARG_TENSOR_SPLIT", value_name = "N,...", value_parser = shares)]
    tensor_split: Option<Shares>,
    /// (-ot) Put the tensors whose names match a regular expression on a device, or on the CPU
    #[arg(long, env = "LLAMA_ARG_OVERRIDE_TENSOR", value_name = "PATTERN=DEVICE,...")]
    #[arg(value_delimiter = ',', value_parser = tensor_override)]
    override_tensor: Vec<(String, String)>,
    /// (-cmoe) Keep all experts on the CPU
    #[arg(long, env = "LLAMA_ARG_CPU_MOE", value_parser = FalseyValueParser::new())]
    cpu_moe: bool,
    /// (-ncmoe) Keep the experts of the first N layers on the CPU
    #[arg(long, env = "LLAMA_ARG_N_CPU_MOE", value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u16).range(..1000))]
    n_cpu_moe: u16,
    /// (-ncffn) The same for a model without experts: its feed-forward weights
    #[arg(long, env = "LLAMA_ARG_N_CPU_FFN", value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u16).range(..1000))]
    n_cpu_ffn: u16,
    /// (-nkvo) Keep no cache on GPUs, whatever --attention says
    #[arg(long = "no-kv-offload", env = "LLAMA_ARG_KV_OFFLOAD", action = clap::ArgAction::SetFalse)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    kv_offload: bool,
}

/// `None` for as many as fit.
#[derive(Clone, Copy)]
pub struct GpuLayers(pub Option<usize>);

pub fn gpu_layers(text: &str) -> Result<GpuLayers, &'static str> {
    Ok(GpuLayers(match text {
        "auto" | "-1" => None,
        "all" | "-2" => Some(usize::MAX),
        _ => Some(text.parse().map_err(|_| "give a number of layers, all or auto")?),
    }))
}

#[derive(Clone)]
struct Shares(Vec<f32>);

fn shares(text: &str) -> Result<Shares, &'static str> {
    let shares: Result<_, _> = text.split([',', '/']).map(|share| share.trim().parse()).collect();
    shares.map(Shares).map_err(|_| "give a number for each device, as in 3,1")
}

fn tensor_override(text: &str) -> Result<(String, String), &'static str> {
    let (pattern, device) = text.rsplit_once('=').ok_or("give PATTERN=DEVICE, as in exps=CPU")?;
    Ok((pattern.into(), device.into()))
}

/// llama-cli takes 0 or less to mean "as it comes".
pub fn positive(number: Option<i64>) -> Option<usize> {
    number.filter(|&number| number > 0).map(|number| number as usize)
}

impl ModelArgs {
    pub fn attention(&self) -> Attention {
        if self.offload.kv_offload { self.attention } else { Attention::Kernel }
    }

    pub fn threads(&self) -> Option<usize> {
        positive(self.threads)
    }

    pub fn batch_threads(&self) -> Option<usize> {
        positive(self.threads_batch)
    }

    pub fn options(&self) -> ModelOptions {
        let mut options = ModelOptions::default();
        options.no_repack = self.no_repack;
        options.load_mode = match (self.no_mmap, self.mlock) {
            (false, false) => self.load_mode,
            (true, false) => LoadMode::None,
            (false, true) => LoadMode::MmapMlock,
            (true, true) => LoadMode::Mlock,
        };
        self.offload.apply(&mut options);
        self.changes.apply(&mut options);
        options
    }
}

impl OffloadArgs {
    fn apply(&self, options: &mut ModelOptions) {
        (options.gpu_layers, options.workers) = (self.gpu_layers.0, self.rpc.clone());
        let names =
            |list: &str| list.split(',').filter(|&name| name != "none").map(Into::into).collect();
        options.devices = self.device.as_deref().map(names);
        options.main_gpu = (self.split_mode == "none").then_some(self.main_gpu);
        options.tensor_split = self.tensor_split.clone().map_or_else(Vec::new, |shares| shares.0);
        let of_first = |layers: u16, tensors: &str| {
            let numbers = Vec::from_iter((0..layers).map(|layer| layer.to_string())).join("|");
            (layers > 0).then(|| format!(r"blk\.({numbers}){tensors}"))
        };
        let on_cpu = [
            self.cpu_moe.then(|| EXPERTS.into()),
            of_first(self.n_cpu_moe, EXPERTS),
            of_first(self.n_cpu_ffn, DENSE),
        ];
        let on_cpu = on_cpu.into_iter().flatten().map(|pattern| (pattern, "CPU".into()));
        options.tensor_overrides = self.override_tensor.iter().cloned().chain(on_cpu).collect();
    }
}
