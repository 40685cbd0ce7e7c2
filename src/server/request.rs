//! Reading a request for a completion. Whatever can be refused is refused here, before the queue.

use serde_json::{Value, json};

use super::{
    Server,
    error::{ApiError, Result},
    fields::Fields,
    logprobs::MAX_TOP,
    sampling,
    worker::Job,
};
use crate::{
    Message, Role, Sampling,
    chat::{prompt::Transcript, warm::Rendered},
    llama::sampler::Sampler,
};

/// Fields that have no bearing on the answer, and so are ignored without a word.
#[rustfmt::skip]
const HARMLESS: [&str; 17] = [
    "model", "user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key",
    "prompt_cache_options", "prompt_cache_retention", "cache_prompt", "parallel_tool_calls", "prediction",
    "name", "refusal", "annotations", "parsed", "reasoning_content",
];
const MAX_CHOICES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    Chat,
    Text,
}

pub struct Request {
    pub job: Job,
    pub stream: bool,
    pub stream_usage: bool,
}

impl Request {
    pub fn parse(server: &Server, endpoint: Endpoint, mut fields: Fields) -> Result<Self> {
        let sampling = sampling::parse(&mut fields, &server.options.sampling)?;
        let text = match endpoint {
            Endpoint::Chat => conversation(server, fields.require("messages")?, &sampling)?,
            Endpoint::Text => match fields.strings("prompt")?.map(<[String; 1]>::try_from) {
                Some(Ok([text])) => text,
                _ => return Err(fields.error("prompt", "must be one string")),
            },
        };
        let choices = fields.take("n")?.unwrap_or(1);
        if !(1..=MAX_CHOICES).contains(&choices) {
            return Err(fields.error("n", format!("must be from 1 to {MAX_CHOICES}")));
        }
        let logprobs = logprobs(endpoint, &mut fields)?;
        let stream = fields.take("stream")?.unwrap_or(false);
        let stream_usage = fields
            .take::<Value>("stream_options")?
            .is_some_and(|options| options["include_usage"] == true);
        finish(server, &fields)?;

        // A stream has its status at once, however long it then waits.
        let tokens = server.prompter.fitting(&text, &Transcript::default(), server.context)?;
        if tokens.is_empty() {
            return Err(fields.error("prompt", "is empty; give some text"));
        }
        Sampler::new(&server.model.weights, &sampling, &tokens)?;
        let prompt = Rendered { text, is_chat: endpoint == Endpoint::Chat };
        Ok(Self { job: Job { prompt, sampling, choices, logprobs }, stream, stream_usage })
    }
}

/// Refuses a field that asks for something that the server does not do. One that it does not know
/// is ignored.
fn finish(server: &Server, fields: &Fields) -> Result<()> {
    for (name, value) in fields.left() {
        let asks_nothing = match name {
            "best_of" => *value == 1,
            "tool_choice" | "function_call" => *value == "none" || *value == "auto",
            "modalities" => *value == json!(["text"]),
            "echo" => *value == false,
            "web_search_options" => false,
            "tools" | "functions" | "tool_calls" | "audio" | "suffix" | "json_schema" => {
                [json!([]), json!({}), json!("")].contains(value)
            }
            _ => {
                if !HARMLESS.contains(&name) {
                    server.note_unknown(name);
                }
                true
            }
        };
        if !asks_nothing {
            return Err(fields
                .error(name, "is not supported; leave it out")
                .with_code("unsupported_parameter"));
        }
    }
    Ok(())
}

/// How many alternatives are wanted for each token, if its probability is.
fn logprobs(endpoint: Endpoint, fields: &mut Fields) -> Result<Option<usize>> {
    let (wanted, top) = (fields.take::<Value>("logprobs")?, fields.take::<usize>("top_logprobs")?);
    let count = match (wanted.unwrap_or(false.into()), endpoint) {
        (Value::Bool(false), _) if top.unwrap_or(0) == 0 => return Ok(None),
        (Value::Bool(true), _) => Some(top.unwrap_or(0)),
        (Value::Number(count), Endpoint::Text) => count.as_u64().map(|count| count as usize),
        _ => None,
    };
    let problem = match endpoint {
        Endpoint::Chat => format!("must be true, with `top_logprobs` from 0 to {MAX_TOP}"),
        Endpoint::Text => format!("must be from 0 to {MAX_TOP}"),
    };
    count
        .filter(|&count| count <= MAX_TOP)
        .map(Some)
        .ok_or_else(|| fields.error("logprobs", problem))
}

/// The prompt for `messages`. A last one of the assistant's is the opening of the answer.
fn conversation(server: &Server, messages: Vec<Value>, sampling: &Sampling) -> Result<String> {
    let parse = |(index, value)| message(server, Fields::of(value, &format!("messages[{index}]"))?);
    let mut messages = messages.into_iter().enumerate().map(parse).collect::<Result<Vec<_>>>()?;
    let opening = messages
        .pop_if(|last| last.role == Role::Assistant)
        .map(|last| last.content)
        .unwrap_or_default();
    if messages.is_empty() {
        return Err(ApiError::field("messages", "needs a message to answer"));
    }
    if sampling.is_constrained() && !opening.is_empty() {
        let name = if sampling.grammar.is_some() { "grammar" } else { "response_format" };
        return Err(ApiError::field(
            name,
            "cannot go on from a last message of the assistant's; leave one out",
        ));
    }
    if messages[0].role != Role::System {
        messages.splice(..0, server.system.iter().cloned());
    }
    Ok(server.prompter.render(&messages, &opening)?)
}

fn message(server: &Server, mut fields: Fields) -> Result<Message> {
    let role = match fields.require::<String>("role")?.as_str() {
        "system" | "developer" => Role::System,
        "user" => Role::User,
        "assistant" => Role::Assistant,
        other => return Err(fields.error("role", format!("is `{other}`, which is not supported"))),
    };
    let text =
        |part: &Value| part["text"].as_str().filter(|_| part["type"] == "text").map(str::to_owned);
    let content = match fields.take("content")? {
        Some(Value::String(content)) => Some(content),
        Some(Value::Array(parts)) => {
            parts.iter().map(text).collect::<Option<Vec<_>>>().map(|parts| parts.join("\n"))
        }
        None if role == Role::Assistant => Some(String::new()),
        _ => None,
    };
    let unusable =
        fields.error("content", "must be a string, or a list of parts of the type `text`");
    finish(server, &fields)?;
    Ok(Message::new(role, content.ok_or(unusable)?))
}
