//! The flags for what runs beside a model: its guesser, and its projector. Names are llama-cli's.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use ripple_llama::{Drafting, Model, ModelOptions, Settings, internal};

use super::model_args::{GpuLayers, ModelArgs, gpu_layers};

#[derive(Args)]
#[command(next_help_heading = "Drafts")]
pub struct DraftArgs {
    /// How the next tokens are guessed, to be checked in one batch
    #[arg(long, value_enum, value_name = "TYPE", default_value_t)]
    spec_type: Drafting,
    /// The most guesses in one batch [default: 7, or 3 with draft-mtp and draft-simple]
    #[arg(long, value_name = "N", aliases = ["draft", "draft-max", "draft-n"])]
    spec_draft_n_max: Option<usize>,
    /// (-md) A smaller model with the same tokens, to make the guesses
    #[arg(long, value_name = "FILE", alias = "spec-draft-model")]
    model_draft: Option<PathBuf>,
    /// (-ngld) Its layers on GPUs and workers
    #[arg(long, value_name = "N", aliases = ["n-gpu-layers-draft", "spec-draft-ngl"])]
    #[arg(value_parser = gpu_layers, allow_negative_numbers = true, default_value = "all")]
    gpu_layers_draft: GpuLayers,
}

impl DraftArgs {
    pub fn apply(&self, settings: &mut Settings) {
        (settings.drafting, settings.draft_max) = (self.spec_type, self.spec_draft_n_max);
    }

    /// The draft model, on the devices of the one that `args` name.
    pub fn model(&self, args: &ModelArgs) -> Result<Option<Model>> {
        let (theirs, mut options) = (args.options(), ModelOptions::default());
        (options.gpu_layers, options.mtp) = (self.gpu_layers_draft.0, Some(false));
        (options.workers, options.devices, options.main_gpu) =
            (theirs.workers, theirs.devices, theirs.main_gpu);
        let load = |path| Model::load(path, &options).context("cannot use the model of -md");
        self.model_draft.as_ref().map(load).transpose()
    }

    /// Whether a model's MTP head is to be loaded, unless that depends on the model.
    pub fn mtp(&self, is_stock: bool) -> Option<bool> {
        match self.spec_type {
            Drafting::DraftMtp => Some(true),
            Drafting::Auto if !is_stock && self.model_draft.is_none() => None,
            _ => Some(false),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Pictures")]
pub struct PictureArgs {
    /// (-mm) The model's projector for pictures [default: the one beside it, or on the hub with -hf]
    #[arg(long, env = "LLAMA_ARG_MMPROJ", value_name = "FILE")]
    mmproj: Option<PathBuf>,
    /// Use no projector, and download none
    #[arg(long, alias = "no-mmproj-auto", conflicts_with = "mmproj")]
    no_mmproj: bool,
    /// Keep the projector on the CPU
    #[arg(long)]
    no_mmproj_offload: bool,
    /// The fewest tokens for a picture, where that depends on its size [default: the model's]
    #[arg(long, env = "LLAMA_ARG_IMAGE_MIN_TOKENS", value_name = "N")]
    image_min_tokens: Option<usize>,
    /// The most [default: the model's]
    #[arg(long, env = "LLAMA_ARG_IMAGE_MAX_TOKENS", value_name = "N")]
    image_max_tokens: Option<usize>,
}

impl PictureArgs {
    /// Whether a projector is to be looked for.
    pub fn is_auto(&self) -> bool {
        self.mmproj.is_none() && !self.no_mmproj
    }

    /// For the model at `path`.
    pub fn apply(&self, path: &Path, options: &mut ModelOptions) {
        options.mmproj =
            if self.is_auto() { internal::projector_beside(path) } else { self.mmproj.clone() };
        options.no_mmproj_offload = self.no_mmproj_offload;
        (options.image_min_tokens, options.image_max_tokens) =
            (self.image_min_tokens, self.image_max_tokens);
    }
}
