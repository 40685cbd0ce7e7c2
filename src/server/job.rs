//! What a request asks of the model in any protocol, and what comes back. Whatever can be refused
//! is refused here, before the queue.

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Server,
    conversations::Conversation,
    error::{ApiError, Result},
    fields::Fields,
    logprobs::Logprob,
};
use crate::{
    chat::{
        answer::Finish,
        ask::{Ask, ToolChoice},
        message::{Message, Role},
        prompt::{Prompt, Rendered},
        reader::Part,
        sources::{self, Source},
    },
    disk::entry::Entry,
    engine::{Timings, lasting},
    llama::{Token, sampling::Sampling},
    text::Text,
};

const SALT: &str = "cache_salt";

pub struct Job {
    pub prompt: Prompt,
    /// The conversation that it quotes answers of, which have kept the tokens that they had.
    pub earlier: Arc<Conversation>,
    /// It shares rows only with requests that have the same.
    pub salt: String,
    /// The blocks that the lasting cache has of it, so that the model's thread need not check them.
    pub stored: Vec<Arc<Entry>>,
    /// How many answers to give, one after another.
    pub choices: usize,
    /// The alternatives to list for each token, if probabilities are wanted.
    pub logprobs: Option<usize>,
    /// The texts to name sources in, if those are wanted.
    pub documents: Option<Vec<Text>>,
    /// What had to be guessed about its files, or was left out of them.
    pub notices: Vec<String>,
    /// Whether no conversation will go on from it.
    pub is_aside: bool,
    /// Whether someone waits to be told how long its reading will take.
    pub is_watched: bool,
}

pub enum Update {
    Progress(Progress),
    /// More of the present answer, with the probabilities of its latest tokens.
    Parts(Vec<Part>, Vec<Logprob>),
    /// The end of one answer, or of the job.
    Done(Result<Outcome>),
}

/// How far the prompt has been read, under llama-server's names.
#[derive(Serialize)]
pub struct Progress {
    pub total: usize,
    pub cache: usize,
    pub processed: usize,
    pub time_ms: u128,
}

pub struct Outcome {
    pub finish: Finish,
    pub timings: Timings,
    pub extras: Extras,
}

/// Our own fields of an answer, which all protocols have.
pub struct Extras {
    pub sources: Option<Vec<Source>>,
    pub notices: Vec<String>,
}

impl Extras {
    pub fn add_to(&self, object: &mut Value) {
        self.sources.iter().for_each(|sources| object["sources"] = json!(sources));
        if !self.notices.is_empty() {
            object["notices"] = json!(self.notices);
        }
    }
}

impl Job {
    pub fn new(server: &Server, rendered: Rendered, fields: &mut Fields) -> Result<Self> {
        let salt: String = fields.take(SALT)?.unwrap_or_default();
        let earlier = match rendered.is_chat {
            true => server.conversations.best(&salt, |known| known.shared_with(&rendered.text).0),
            false => Arc::default(),
        };
        let prompt = server.prompter.prompt(rendered, &earlier.transcript)?;
        Self::of_prompt(server, prompt, earlier, salt)
    }

    pub fn of_tokens(
        server: &Server,
        tokens: Vec<Token>,
        sampling: Sampling,
        fields: &mut Fields,
    ) -> Result<Self> {
        let salt = fields.take(SALT)?.unwrap_or_default();
        Self::of_prompt(server, server.prompter.of_tokens(tokens, sampling)?, Arc::default(), salt)
    }

    pub fn aside(server: &Server, prompt: Prompt) -> Result<Self> {
        Ok(Self {
            is_aside: true,
            ..Self::of_prompt(server, prompt, Arc::default(), String::new())?
        })
    }

    fn of_prompt(
        server: &Server,
        prompt: Prompt,
        earlier: Arc<Conversation>,
        salt: String,
    ) -> Result<Self> {
        if prompt.tokens.is_empty() {
            return Err(ApiError::field("prompt", "is empty; give some text"));
        }
        Ok(Self {
            stored: lasting::open_blocks(&server.model, &server.plan, &salt, &prompt.tokens),
            prompt,
            earlier,
            salt,
            choices: 1,
            logprobs: None,
            documents: None,
            notices: Vec::new(),
            is_aside: false,
            is_watched: false,
        })
    }

