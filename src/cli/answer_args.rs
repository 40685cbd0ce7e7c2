//! The flags that shape an answer. Names, defaults and variables are llama-cli's.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use ripple_llama::{
    Chat, ChatOptions, Method, Model, Sampling, Session,
    internal::{DEFAULT_CACHE_DISK, ReadAs},
};
use serde_json::{Map, Value};

use super::{args::SessionArgs, setup, texts};

/// The flags of a command that answers messages.
#[derive(Args)]
pub struct AnswerArgs {
    #[command(flatten)]
    pub session: SessionArgs,
    #[command(flatten)]
    sampling: SamplingArgs,
    #[command(flatten)]
    template: TemplateArgs,
}

impl AnswerArgs {
    /// Checks the flags that need no model, and returns what [`Self::open`] needs.
    pub fn options(&self) -> Result<ChatOptions> {
        self.sampling.over(Sampling::default())?;
        self.template.options()
    }

    /// A chat whose first message will be `first`, with room for that many `sessions` like its own. It
    /// uses no lasting cache unless it `may_last`.
    pub fn open(
        &self,
        options: &ChatOptions,
        first: &str,
        sessions: usize,
        may_last: bool,
    ) -> Result<(Chat, Sampling)> {
        let (SessionArgs { model: args, budget }, mut settings) =
            (&self.session, self.session.settings());
        let keeps_rows = matches!(settings.method, Method::Auto | Method::Full);
        if !may_last {
            settings.cache_disk = 0;
        } else if budget.cache.cache_disk.is_none()
            && keeps_rows
            && !settings.stock
            && settings.recall != Some(false)
        {
            settings.cache_disk = DEFAULT_CACHE_DISK;
        }
        let model = setup::model(args, &self.session.workload(sessions))?;
        let sampling = self.sampling.over(Sampling::for_model(&model))?;
        if settings.requires_profile() {
            // Whatever else is wrong should not wait for a profile to be measured.
            let trial = self.unprofiled(&model, options)?;
            trial.check(first, &sampling)?;
            trial.session().prepare_disk()?;
        }
        let profile = setup::profile(&model, args, budget.cache.profile.as_deref(), [&settings])?;
        let chat = Chat::new(Session::new(&model, &settings, profile.as_ref())?, options)?;
        Ok((chat, sampling))
    }

    /// A chat with uniform budgets, which need no profile.
    pub fn unprofiled(&self, model: &Model, options: &ChatOptions) -> Result<Chat> {
        let mut settings = self.session.settings();
        settings.cache_disk = 0;
        Session::check(model, &settings)?;
        Ok(Chat::new(Session::without_disk(model, &settings.with_even_budgets(), None)?, options)?)
    }

    /// Whether the model continues the text as it is.
    pub fn is_raw(&self) -> bool {
        self.template.raw
    }
}

#[derive(Args)]
#[command(next_help_heading = "Sampling")]
struct SamplingArgs {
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
    #[arg(long, env = "LLAMA_ARG_TOP_K", value_name = "N")]
    top_k: Option<usize>,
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
    #[arg(long, value_name = "N", default_value_t = 0.0, allow_negative_numbers = true)]
    frequency_penalty: f32,
    /// 0 turns it off
    #[arg(long, value_name = "N", default_value_t = 0.0, allow_negative_numbers = true)]
    presence_penalty: f32,
    /// Never end an answer before -n or the context does
    #[arg(long)]
    ignore_eos: bool,
    /// A JSON schema that answers are made to follow
    #[arg(short, long, value_name = "SCHEMA")]
    json_schema: Option<String>,
}

impl SamplingArgs {
    /// The flags, over the defaults in `sampling`.
    fn over(&self, mut sampling: Sampling) -> Result<Sampling> {
        sampling.max_tokens = self.predict.try_into().ok();
        sampling.reasoning_budget = self.reasoning_budget.try_into().ok();
        sampling.seed = self.seed.try_into().ok().filter(|&seed| seed != u32::MAX);
        sampling.temperature = self.temp.unwrap_or(sampling.temperature);
        sampling.top_k = self.top_k.unwrap_or(sampling.top_k);
        sampling.top_p = self.top_p.unwrap_or(sampling.top_p);
        sampling.min_p = self.min_p.unwrap_or(sampling.min_p);
        sampling.repeat_penalty = self.repeat_penalty.unwrap_or(sampling.repeat_penalty);
        (sampling.frequency_penalty, sampling.presence_penalty) =
            (self.frequency_penalty, self.presence_penalty);
        sampling.ignore_eos = self.ignore_eos;
        sampling.json_schema.clone_from(&self.json_schema);
        sampling.check()?;
        Ok(sampling)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Template")]
pub struct TemplateArgs {
    /// (-sys) The system prompt
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    system_prompt: Option<String>,
    /// (-sysf) A file with the system prompt
    #[arg(long, value_name = "FILE", conflicts_with = "system_prompt")]
    system_prompt_file: Option<PathBuf>,
    /// A Jinja chat template to use in place of the model's
    #[arg(long, env = "LLAMA_ARG_CHAT_TEMPLATE_FILE", value_name = "FILE")]
    chat_template_file: Option<PathBuf>,
    /// Variables for the template, as a JSON object
    #[arg(long, env = "LLAMA_ARG_CHAT_TEMPLATE_KWARGS", value_name = "JSON", value_parser = json_object)]
    chat_template_kwargs: Option<Map<String, Value>>,
    /// (-rea) Whether a model that can reason does so before it answers
    #[arg(long, env = "LLAMA_ARG_REASONING", value_parser = ["on", "off", "auto"], default_value = "auto")]
    reasoning: String,
    /// How long it is to reason, for a template that asks: low, medium or high
    #[arg(long, env = "LLAMA_ARG_REASONING_EFFORT", value_name = "LEVEL")]
    reasoning_effort: Option<String>,
    /// Use no chat template: the model continues the text
    #[arg(long)]
    raw: bool,
    /// With --raw, read spellings such as <|im_start|> as special tokens
    #[arg(long, requires = "raw")]
    parse_special: bool,
}

fn json_object(text: &str) -> serde_json::Result<Map<String, Value>> {
    serde_json::from_str(text)
}

impl TemplateArgs {
    pub fn options(&self) -> Result<ChatOptions> {
        let read = |path: &Option<PathBuf>, how| {
            path.as_deref().map(|path| texts::read(path, how)).transpose()
        };
        let mut options = ChatOptions::default();
        options.system =
            self.system_prompt.clone().or(read(&self.system_prompt_file, ReadAs::Source)?);
        options.template = read(&self.chat_template_file, ReadAs::Text)?;
        let mut kwargs = self.chat_template_kwargs.clone().unwrap_or_default();
        if self.reasoning != "auto" {
            kwargs.insert("enable_thinking".into(), (self.reasoning == "on").into());
        }
        if let Some(effort) = self.reasoning_effort.as_deref().filter(|&level| level != "default") {
            kwargs.insert("reasoning_effort".into(), effort.into());
        }
        options.template_kwargs = Some(Value::from(kwargs).to_string());
        (options.raw, options.parse_special) = (self.raw, self.parse_special);
        Ok(options)
    }
}
