//! Reading a request for a completion.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Endpoint, reply::Completions};
use crate::{
    chat::{
        ask::Ask,
        message::{Message, Role},
        prompt::Rendered,
    },
    llama::sampling::Sampling,
    server::{
        Server,
        content::{Content, History},
        error::Result,
        fields::Fields,
        infill::{self, Gap},
        job::{self, Job},
        logprobs::MAX_TOP,
        reply::Request,
        sampling, tools,
    },
};

const MAX_CHOICES: usize = 16;

/// What shapes the reply.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Asked {
    n: Option<usize>,
    logprobs: Option<Value>,
    top_logprobs: Option<usize>,
    stream: bool,
    stream_options: Value,
    return_progress: bool,
}

/// What a message has beside its role, its content and its calls.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Said {
    reasoning_content: String,
    tool_call_id: String,
}

pub fn chat(server: &Server, mut fields: Fields) -> Result<Request<Completions>> {
    let (ask, sampling) = parse(server, &mut fields)?;
    let job = Job::of_chat(server, ask, &sampling, &mut fields)?;
    finish(server, Endpoint::Chat, job, fields)
}

/// The prompt that [`chat`] would give the model.
pub fn apply_template(server: &Server, mut fields: Fields) -> Result<Value> {
    let (ask, sampling) = parse(server, &mut fields)?;
    let rendered = job::render(server, ask, &sampling, &mut fields)?;
    fields.parse::<Asked>()?;
    server.check_rest(&fields)?;
    Ok(json!({"prompt": rendered.printed()}))
}

pub fn parse(server: &Server, fields: &mut Fields) -> Result<(Ask, Sampling)> {
    let sampling = sampling::parse(fields, &server.options.sampling)?;
    let mut ask = tools::parse_openai(server, fields)?;
    let mut history = History::default();
    for message in fields.objects("messages")? {
        add(server, &mut history, message)?;
    }
    ask.messages = history.finish()?;
    job::set_effort(&mut ask, fields.take("reasoning_effort")?);
    Ok((ask, sampling))
}

pub fn text(server: &Server, mut fields: Fields) -> Result<Request<Completions>> {
    let sampling = sampling::parse(&mut fields, &server.options.sampling)?;
    let Some(Ok([text])) = fields.strings("prompt")?.map(<[String; 1]>::try_from) else {
        return Err(fields.error("prompt", "must be one string"));
    };
    let job = match fields.take::<String>("suffix")?.filter(|text| !text.is_empty()) {
        Some(suffix) => {
            let gap = Gap { prefix: text, suffix, others: Vec::new() };
            Job::of_tokens(server, infill::tokens(server, &gap, "suffix")?, sampling, &mut fields)?
        }
        None => Job::new(server, Rendered::plain(text, sampling), &mut fields)?,
    };
    finish(server, Endpoint::Text, job, fields)
}

fn finish(
    server: &Server,
    endpoint: Endpoint,
    mut job: Job,
    mut fields: Fields,
) -> Result<Request<Completions>> {
    let Asked { n, logprobs: wanted, top_logprobs, stream, stream_options, return_progress } =
        fields.parse()?;
    job.choices = n.unwrap_or(1);
    if !(1..=MAX_CHOICES).contains(&job.choices) {
        return Err(fields.error("n", format!("must be from 1 to {MAX_CHOICES}")));
    }
    job.logprobs = logprobs(endpoint, wanted, top_logprobs)
        .map_err(|problem| fields.error("logprobs", problem))?;
    let mut reply = Completions::new(endpoint, &server.options.model, &job);
    (reply.with_usage, reply.with_progress) =
        (stream_options["include_usage"] == true, return_progress);
    server.check_rest(&fields)?;
    Ok(Request { job: Ok(job), reply, stream })
}

/// How many alternatives are wanted for each token, if its probability is.
fn logprobs(
    endpoint: Endpoint,
    wanted: Option<Value>,
    top: Option<usize>,
) -> std::result::Result<Option<usize>, String> {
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
    count.filter(|&count| count <= MAX_TOP).map(Some).ok_or(problem)
}

fn add(server: &Server, history: &mut History, mut fields: Fields) -> Result<()> {
    let role = fields.role()?;
    let Content { text, refusal, .. } = match Content::take(server, &mut fields, "content")? {
        None if role != Role::Assistant => return Err(fields.error("content", "is required")),
        content => content.unwrap_or_default(),
    };
    let Said { reasoning_content, tool_call_id } = fields.parse()?;
    let mut message = Message { reasoning_content, tool_call_id, ..Message::of(role, text) };
    for mut call in fields.objects("tool_calls")? {
        let mut function =
            call.object("function")?.ok_or_else(|| call.error("function", "is required"))?;
        message.tool_calls.push(tools::call(
            call.take("id")?.unwrap_or_default(),
            &mut function,
            "arguments",
        )?);
    }
    server.check_rest(&fields)?;
    history.push(message, refusal);
    Ok(())
}
