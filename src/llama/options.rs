//! How a model is to be loaded.

use std::path::PathBuf;

use super::scaling::RopeScaling;

/// Where a model's weights go, and what is changed in it. The names are those of llama.cpp's flags.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelOptions {
    /// How many layers go to GPUs and workers; all of them by default.
    pub gpu_layers: Option<usize>,
    /// The workers to spread the layers over, as `host:port`.
    pub workers: Vec<String>,
    /// The devices to use, such as `CUDA0` or `RPC1`; all workers and GPUs by default.
    pub devices: Option<Vec<String>>,
    /// The index of the only one of those to use.
    pub main_gpu: Option<usize>,
    /// Each device's share of the layers; by default it follows their free memory.
    pub tensor_split: Vec<f32>,
    /// Regular expressions for the names of tensors, each with the device that gets them, or `CPU`.
    /// The first that matches counts.
    pub tensor_overrides: Vec<(String, String)>,
    /// How the file is read.
    pub load_mode: LoadMode,
    /// Use the weights as they are in the file, and make no faster copy of them for this CPU.
    pub no_repack: bool,
    /// Values to use in place of the file's metadata, as `KEY=TYPE:VALUE`. The types are `int`, `float`,
    /// `bool` and `str`.
    pub kv_overrides: Vec<String>,
    /// LoRA adapters in GGUF files, each with its scale.
    pub loras: Vec<(PathBuf, f32)>,
    /// Changes to how positions are encoded.
    pub rope: RopeScaling,
    /// Whether to load the model's MTP head, which [guesses](crate::Drafting) at an answer's next tokens.
    /// By default that is done for Qwen3.5 and DeepSeek's architectures.
    pub mtp: Option<bool>,
    /// The GGUF file of the projector with which it sees pictures. That is loaded for the first one.
    pub mmproj: Option<PathBuf>,
    /// Keep the projector on the CPU.
    pub no_mmproj_offload: bool,
    /// The fewest tokens for a picture, where that depends on its size.
    pub image_min_tokens: Option<usize>,
    /// The most.
    pub image_max_tokens: Option<usize>,
}

/// How a model's file is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum LoadMode {
    /// Mapped, unless a device cannot use that
    #[default]
    Auto,
    /// Read into memory
    None,
    /// Mapped
    Mmap,
    /// Read into memory, and kept from being swapped out
    Mlock,
    /// Mapped, and kept in memory
    #[cfg_attr(feature = "cli", value(name = "mmap+mlock"))]
    MmapMlock,
    /// Read past the page cache
    Dio,
}
