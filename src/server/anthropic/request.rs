//! Reading a request for a message.

use serde::Deserialize;
use serde_json::{Value, json};

use super::reply::Messages;
use crate::{
    chat::{
        ask::{Ask, ToolChoice},
        message::{Message, Role},
        transcript::Transcript,
    },
    llama::sampling::Sampling,
    server::{
        Server,
        content::{Content, History},
        error::Result,
        fields::Fields,
        job::{self, Job},
        reply::Request,
        sampling, tools,
    },
    text::Text,
};

#[derive(Deserialize)]
struct Asked {
    tool_choice: Option<Choice>,
    thinking: Option<Thinking>,
}

#[derive(Default, Deserialize)]
struct Choice {
    #[serde(rename = "type")]
    kind: String,
    name: Option<String>,
    disable_parallel_tool_use: Option<bool>,
}

#[derive(Deserialize)]
struct Thinking {
    #[serde(rename = "type")]
    kind: Option<String>,
    budget_tokens: Option<usize>,
}

pub fn messages(server: &Server, mut fields: Fields) -> Result<Request<Messages>> {
    let (ask, sampling) = parse(server, &mut fields)?;
    let job = Job::of_chat(server, ask, &sampling, &mut fields)?;
    let stream = fields.take("stream")?.unwrap_or(false);
    server.check_rest(&fields)?;
    Ok(Request { reply: Messages::new(&server.options.model, &job), job: Ok(job), stream })
}

/// A client asks this to learn whether a prompt fits, so one that does not is no error.
pub fn count_tokens(server: &Server, mut fields: Fields) -> Result<Value> {
    let (ask, sampling) = parse(server, &mut fields)?;
    let prompt = job::render(server, ask, &sampling, &mut fields);
    let fitting = |prompt| Ok(server.prompter.prompt(prompt, &Transcript::default())?.tokens.len());
    let count = prompt.and_then(fitting).or_else(|error| error.prompt_tokens().ok_or(error))?;
    Ok(json!({"input_tokens": count}))
}

fn parse(server: &Server, fields: &mut Fields) -> Result<(Ask, Sampling)> {
    let mut sampling = sampling::parse(fields, &server.options.sampling)?;
    sampling.stop.extend(sampling::stops(fields, "stop_sequences")?);
    let Asked { tool_choice, thinking } = fields.parse()?;
    let Choice { kind, name, disable_parallel_tool_use } =
        tool_choice.unwrap_or(Choice { kind: "auto".into(), ..Choice::default() });
    let mut ask = Ask {
        choice: match (&*kind, name) {
            ("auto", _) => ToolChoice::Auto,
            ("none", _) => ToolChoice::None,
            ("any", _) => ToolChoice::Required,
            ("tool", Some(name)) => ToolChoice::Named(name),
            _ => {
                return Err(
                    fields.error("tool_choice", "must be of the type auto, none, any or tool")
                );
            }
        },
        parallel_calls: if kind == "tool" {
            Some(false)
        } else {
            disable_parallel_tool_use.map(|is_off| !is_off)
        },
        tools: tools::parse(server, fields, "input_schema")?,
        ..Ask::default()
    };
    if let Some(Thinking { kind, budget_tokens }) = thinking {
        ask.variables.insert("enable_thinking".into(), json!(kind.as_deref() != Some("disabled")));
        sampling.reasoning_budget = budget_tokens.or(sampling.reasoning_budget);
    }
    if let Some(mut config) = fields.object("output_config")? {
        job::set_effort(&mut ask, config.take("effort")?);
        sampling::take_format(&mut config, "format", &mut sampling, &server.options.sampling)?;
    }
    let mut history = History::default();
    if let Some(Content { text, .. }) = Content::take(server, fields, "system")? {
        history.push(Message::of(Role::System, text), None);
    }
    for message in fields.objects("messages")? {
        add(server, &mut history, message)?;
    }
    ask.messages = history.finish()?;
    Ok((ask, sampling))
}

/// A message's results of tools become messages of their own, before the rest of it.
fn add(server: &Server, history: &mut History, mut fields: Fields) -> Result<()> {
    let (mut message, before) = (Message::new(fields.role()?, ""), history.messages.len());
    let mut content: Option<Content> = None;
    for mut block in fields.blocks("content")? {
        match block.require::<String>("type")?.as_str() {
            "thinking" => message.reasoning_content += &block.require::<String>("thinking")?,
            "redacted_thinking" => {}
            "tool_use" => {
                message.tool_calls.push(tools::call(block.require("id")?, &mut block, "input")?)
            }
            "tool_result" => {
                let result = Message::of(Role::Tool, Content::text(server, &mut block, "content")?);
                history
                    .push(Message { tool_call_id: block.require("tool_use_id")?, ..result }, None);
            }
            kind => {
                let mut part = block.rest();
                part["type"] = kind.into();
                let content = content.get_or_insert_default();
                content.push(server, &part, "\n\n", |problem| fields.error("content", problem));
            }
        }
    }
    if content.is_some() || history.messages.len() == before {
        let Content { text: Text { content, spans, notices, pictures }, refusal, .. } =
            content.unwrap_or_default();
        history.push(Message { content, spans, notices, pictures, ..message }, refusal);
    }
    Ok(())
}
