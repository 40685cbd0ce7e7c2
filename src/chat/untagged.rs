//! Calls without their tags. A model that was only asked for the tags may write just the JSON, as SmolLM3 does
//! after long reasoning.

use serde::Deserialize;
use serde_json::{Deserializer, Map, Value};

use crate::llama::chat::{Call, Function, Parsed};

const FENCES: [&str; 2] = ["```json", "```"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Untagged {
    name: String,
    arguments: Map<String, Value>,
}

/// Makes calls of the JSON objects that the text of `parsed` starts with, if they name one of `tools`. While the
/// answer is `partial`, text that may yet become one is held back.
pub fn take_calls(parsed: &mut Parsed, tools: &[String], partial: bool) {
    if tools.is_empty() || !parsed.tool_calls.is_empty() {
        return;
    }
    let mut rest = &*parsed.content;
    let is_open = loop {
        let text = rest.trim_start();
        let json = FENCES.iter().find_map(|fence| text.strip_prefix(fence)).unwrap_or(text);
        let mut objects = Deserializer::from_str(json).into_iter::<Untagged>();
        match objects.next() {
            Some(Ok(Untagged { name, arguments })) if tools.contains(&name) => {
                let function = Function { name, arguments: Value::from(arguments).to_string() };
                parsed.tool_calls.push(Call { id: String::new(), function });
                let after = json[objects.byte_offset()..].trim_start();
                rest = after.strip_prefix("```").filter(|_| json != text).unwrap_or(after);
            }
            Some(Err(error)) if error.is_eof() => break true,
            _ => break json.trim().is_empty() || FENCES[0].starts_with(text),
        }
    };
    parsed.content = if is_open && partial { "" } else { rest }.into();
}
