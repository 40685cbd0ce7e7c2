//! The flags that shape an answer. Names, defaults and variables are llama-cli's.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use ripple_llama::{
    Chat, ChatOptions, Method, Model, Sampling, Session, Settings,
    internal::{DEFAULT_CACHE_DISK, ReadAs, Text},
};
use serde_json::{Map, Value};

use super::{
    args::{ServiceArgs, SessionArgs},
    memory::Load,
    sampling_args::SamplingArgs,
    setup, texts,
};

/// The flags of a command that answers messages.
#[derive(Args)]
pub struct AnswerArgs {
    #[command(flatten)]
    pub service: ServiceArgs,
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

    /// A chat whose first message will be `first`, with room for that many `sessions` like its own, or for
    /// a server's. It uses no lasting cache unless it `may_last`.
    pub fn open(
        &self,
        options: &ChatOptions,
        first: &Text,
        sessions: Option<usize>,
        may_last: bool,
    ) -> Result<(Chat, Sampling, Load)> {
        let SessionArgs { model: args, budget, .. } = &self.service.session;
        let (model, mut load) = self.service.load_to_fit(sessions)?;
        let settings = &mut load.settings;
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
        let sampling = self.sampling.over(Sampling::for_model(&model))?;
        if settings.requires_profile() {
            // Whatever else is wrong should not wait for a profile to be measured.
            let trial = Self::unprofiled(&model, settings.clone(), options)?;
            trial.check(first.clone(), &sampling)?;
            trial.session().prepare_disk()?;
        }
        let profile = setup::profile(&model, args, budget.cache.profile.as_deref(), [&*settings])?;
        let chat = Chat::new(Session::new(&model, settings, profile.as_ref())?, options)?;
        Ok((chat, sampling, load))
    }

    /// A chat with uniform budgets, which need no profile.
    pub fn unprofiled(
        model: &Model,
        mut settings: Settings,
        options: &ChatOptions,
    ) -> Result<Chat> {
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