    /// For a conversation. It takes our own fields, which all protocols have, out of `fields`.
    pub fn of_chat(
        server: &Server,
        ask: Ask,
        sampling: &Sampling,
        fields: &mut Fields,
    ) -> Result<Self> {
        let wants_sources = fields.take("return_sources")? == Some(true);
        if wants_sources && !server.plan.can_tally() {
            return Err(
                fields.error("return_sources", format!("cannot be had: {}", sources::NEEDS_AUTO))
            );
        }
        let documents = wants_sources.then(|| sources::documents(&ask.messages));
        let notices = ask.messages.iter().flat_map(|message| message.notices.clone()).collect();
        Ok(Self {
            documents,
            notices,
            ..Self::new(server, render(server, ask, sampling, fields)?, fields)?
        })
    }
}

/// The prompt for `ask`. A last message of the assistant's is the opening of the answer.
pub fn render(
    server: &Server,
    mut ask: Ask,
    sampling: &Sampling,
    fields: &mut Fields,
) -> Result<Rendered> {
    ask.variables.extend(
        fields.take::<serde_json::Map<String, Value>>("chat_template_kwargs")?.unwrap_or_default(),
    );
    let opens = |last: &mut Message| last.role == Role::Assistant && last.tool_calls.is_empty();
    ask.opening = ask.messages.pop_if(opens).map(|last| last.content).unwrap_or_default();
    if ask.messages.is_empty() {
        return Err(ApiError::field("messages", "needs a message to answer"));
    }
    check(&ask, sampling)?;
    // A template may leave out parts of earlier answers.
    let sent = ask.messages.iter().filter(|message| message.role != Role::Assistant);
    server.prompter.check_size(sent.map(|message| &*message.content).chain([&*ask.opening]))?;
    let salt = fields.edit(SALT, |salt| salt.as_str().map(str::to_owned)).flatten();
    add_system_and_date(server, &mut ask, &salt.unwrap_or_default());
    Ok(server.prompter.render(&ask, sampling)?)
}

/// `ask` has a message.
pub fn add_system_and_date(server: &Server, ask: &mut Ask, salt: &str) {
    if ask.messages[0].role != Role::System {
        ask.messages.splice(..0, server.system.clone());
    }
    if server.prompter.is_dated() {
        ask.clock = server.conversations.date(salt, &ask.messages);
    }
}

fn check(ask: &Ask, sampling: &Sampling) -> Result<()> {
    let format = if sampling.grammar.is_some() { "grammar" } else { "response_format" };
    let is_unknown = |name: &String| ask.tools.iter().all(|tool| tool.name != *name);
    let (name, problem) = if matches!(&ask.choice, ToolChoice::Named(name) if is_unknown(name))
        || (ask.must_call() && ask.tools.is_empty())
    {
        ("tool_choice", "asks for a tool that is not in `tools`")
    } else if ask.may_call() && sampling.is_constrained() {
        (format, "cannot go with tools that may be called; leave one out")
    } else if ask.must_call() && sampling.ignore_eos {
        ("tool_choice", "asks for a call, which has to end, so EOS cannot be ignored")
    } else if (sampling.is_constrained() || ask.must_call()) && !ask.opening.is_empty() {
        let name = if ask.must_call() { "tool_choice" } else { format };
        (name, "cannot go on from a last message of the assistant's; leave one out")
    } else {
        return Ok(());
    };
    Err(ApiError::field(name, problem))
}

/// Tells the template how long to reason. `none` is not at all.
pub fn set_effort(ask: &mut Ask, effort: Option<String>) {
    match effort.as_deref() {
        Some("none") => ask.variables.insert("enable_thinking".into(), json!(false)),
        Some(level) => ask.variables.insert("reasoning_effort".into(), json!(level)),
        None => None,
    };
}
