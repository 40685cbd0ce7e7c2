//! Reading a request for a message.

use serde_json::{Value, json};

use super::reply::Message;
use crate::{
    chat::{
        ask::{Ask, Entry, Speaker, ToolChoice},
        transcript::Transcript,
    },
    error::Error,
    llama::sampler::Sampling,
    server::{
        Server, attachments,
        error::Result,
        fields::Fields,
        job::{self, Job},
        reply::Request,
        sampling, tools,
    },
};

pub fn messages(server: &Server, mut fields: Fields) -> Result<Request<Message>> {
    let (ask, sampling) = parse(server, &mut fields)?;
    let job = Job::of_chat(server, ask, &sampling, &mut fields)?;
    let stream = fields.take("stream")?.unwrap_or(false);
    server.check_rest(&fields)?;
    Ok(Request { reply: Message::new(&server.options.model, &job), job, stream })
}

/// A client asks this to learn whether a prompt fits, so one that does not is no error.
pub fn count_tokens(server: &Server, mut fields: Fields) -> Result<Value> {
    let (ask, sampling) = parse(server, &mut fields)?;
    let prompt = job::render(server, ask, &sampling, &mut fields)?;
    let count = match server.prompter.fitting(&prompt.text, &Transcript::default(), server.reach) {
        Err(Error::PromptTooLong { tokens, .. }) => tokens,
        tokens => tokens?.len(),
    };
    Ok(json!({"input_tokens": count}))
}

fn parse(server: &Server, fields: &mut Fields) -> Result<(Ask, Sampling)> {
    let mut sampling = sampling::parse(fields, &server.options.sampling)?;
    sampling.stop.extend(sampling::stops(fields, "stop_sequences")?);
    let choice = fields.take("tool_choice")?.unwrap_or(json!({"type": "auto"}));
    let mut ask = Ask {
        choice: match (choice["type"].as_str(), choice["name"].as_str()) {
            (Some("auto"), _) => ToolChoice::Auto,
            (Some("none"), _) => ToolChoice::None,
            (Some("any"), _) => ToolChoice::Required,
            (Some("tool"), Some(name)) => ToolChoice::Named(name.into()),
            _ => {
                return Err(
                    fields.error("tool_choice", "must be of the type auto, none, any or tool")
                );
            }
        },
        one_call: choice["disable_parallel_tool_use"] == true || choice["type"] == "tool",
        tools: tools::parse(server, fields, "input_schema")?,
        ..Ask::default()
    };
    if let Some(thinking) = fields.take::<Value>("thinking")? {
        ask.variables.insert("enable_thinking".into(), json!(thinking["type"] != "disabled"));
    }
    if let Some(mut config) = fields.object("output_config")? {
        job::set_effort(&mut ask, config.take("effort")?);
        sampling::take_format(&mut config, "format", &mut sampling)?;
    }
    ask.entries.extend(fields.text("system")?.map(|text| Entry::new(Speaker::System, text)));
    for message in fields.objects("messages")? {
        add(&mut ask.entries, message)?;
    }
    Ok((ask, sampling))
}

/// A message's results of tools become messages of their own, before the rest of it.
fn add(entries: &mut Vec<Entry>, mut message: Fields) -> Result<()> {
    let (mut entry, mut texts, before) =
        (Entry::new(message.role()?, ""), Vec::new(), entries.len());
    for mut block in message.blocks("content")? {
        match block.require::<String>("type")?.as_str() {
            "text" => texts.push(block.require::<String>("text")?),
            "thinking" => entry.reasoning_content += &block.require::<String>("thinking")?,
            "redacted_thinking" => {}
            "tool_use" => {
                entry.tool_calls.push(tools::call(block.require("id")?, &mut block, "input")?)
            }
            "tool_result" => entries.push(Entry {
                tool_call_id: block.require("tool_use_id")?,
                ..Entry::new(Speaker::Tool, block.text("content")?.unwrap_or_default())
            }),
            "document" => {
                let part = json!({"type": "document", "source": block.require::<Value>("source")?});
                let text = attachments::text_of(&part)
                    .unwrap_or(Err("must have its text as `data`".into()));
                texts.push(
                    text.map_err(|problem| block.error("source", problem))?.trim_end().into(),
                );
            }
            other => {
                return Err(block.error("type", format!("is `{other}`, which is not supported")));
            }
        }
    }
    if !texts.is_empty() || entries.len() == before {
        entries.push(Entry { content: texts.join("\n\n"), ..entry });
    }
    Ok(())
}
