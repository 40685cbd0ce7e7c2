//! All that a template is told: the messages, and the tools that the answer may call.

use chrono::NaiveDateTime;
use serde::Serialize;
use serde_json::{Map, Value};

use super::{message::Message, pictures};
use crate::{
    error::{Error, Result},
    llama::chat::Call,
};

#[derive(Clone, Default)]
pub struct Ask {
    pub messages: Vec<Message>,
    /// What the answer is made to begin with.
    pub opening: String,
    pub tools: Vec<Tool>,
    pub choice: ToolChoice,
    /// Whether an answer may make several calls, if the request says.
    pub parallel_calls: Option<bool>,
    /// For the template, such as `enable_thinking`.
    pub variables: Map<String, Value>,
    /// The local time at which the conversation began. If it moved, each turn would change the prompt's start.
    pub clock: NaiveDateTime,
}

/// A function that the model may call.
#[derive(Clone, Debug, Serialize)]
pub struct Tool {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) parameters: Value,
    /// Whether it is an error if a call cannot be held to all of those.
    #[serde(skip)]
    pub(crate) strict: bool,
}

impl Tool {
    /// `parameters` is the JSON schema of the object that a call gives it.
    pub fn new(name: &str, description: &str, parameters: &str) -> Result<Self> {
        let parameters =
            serde_json::from_str::<Map<String, Value>>(parameters).map_err(|cause| {
                Error::Invalid(format!("the parameters of `{name}` must be a JSON schema: {cause}"))
            })?;
        Ok(Self {
            name: name.into(),
            description: description.into(),
            parameters: parameters.into(),
            strict: false,
        })
    }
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
    pub fn may_call(&self) -> bool {
        !self.tools.is_empty() && self.choice != ToolChoice::None
    }

    pub fn must_call(&self) -> bool {
        matches!(self.choice, ToolChoice::Required | ToolChoice::Named(_))
    }

    pub fn has_calls(&self) -> bool {
        self.messages.iter().any(Message::is_about_a_call)
    }

    /// As a template is to see it, with `quote` applied to all of its text.
    pub fn quoted(&self, quote: &dyn Fn(&str) -> String) -> Self {
        let mut ask = self.clone();
        let text = |text: &mut String| *text = quote(text);
        text(&mut ask.opening);
        for message in &mut ask.messages {
            // A template is not shown where files are.
            message.content = pictures::marked(message, quote);
            (message.files, message.spans, message.pictures) = Default::default();
            let Message { reasoning_content, tool_calls, tool_call_id, .. } = message;
            [reasoning_content, tool_call_id].into_iter().for_each(text);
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
