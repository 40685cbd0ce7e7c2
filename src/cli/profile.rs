//! `profile`: measure a model's layers.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::{Budget, ProfileOptions, Settings};

use super::{chart::Chart, model_args::ModelArgs, setup, texts};

#[derive(clap::Args)]
pub struct Args {
    /// Where the profile goes [default: MODEL-STEM.ripple.json beside the model]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The budget that the chart shows; the profile serves all
    #[arg(long, default_value = "0.1", allow_hyphen_values = true)]
    budget: Budget,
    /// The context that the chart shows [default: the model's]
    #[arg(short, long, env = "LLAMA_ARG_CTX_SIZE", value_name = "N")]
    ctx_size: Option<usize>,
    /// Print the layers as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    calibration: CalibrationArgs,
    #[command(flatten)]
    model: ModelArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Calibration")]
pub struct CalibrationArgs {
    /// A text to measure on [default: built-in, model-written prose, dialogue, code and records]
    #[arg(short, long, value_name = "TEXT")]
    file: Vec<PathBuf>,
    /// How many passages are taken from the texts; the default ends early once the result has settled
    #[arg(long, value_name = "N", default_value_t = ProfileOptions::default().passages)]
    passages: usize,
    /// The tokens in each passage's prefix
    #[arg(long, value_name = "N", default_value_t = ProfileOptions::default().prefix)]
    prefix: usize,
    /// The size of the noise
    #[arg(long, value_name = "N", default_value_t = ProfileOptions::default().alpha)]
    alpha: f32,
    /// The same seed gives the same result
    #[arg(short, long, default_value_t = ProfileOptions::default().seed)]
    seed: u64,
}

impl CalibrationArgs {
    pub fn options(&self, model: &ModelArgs) -> Result<ProfileOptions> {
        let mut options = ProfileOptions::default();
        options.texts = texts::read_all(&self.file)?;
        (options.passages, options.prefix) = (self.passages, self.prefix);
        (options.alpha, options.seed) = (self.alpha, self.seed);
        (options.threads, options.attention) = (model.threads(), model.attention());
        Ok(options)
    }
}

pub fn main(args: &Args) -> Result<()> {
    let options = args.calibration.options(&args.model)?;
    let model = setup::model(&args.model, &setup::profiling(&options))?;
    let profile = setup::measure(&model, &options, args.output.as_deref())?;
    let mut settings = Settings::default();
    (settings.budget, settings.context) = (args.budget, args.ctx_size.filter(|&tokens| tokens > 0));
    Chart::new(&model, &settings, Some(&profile))?.print(args.json)
}
