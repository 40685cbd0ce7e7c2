//! Reading a request for a response.

use super::reply::Response;
use crate::{
    chat::ask::{Entry, Speaker},
    server::{
        Server,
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
        sampling::take_format(&mut text, "format", &mut sampling)?;
    }
    let mut ask = tools::parse_openai(server, &mut fields)?;
    if let Some(mut reasoning) = fields.object("reasoning")? {
        job::set_effort(&mut ask, reasoning.take("effort")?);
    }
    let instructions = fields.text("instructions")?.filter(|text| !text.is_empty());
    ask.entries.extend(instructions.map(|text| Entry::new(Speaker::System, text)));
    let items = fields.blocks("input")?;
    if items.is_empty() {
        return Err(fields.error("input", "needs a message to answer"));
    }
    for item in items {
        add(&mut ask.entries, item)?;
    }
    let job = Job::of_chat(server, ask, &sampling, &mut fields)?;
    let stream = fields.take("stream")?.unwrap_or(false);
    server.check_rest(&fields)?;
    Ok(Request { job, reply: Response::new(&server.options.model, echo), stream })
}

/// The reasoning, the text and the calls of one answer are items of their own, and one message.
fn add(entries: &mut Vec<Entry>, mut item: Fields) -> Result<()> {
    let mut new = Entry::new(Speaker::Assistant, "");
    match item.take::<String>("type")?.as_deref().unwrap_or("message") {
        "text" => new = Entry::new(Speaker::User, item.require::<String>("text")?),
        "message" => new = Entry::new(item.role()?, item.text("content")?.unwrap_or_default()),
        "reasoning" => new.reasoning_content = item.text("content")?.unwrap_or_default(),
        "function_call" => {
            new.tool_calls.push(tools::call(item.require("call_id")?, &mut item, "arguments")?)
        }
        "function_call_output" => {
            new = Entry::new(Speaker::Tool, item.text("output")?.unwrap_or_default());
            new.tool_call_id = item.require("call_id")?;
        }
        other => return Err(item.error("type", format!("is `{other}`, which is not supported"))),
    }
    match entries.last_mut() {
        Some(last) if [last.role, new.role] == [Speaker::Assistant; 2] => {
            last.reasoning_content += &new.reasoning_content;
            last.content += &new.content;
            last.tool_calls.extend(new.tool_calls);
        }
        _ => entries.push(new),
    }
    Ok(())
}
