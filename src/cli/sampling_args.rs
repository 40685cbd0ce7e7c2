//! The flags that say how an answer is sampled. Names, defaults and variables are llama-cli's.

use std::{path::PathBuf, sync::OnceLock};

use anyhow::Result;
use clap::Args;
use ripple_llama::{
    Sampling, Token,
    internal::{ReadAs, last_n},
};

use super::texts;

#[derive(Args)]
#[command(next_help_heading = "Sampling")]
pub struct SamplingArgs {
    /// The most tokens in an answer; -1 for no limit
    #[arg(short = 'n', long, alias = "n-predict", env = "LLAMA_ARG_N_PREDICT", value_name = "N")]
    #[arg(default_value_t = -1, allow_negative_numbers = true)]
    predict: i64,
    /// The most of those that a model may reason for, before it is made to answer; -1 for no limit
    #[arg(long, env = "LLAMA_ARG_THINK_BUDGET", value_name = "N", default_value_t = -1)]
    #[arg(allow_negative_numbers = true, value_parser = clap::value_parser!(i64).range(-1..))]
    reasoning_budget: i64,
    /// The random seed; -1 for a new one each time
    #[arg(short, long, default_value_t = -1, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(i64).range(-1..=i64::from(u32::MAX)))]
    seed: i64,
    /// 0 always takes the likeliest token [default: the model's, else 0.8]
    #[arg(long, alias = "temperature", env = "LLAMA_ARG_TEMPERATURE", value_name = "N")]
    #[arg(allow_negative_numbers = true)]
    temp: Option<f32>,
    /// 0 turns it off [default: the model's, else 40]
    #[arg(long, env = "LLAMA_ARG_TOP_K", value_name = "N", allow_negative_numbers = true)]
    top_k: Option<i64>,
    /// 1 turns it off [default: the model's, else 0.95]
    #[arg(long, env = "LLAMA_ARG_TOP_P", value_name = "N")]
    top_p: Option<f32>,
    /// 0 turns it off [default: the model's, else 0.05]
    #[arg(long, env = "LLAMA_ARG_MIN_P", value_name = "N")]
    min_p: Option<f32>,
    /// 1 turns it off [default: the model's, else 1]
    #[arg(long, env = "LLAMA_ARG_REPEAT_PENALTY", value_name = "N")]
    repeat_penalty: Option<f32>,
    /// 0 turns it off
    #[arg(long, env = "LLAMA_ARG_FREQUENCY_PENALTY", value_name = "N", default_value_t = 0.0)]
    #[arg(allow_negative_numbers = true)]
    frequency_penalty: f32,
    /// 0 turns it off
    #[arg(long, env = "LLAMA_ARG_PRESENCE_PENALTY", value_name = "N", default_value_t = 0.0)]
    #[arg(allow_negative_numbers = true)]
    presence_penalty: f32,
    /// The tokens that those three penalties look back over [default: 64]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    repeat_last_n: Option<i64>,
    /// 1 turns it off [default: 1]
    #[arg(long, alias = "typical-p", value_name = "N")]
    typical: Option<f32>,
    /// -1 turns it off [default: -1]
    #[arg(long, alias = "top-n-sigma", value_name = "N", allow_negative_numbers = true)]
    top_nsigma: Option<f32>,
    /// The chance that XTC removes the likeliest tokens [default: 0]
    #[arg(long, value_name = "N")]
    xtc_probability: Option<f32>,
    /// It then leaves only the least likely of those above this [default: 0.1]
    #[arg(long, value_name = "N")]
    xtc_threshold: Option<f32>,
    /// DRY's penalty for repeating a run of tokens; 0 turns it off [default: 0]
    #[arg(long, value_name = "N")]
    dry_multiplier: Option<f32>,
    /// What that is multiplied by, for each further token in the run [default: 1.75]
    #[arg(long, value_name = "N")]
    dry_base: Option<f32>,
    /// The longest run that goes free [default: 2]
    #[arg(long, value_name = "N")]
    dry_allowed_length: Option<usize>,
    /// The tokens that DRY looks back over [default: 64]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    dry_penalty_last_n: Option<i64>,
    /// A text that ends a run, or none [default: a new line, :, " and *]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    dry_sequence_breaker: Vec<String>,
    /// What to add to a token's logit, as in 15043+1 or 15043-inf
    #[arg(short, long, value_name = "TOKEN+BIAS", value_parser = bias)]
    logit_bias: Vec<(Token, f32)>,
    /// End an answer before this text
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    reverse_prompt: Vec<String>,
    /// Never end an answer before -n or the context does
    #[arg(long)]
    ignore_eos: bool,
    /// A JSON schema that answers are made to follow
    #[arg(short, long, value_name = "SCHEMA")]
    json_schema: Option<String>,
    /// (-jf) A file with one
    #[arg(long, value_name = "FILE", conflicts_with = "json_schema")]
    json_schema_file: Option<PathBuf>,
    /// A grammar in GBNF that answers are made to follow
    #[arg(long, value_name = "GBNF")]
    grammar: Option<String>,
    /// A file with one
    #[arg(long, value_name = "FILE", conflicts_with = "grammar")]
    grammar_file: Option<PathBuf>,
    /// The schema and the grammar, once they are read. A file may be a pipe.
    #[arg(skip)]
    formats: OnceLock<[Option<String>; 2]>,
}

