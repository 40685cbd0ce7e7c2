//! All that a template is told: the messages, and the tools that the answer may call.

use serde::Serialize;
use serde_json::{Map, Value};

use super::{Message, Role};
use crate::{
    documents::{Text, place::Span},
    llama::chat::Call,
};

#[derive(Clone, Default)]
pub struct Ask {
    pub entries: Vec<Entry>,
    /// What the answer is made to begin with.
    pub opening: String,
    pub tools: Vec<Tool>,
    pub choice: ToolChoice,
    /// Whether an answer may make several calls, if the request says.
    pub parallel_calls: Option<bool>,
    /// For the template, such as `enable_thinking`.
    pub variables: Map<String, Value>,
}

/// A message, in OpenAI's shape.
#[derive(Clone, Default, Serialize)]
pub struct Entry {
    pub role: Speaker,
    pub content: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reasoning_content: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<Call>,
    /// The call that a tool's message answers.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub tool_call_id: String,
    /// The files in its content, and what the user is to be told about them.
    #[serde(skip)]
    pub spans: Vec<Span>,
    #[serde(skip)]
    pub notices: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Speaker {
    System,
    #[default]
    User,
    Assistant,
    Tool,
}

#[derive(Clone, Serialize)]
pub struct Tool {
    pub name: String,
    pub description: String,
    /// A JSON schema.
    pub parameters: Value,
    /// Whether it is an error if a call cannot be held to all of that.
    #[serde(skip)]
    pub strict: bool,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub enum ToolChoice {
    #[default]
    Auto,
    None,
    Required,
    Named(String),
}

impl Ask {
    pub fn of_messages(messages: &[Message], opening: &str) -> Self {
        Self {
            entries: messages.iter().map(Entry::from).collect(),
            opening: opening.into(),
            ..Self::default()
        }
    }

    pub fn may_call(&self) -> bool {
        !self.tools.is_empty() && self.choice != ToolChoice::None
    }

    pub fn must_call(&self) -> bool {
        matches!(self.choice, ToolChoice::Required | ToolChoice::Named(_))
    }

    pub fn has_calls(&self) -> bool {
        self.entries.iter().any(Entry::is_about_a_call)
    }

    /// With `quote` applied to all of its text.
    pub fn quoted(&self, quote: &dyn Fn(&str) -> String) -> Self {
        let mut ask = self.clone();
        let text = |text: &mut String| *text = quote(text);
        text(&mut ask.opening);
        for Entry { content, reasoning_content, tool_calls, tool_call_id, .. } in &mut ask.entries {
            [content, reasoning_content, tool_call_id].into_iter().for_each(text);
            for Call { id, function } in tool_calls {
                [id, &mut function.name].into_iter().for_each(text);
                // A template may get them parsed, and so an escape in them is no disguise.
                let parsed: Value = serde_json::from_str(&function.arguments).unwrap_or_default();
                match quoted_json(&parsed, quote) {
                    quoted if quoted != parsed => function.arguments = quoted.to_string(),
                    _ => text(&mut function.arguments),
                }
            }
        }
        for Tool { name, description, parameters, .. } in &mut ask.tools {
            [name, description].into_iter().for_each(text);
            *parameters = quoted_json(parameters, quote);
        }
        ask.variables.values_mut().for_each(|value| *value = quoted_json(value, quote));
        ask
    }
}

pub fn quoted_json(value: &Value, quote: &dyn Fn(&str) -> String) -> Value {
    match value {
        Value::String(text) => quote(text).into(),
        Value::Array(items) => items.iter().map(|item| quoted_json(item, quote)).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| (quote(name), quoted_json(value, quote))).collect()
        }
        other => other.clone(),
    }
}

impl Entry {
    pub fn new(role: Speaker, content: impl Into<String>) -> Self {
        Self { role, content: content.into(), ..Self::default() }
    }

    /// A message that may have files in it.
    pub fn of(role: Speaker, Text { content, spans, notices }: Text) -> Self {
        Self { role, content, spans, notices, ..Self::default() }
    }

    pub fn is_about_a_call(&self) -> bool {
        self.role == Speaker::Tool || !self.tool_calls.is_empty()
    }
}

impl From<&Message> for Entry {
    fn from(message: &Message) -> Self {
        let role = match message.role {
            Role::System => Speaker::System,
            Role::User => Speaker::User,
            Role::Assistant => Speaker::Assistant,
        };
        Self { spans: message.spans.clone(), ..Self::new(role, &message.content) }
    }
}
