//! Reading a request for a response.

use super::{custom, reply::Response};
use crate::{
    chat::message::{Message, Role},
    server::{
        Server,
        content::{Content, History},
        error::Result,
        fields::Fields,
        job::{self, Job},
        reply::Request,
        sampling, tools,
    },
};

pub fn parse(server: &Server, mut fields: Fields) -> Result<Request<Response>> {
    if let Some(name) =
        ["previous_response_id", "conversation"].into_iter().find(|name| fields.has(name))
    {
        let problem =
            "is not supported, since no response is stored; send all earlier items in `input`";
        return Err(fields.error(name, problem).with_code("unsupported_parameter"));
    }
    let echo = fields.copy(&[
        "instructions",
        "max_output_tokens",
        "parallel_tool_calls",
        "tool_choice",
        "tools",
    ]);
    let mut sampling = sampling::parse(&mut fields, &server.options.sampling)?;
    if let Some(mut text) = fields.object("text")? {
        sampling::take_format(&mut text, "format", &mut sampling, &server.options.sampling)?;
    }
    let custom = fields.edit("tools", custom::to_functions).unwrap_or_default();
    let mut ask = tools::parse_openai(server, &mut fields)?;
    if let Some(mut reasoning) = fields.object("reasoning")? {
        job::set_effort(&mut ask, reasoning.take("effort")?);
    }
    let (mut history, instructions) =
        (History::default(), Content::text(server, &mut fields, "instructions")?);
    if !instructions.content.is_empty() {
        history.push(Message::of(Role::System, instructions), None);
    }
    let items = fields.blocks("input")?;
    if items.is_empty() {
        return Err(fields.error("input", "needs a message to answer"));
    }
    for item in items {
        add(server, &mut history, item)?;
    }
    ask.messages = history.finish()?;
    let reply = Response::new(&server.options.model, echo, custom);
    let stream = fields.take("stream")?.unwrap_or(false);
    match Job::of_chat(server, ask, &sampling, &mut fields) {
        // Codex knows a full context only by a `response.failed` event, as OpenAI sends it.
        Err(error) if error.prompt_tokens().is_some() => {
            Ok(Request { job: Err(error), reply, stream })
        }
        job => {
            let job = Ok(job?);
            server.check_rest(&fields)?;
            Ok(Request { job, reply, stream })
        }
    }
}

/// The reasoning, the text and the calls of one answer are items of their own, and one message.
fn add(server: &Server, history: &mut History, mut item: Fields) -> Result<()> {
    let (mut new, mut refusal) = (Message::new(Role::Assistant, ""), None);
    match item.take::<String>("type")?.as_deref().unwrap_or("message") {
        "text" => new = Message::new(Role::User, item.require::<String>("text")?),
        "message" => {
            let content = Content::take(server, &mut item, "content")?.unwrap_or_default();
            (new, refusal) = (Message::of(item.role()?, content.text), content.refusal);
        }
        "reasoning" => new.reasoning_content = Content::text(server, &mut item, "content")?.content,
        "function_call" => {
            new.tool_calls.push(tools::call(item.require("call_id")?, &mut item, "arguments")?)
        }
        "custom_tool_call" => new.tool_calls.push(custom::call(&mut item)?),
        "function_call_output" | "custom_tool_call_output" => {
            new = Message::of(Role::Tool, Content::text(server, &mut item, "output")?);
            new.tool_call_id = item.require("call_id")?;
        }
        other => return Err(item.error("type", format!("is `{other}`, which is not supported"))),
    }
    match history.messages.last_mut() {
        Some(last) if [last.role, new.role] == [Role::Assistant; 2] => {
            last.reasoning_content += &new.reasoning_content;
            last.content += &new.content;
            last.tool_calls.extend(new.tool_calls);
        }
        _ => history.push(new, refusal),
    }
    Ok(())
}
