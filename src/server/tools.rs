//! The tools of a request, and the calls in its messages.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Server, error::Result, fields::Fields};
use crate::{
    chat::ask::{Ask, Tool, ToolChoice},
    llama::{
        chat::{Call, Function},
        schema::{self, Grammar},
    },
};

const MAX_TOOLS: usize = 512;
const MAX_NAME_BYTES: usize = 128;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Described {
    description: String,
    strict: bool,
}

/// Takes `tools`. Each is a function, whose fields may be under `function`, with its schema in
/// `schema_field`. One of another type is the provider's to run, and so is not offered.
pub fn parse(server: &Server, fields: &mut Fields, schema_field: &str) -> Result<Vec<Tool>> {
    let (listed, mut tools) = (fields.objects("tools")?, Vec::<Tool>::new());
    if listed.len() > MAX_TOOLS {
        return Err(fields.error("tools", format!("may have at most {MAX_TOOLS}")));
    }
    for mut tool in listed {
        let kind = tool.take::<String>("type")?;
        if let Some(kind) = kind.filter(|kind| kind != "function" && !tool.has(schema_field)) {
            server.note_ignored("the tool", &kind);
            continue;
        }
        let mut tool = tool.object("function")?.unwrap_or(tool);
        let name: String = tool.require("name")?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.:/".contains(c);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.chars().all(is_plain) {
            return Err(tool.error(
                "name",
                format!("must be 1 to {MAX_NAME_BYTES} letters, digits or any of _-.:/"),
            ));
        } else if tools.iter().any(|other| other.name == name) {
            return Err(tool.error("name", "is that of an earlier tool"));
        }
        let parameters =
            tool.take(schema_field)?.unwrap_or(json!({"type": "object", "properties": {}}));
        let Described { description, strict } = tool.parse()?;
        check_schema(&parameters, strict).map_err(|problem| tool.error(schema_field, problem))?;
        tools.push(Tool { name, description, parameters, strict });
    }
    Ok(tools)
}

fn check_schema(schema: &Value, strict: bool) -> std::result::Result<(), String> {
    let text = schema.to_string();
    if !schema.is_object() || text.len() > schema::MAX_BYTES {
        return Err("must be a JSON schema of at most 32 KiB".into());
    }
    match Grammar::of_schema(&text) {
        Ok(grammar) if strict => super::sampling::check_strictly(&grammar),
        Ok(_) => Ok(()),
        Err(_) => {
            Err("is a schema that llama.cpp cannot read; check its types and references".into())
        }
    }
}

/// Takes `tools`, `tool_choice` and `parallel_tool_calls`, as either of OpenAI's protocols has them.
pub fn parse_openai(server: &Server, fields: &mut Fields) -> Result<Ask> {
    let choice = fields.take("tool_choice")?.unwrap_or(json!("auto"));
    let name = choice["function"]["name"].as_str().or(choice["name"].as_str());
    let choice = match (choice.as_str(), name) {
        (Some("auto"), _) => ToolChoice::Auto,
        (Some("none"), _) => ToolChoice::None,
        (Some("required"), _) => ToolChoice::Required,
        (_, Some(name)) => ToolChoice::Named(name.into()),
        _ => return Err(fields.error("tool_choice", "must be auto, none, required or a function")),
    };
    let parallel_calls = fields.take("parallel_tool_calls")?;
    let parallel_calls =
        if matches!(choice, ToolChoice::Named(_)) { Some(false) } else { parallel_calls };
    Ok(Ask {
        tools: parse(server, fields, "parameters")?,
        choice,
        parallel_calls,
        ..Ask::default()
    })
}

/// An earlier call, with its `name` and its arguments in `fields`. They are JSON, or a string of it.
pub fn call(id: String, fields: &mut Fields, arguments: &str) -> Result<Call> {
    let arguments = match fields.take(arguments)? {
        Some(Value::String(text)) if !text.trim().is_empty() => {
            // One that was cut short stays in a client's history, and a template wants an object.
            let is_json = serde_json::from_str::<Value>(&text).is_ok_and(|value| value.is_object());
            if is_json { text } else { json!({"malformed": text}).to_string() }
        }
        Some(object @ Value::Object(_)) => object.to_string(),
        _ => "{}".into(),
    };
    Ok(Call { id, function: Function { name: fields.require("name")?, arguments } })
}
