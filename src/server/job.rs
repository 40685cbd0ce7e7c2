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
    engine::Timings,
    llama::sampler::{Sampler, Sampling},
};

pub struct Job {
    pub prompt: Rendered,
    /// About the prompt's length: earlier answers in it may yet get the tokens that they had.
    pub tokens: usize,
    /// How many answers to give, one after another.
    pub choices: usize,
    /// The alternatives to list for each token, if probabilities are wanted.
    pub logprobs: Option<usize>,
    /// The texts to name sources in, if those are wanted.
    pub documents: Option<Vec<String>>,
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
    pub sources: Option<Vec<Source>>,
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
        let tokens = server.prompter.fitting(&prompt.text, &Transcript::default(), server.reach)?;
        if tokens.is_empty() {
            return Err(ApiError::field("prompt", "is empty; give some text"));
        }
        Sampler::new(&server.model.weights, &prompt.sampling, &tokens)?;
        Ok(Self { prompt, tokens: tokens.len(), choices: 1, logprobs: None, documents: None })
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
        Ok(Self { documents, ..Self::new(server, render(server, ask, sampling, fields)?)? })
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
    // Open WebUI offers its tools with every message. An answer that calls none is still right.
    if !ask.tools.is_empty() && !ask.must_call() && !server.prompter.has_tools() {
        server.note_once("ignoring `tools` in requests, since the chat template has no way to call one; --chat-template-file gives another".into());
        ask.tools.clear();
    }
    check(server, &ask, sampling)?;
    if ask.entries[0].role != Speaker::System {
        ask.entries.splice(..0, server.system.iter().map(Entry::from));
    }
    Ok(server.prompter.render(&ask, sampling)?)
}

fn check(server: &Server, ask: &Ask, sampling: &Sampling) -> Result<()> {
    let format = if sampling.grammar.is_some() { "grammar" } else { "response_format" };
    let is_unknown = |name: &String| ask.tools.iter().all(|tool| tool.name != *name);
    let (name, problem) = if (ask.may_call() || ask.has_calls()) && !server.prompter.has_tools() {
        let way_out = "leave them out, or start the server with a --chat-template-file that has";
        (
            "tools",
            format!("cannot be used, since the chat template has no way to call one; {way_out}"),
        )
    } else if matches!(&ask.choice, ToolChoice::Named(name) if is_unknown(name))
        || (ask.must_call() && ask.tools.is_empty())
    {
        ("tool_choice", "asks for a tool that is not in `tools`".into())
    } else if ask.may_call() && sampling.is_constrained() {
        (format, "cannot go with tools that may be called; leave one out".into())
    } else if ask.must_call() && sampling.ignore_eos {
        ("tool_choice", "asks for a call, which has to end, so EOS cannot be ignored".into())
    } else if (sampling.is_constrained() || ask.must_call()) && !ask.opening.is_empty() {
        let name = if ask.must_call() { "tool_choice" } else { format };
        (name, "cannot go on from a last message of the assistant's; leave one out".into())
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
