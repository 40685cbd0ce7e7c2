//! What a request asks of the model in any protocol, and what comes back. Whatever can be refused
//! is refused here, before the queue.

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Server,
    error::{ApiError, Result},
    fields::Fields,
    logprobs::Logprob,
};
use crate::{
    chat::{
        ask::{Ask, Entry, Speaker, ToolChoice},
        prompt::Rendered,
        reader::Part,
        sources::{self, Source},
        transcript::Transcript,
    },
    documents::Text,
    engine::Timings,
    llama::{
        Token,
        sampler::{Sampler, Sampling},
    },
};

pub struct Job {
    pub prompt: Rendered,
    /// The prompt's. Earlier answers in it may yet get the tokens that they had.
    pub tokens: Vec<Token>,
    /// How many answers to give, one after another.
    pub choices: usize,
    /// The alternatives to list for each token, if probabilities are wanted.
    pub logprobs: Option<usize>,
    /// The texts to name sources in, if those are wanted.
    pub documents: Option<Vec<Text>>,
    /// What had to be guessed about its files, or was left out of them.
    pub notices: Vec<String>,
}

pub enum Update {
    Progress(Progress),
    /// More of the present answer, with the probabilities of its latest tokens.
    Parts(Vec<Part>, Vec<Logprob>),
    /// The end of one answer, or of the job.
    Done(Result<Answer>),
}

/// How far the prompt has been read, under llama-server's names.
#[derive(Serialize)]
pub struct Progress {
    pub total: usize,
    pub cache: usize,
    pub processed: usize,
    pub time_ms: u128,
}

pub struct Answer {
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

pub enum Finish {
    /// The model ended it, or this stop string did.
    Stop(Option<String>),
    Length,
    /// It waits for the results of its calls.
    Calls,
}

impl Job {
    pub fn new(server: &Server, prompt: Rendered) -> Result<Self> {
        let tokens = server.prompter.fitting(&prompt, &Transcript::default())?;
        if tokens.is_empty() {
            return Err(ApiError::field("prompt", "is empty; give some text"));
        }
        Sampler::new(&server.model.weights, &prompt.sampling, &tokens)?;
        Ok(Self {
            prompt,
            tokens,
            choices: 1,
            logprobs: None,
            documents: None,
            notices: Vec::new(),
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
        if wants_sources && !server.has_sources {
            return Err(
                fields.error("return_sources", format!("cannot be had: {}", sources::NEEDS_AUTO))
            );
        }
        let documents = wants_sources.then(|| sources::documents(&ask.entries));
        let notices = ask.entries.iter().flat_map(|entry| entry.notices.clone()).collect();
        Ok(Self {
            documents,
            notices,
            ..Self::new(server, render(server, ask, sampling, fields)?)?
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
    let opens = |last: &mut Entry| last.role == Speaker::Assistant && last.tool_calls.is_empty();
    ask.opening = ask.entries.pop_if(opens).map(|last| last.content).unwrap_or_default();
    if ask.entries.is_empty() {
        return Err(ApiError::field("messages", "needs a message to answer"));
    }
    check(&ask, sampling)?;
    // A template may leave out parts of earlier answers.
    let sent = ask.entries.iter().filter(|entry| entry.role != Speaker::Assistant);
    server.prompter.check_size(sent.map(|entry| &*entry.content).chain([&*ask.opening]))?;
    if ask.entries[0].role != Speaker::System {
        ask.entries.splice(..0, server.system.iter().map(Entry::from));
    }
    Ok(server.prompter.render(&ask, sampling)?)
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