fn bias(text: &str) -> Result<(Token, f32), &'static str> {
    let parts = text.find(['+', '-']).map(|sign| text.split_at(sign));
    let parsed = parts.and_then(|(token, bias)| token.parse().ok().zip(bias.parse().ok()));
    parsed.ok_or("give a token's number, a sign and a bias, as in 15043+1")
}

/// As llama-cli reads these texts.
fn unescaped(text: &str) -> String {
    let escapes = [(r"\n", "\n"), (r"\r", "\r"), (r"\t", "\t"), (r"\'", "'"), (r#"\""#, "\"")];
    let piece =
        |piece: &str| escapes.iter().fold(piece.to_owned(), |text, (a, b)| text.replace(a, b));
    Vec::from_iter(text.split(r"\\").map(piece)).join(r"\")
}

impl SamplingArgs {
    /// The flags, over the defaults in `sampling`.
    pub fn over(&self, mut sampling: Sampling) -> Result<Sampling> {
        sampling.max_tokens = self.predict.try_into().ok();
        sampling.reasoning_budget = self.reasoning_budget.try_into().ok();
        sampling.seed = self.seed.try_into().ok().filter(|&seed| seed != u32::MAX);
        sampling.temperature = self.temp.unwrap_or(sampling.temperature);
        sampling.top_k = self.top_k.map_or(sampling.top_k, |k| k.try_into().unwrap_or(0));
        sampling.top_p = self.top_p.unwrap_or(sampling.top_p);
        sampling.min_p = self.min_p.unwrap_or(sampling.min_p);
        sampling.repeat_penalty = self.repeat_penalty.unwrap_or(sampling.repeat_penalty);
        (sampling.frequency_penalty, sampling.presence_penalty) =
            (self.frequency_penalty, self.presence_penalty);
        sampling.ignore_eos = self.ignore_eos;
        sampling.repeat_last_n = self.repeat_last_n.map_or(sampling.repeat_last_n, last_n);
        sampling.typical_p = self.typical.unwrap_or(sampling.typical_p);
        sampling.top_n_sigma = self.top_nsigma.unwrap_or(sampling.top_n_sigma);
        sampling.xtc_probability = self.xtc_probability.unwrap_or(sampling.xtc_probability);
        sampling.xtc_threshold = self.xtc_threshold.unwrap_or(sampling.xtc_threshold);
        sampling.dry_multiplier = self.dry_multiplier.unwrap_or(sampling.dry_multiplier);
        sampling.dry_base = self.dry_base.filter(|&base| base >= 1.0).unwrap_or(sampling.dry_base);
        sampling.dry_allowed_length =
            self.dry_allowed_length.unwrap_or(sampling.dry_allowed_length);
        sampling.dry_penalty_last_n =
            self.dry_penalty_last_n.map_or(sampling.dry_penalty_last_n, last_n);
        if !self.dry_sequence_breaker.is_empty() {
            let breakers = self.dry_sequence_breaker.iter().filter(|&text| text != "none");
            sampling.dry_sequence_breakers = breakers.map(|text| unescaped(text)).collect();
        }
        sampling.logit_bias.clone_from(&self.logit_bias);
        sampling.stop = self.reverse_prompt.iter().map(|text| unescaped(text)).collect();
        [sampling.json_schema, sampling.grammar] = self.formats()?;
        sampling.check()?;
        Ok(sampling)
    }

    fn formats(&self) -> Result<[Option<String>; 2]> {
        if let Some(formats) = self.formats.get() {
            return Ok(formats.clone());
        }
        let read = |text: &Option<String>, file: &Option<PathBuf>| match file {
            Some(path) => texts::read(path, ReadAs::Text).map(Some),
            None => Ok(text.clone()),
        };
        let formats = [
            read(&self.json_schema, &self.json_schema_file)?,
            read(&self.grammar, &self.grammar_file)?,
        ];
        Ok(self.formats.get_or_init(|| formats).clone())
    }
}
