//! Stretching RoPE, and the context that a model then has.

use llama_cpp_sys_2 as sys;
use serde::Serialize;

use crate::error::{Error, Result};

/// Changes to a model's RoPE. A field that is `None` stays as the model has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RopeScaling {
    /// How positions are stretched.
    pub kind: Option<ScalingKind>,
    /// The base of the frequencies.
    pub freq_base: Option<f32>,
    /// What positions are multiplied by: 0.25 makes the context four times as long.
    pub freq_scale: Option<f32>,
    /// The context that YaRN stretches.
    pub yarn_orig_ctx: Option<u32>,
    /// YaRN's share of extrapolation.
    pub yarn_ext_factor: Option<f32>,
    /// YaRN's scale of attention.
    pub yarn_attn_factor: Option<f32>,
    /// The turns in that context above which YaRN leaves a frequency as it is.
    pub yarn_beta_fast: Option<f32>,
    /// The turns below which it stretches one in full.
    pub yarn_beta_slow: Option<f32>,
}

/// How positions are stretched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum ScalingKind {
    /// Not at all
    None,
    /// All frequencies alike
    Linear,
    /// Only the slow frequencies
    Yarn,
}

/// What a model's file says of its positions.
pub(super) struct Stated {
    pub context: usize,
    /// The context before any stretching.
    pub original: usize,
    pub kind: ScalingKind,
    pub freq_scale: f32,
}

impl RopeScaling {
    pub(super) fn check(&self) -> Result<()> {
        let positive = [self.freq_base, self.freq_scale, self.yarn_attn_factor];
        let betas = [self.yarn_beta_fast, self.yarn_beta_slow];
        let is_valid = positive.iter().chain(&betas).flatten().all(|n| n.is_normal() && *n > 0.0)
            && self.yarn_ext_factor.is_none_or(|share| (0.0..=1.0).contains(&share))
            && self.yarn_orig_ctx.is_none_or(|tokens| (1..=i32::MAX as u32).contains(&tokens));
        let problem =
            "the RoPE and YaRN flags take numbers above 0, and --yarn-ext-factor one from 0 to 1";
        if is_valid { Ok(()) } else { Err(Error::Invalid(problem.into())) }
    }

    pub(super) fn apply(&self, raw: &mut sys::llama_context_params) {
        raw.rope_scaling_type = match self.kind {
            None => raw.rope_scaling_type,
            Some(ScalingKind::None) => sys::LLAMA_ROPE_SCALING_TYPE_NONE,
            Some(ScalingKind::Linear) => sys::LLAMA_ROPE_SCALING_TYPE_LINEAR,
            Some(ScalingKind::Yarn) => sys::LLAMA_ROPE_SCALING_TYPE_YARN,
        };
        raw.yarn_orig_ctx = self.yarn_orig_ctx.unwrap_or(raw.yarn_orig_ctx);
        for (given, field) in [
            (self.freq_base, &mut raw.rope_freq_base),
            (self.freq_scale, &mut raw.rope_freq_scale),
            (self.yarn_ext_factor, &mut raw.yarn_ext_factor),
            (self.yarn_attn_factor, &mut raw.yarn_attn_factor),
            (self.yarn_beta_fast, &mut raw.yarn_beta_fast),
            (self.yarn_beta_slow, &mut raw.yarn_beta_slow),
        ] {
            *field = given.unwrap_or(*field);
        }
    }

    /// The tokens whose positions stay within those that the model was trained on.
    pub(super) fn context(&self, stated: &Stated) -> usize {
        let kind = self.kind.unwrap_or(stated.kind);
        let scale = match kind {
            ScalingKind::None => 1.0,
            _ => self.freq_scale.unwrap_or(stated.freq_scale),
        };
        let unstretched = match kind {
            _ if scale == stated.freq_scale => return stated.context,
            ScalingKind::Yarn => self.yarn_orig_ctx.map_or(stated.original as f64, f64::from),
            _ => stated.context as f64 * f64::from(stated.freq_scale),
        };
        (unstretched / f64::from(scale)).round() as usize
    }
}

#[test]
fn stretching_raises_the_context_and_undoing_it_lowers_it() {
    use ScalingKind as Kind;
    let plain = Stated { context: 40960, original: 40960, kind: Kind::Linear, freq_scale: 1.0 };
    let stretched = Stated { context: 131072, original: 32768, kind: Kind::Yarn, freq_scale: 0.25 };
    for (stated, kind, freq_scale, yarn_orig_ctx, expected) in [
        (&plain, None, None, None, 40960),
        (&plain, Some(Kind::Yarn), None, Some(32768), 40960),
        (&plain, Some(Kind::Yarn), Some(0.25), Some(32768), 131072),
        (&plain, None, Some(1.0 / 3.0), None, 122880),
        (&plain, Some(Kind::None), Some(0.5), None, 40960),
        (&stretched, None, None, None, 131072),
        (&stretched, None, Some(0.5), None, 65536),
        (&stretched, Some(Kind::None), None, None, 32768),
    ] {
        let rope = RopeScaling { kind, freq_scale, yarn_orig_ctx, ..Default::default() };
        assert_eq!(rope.context(stated), expected, "{rope:?}");
    }
}
