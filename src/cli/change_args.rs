//! The flags that change what a model computes. Names and variables are llama-cli's.

use std::path::PathBuf;

use clap::Args;
use ripple_llama::{ModelOptions, ScalingKind};

#[derive(Args)]
#[command(next_help_heading = "Changes to the model")]
pub struct ChangeArgs {
    /// LoRA adapters, as GGUF files
    #[arg(long, value_name = "FILE,...", value_delimiter = ',')]
    lora: Vec<PathBuf>,
    /// The same, each with a scale
    #[arg(long, value_name = "FILE:SCALE,...", value_delimiter = ',', value_parser = scaled)]
    lora_scaled: Vec<(PathBuf, f32)>,
    /// Replace metadata; TYPE is int, float, bool or str
    #[arg(long, value_name = "KEY=TYPE:VALUE,...", value_delimiter = ',')]
    override_kv: Vec<String>,
    /// How positions are stretched [default: the model's way, else linear]
    #[arg(long, env = "LLAMA_ARG_ROPE_SCALING_TYPE", value_name = "TYPE", value_enum)]
    rope_scaling: Option<ScalingKind>,
    /// Stretch the context to N times its length
    #[arg(
        long,
        env = "LLAMA_ARG_ROPE_SCALE",
        value_name = "N",
        overrides_with = "rope_freq_scale"
    )]
    rope_scale: Option<f32>,
    /// The same, as 1/N
    #[arg(long, env = "LLAMA_ARG_ROPE_FREQ_SCALE", value_name = "N")]
    rope_freq_scale: Option<f32>,
    /// The base of RoPE's frequencies [default: the model's]
    #[arg(long, env = "LLAMA_ARG_ROPE_FREQ_BASE", value_name = "N")]
    rope_freq_base: Option<f32>,
    /// The context that YaRN stretches [default: the model's]
    #[arg(long, env = "LLAMA_ARG_YARN_ORIG_CTX", value_name = "N")]
    yarn_orig_ctx: Option<u32>,
    /// YaRN's share of extrapolation
    #[arg(
        long,
        env = "LLAMA_ARG_YARN_EXT_FACTOR",
        value_name = "N",
        allow_negative_numbers = true
    )]
    yarn_ext_factor: Option<f32>,
    /// YaRN's scale of attention
    #[arg(
        long,
        env = "LLAMA_ARG_YARN_ATTN_FACTOR",
        value_name = "N",
        allow_negative_numbers = true
    )]
    yarn_attn_factor: Option<f32>,
    /// The turns above which YaRN leaves a frequency as it is
    #[arg(long, env = "LLAMA_ARG_YARN_BETA_FAST", value_name = "N", allow_negative_numbers = true)]
    yarn_beta_fast: Option<f32>,
    /// The turns below which it stretches one in full
    #[arg(long, env = "LLAMA_ARG_YARN_BETA_SLOW", value_name = "N", allow_negative_numbers = true)]
    yarn_beta_slow: Option<f32>,
}

fn scaled(text: &str) -> Result<(PathBuf, f32), &'static str> {
    let parts = text.rsplit_once(':');
    let parsed = parts.and_then(|(path, scale)| Some((path.into(), scale.parse().ok()?)));
    parsed.ok_or("give FILE:SCALE, as in style.gguf:0.5")
}

impl ChangeArgs {
    pub fn apply(&self, options: &mut ModelOptions) {
        let whole = self.lora.iter().map(|path| (path.clone(), 1.0));
        options.loras = whole.chain(self.lora_scaled.iter().cloned()).collect();
        options.kv_overrides.clone_from(&self.override_kv);
        // llama-cli has a number that means "the model's" for each.
        let unless = |number: Option<f32>, unset: f32| number.filter(|&number| number != unset);
        let rope = &mut options.rope;
        rope.kind = self.rope_scaling;
        rope.freq_scale = self.rope_scale.map(f32::recip).or(unless(self.rope_freq_scale, 0.0));
        rope.freq_base = unless(self.rope_freq_base, 0.0);
        rope.yarn_orig_ctx = self.yarn_orig_ctx.filter(|&tokens| tokens > 0);
        rope.yarn_ext_factor = unless(self.yarn_ext_factor, -1.0);
        rope.yarn_attn_factor = unless(self.yarn_attn_factor, -1.0);
        rope.yarn_beta_fast = unless(self.yarn_beta_fast, -1.0);
        rope.yarn_beta_slow = unless(self.yarn_beta_slow, -1.0);
    }
}
