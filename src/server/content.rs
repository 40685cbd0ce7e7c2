//! The content of a message, as text.
//!
//! A client sends its whole history with every request. So a part that the model cannot take, such as a
//! picture, is refused only in the message that is to be answered. Anywhere else, a note takes its place.

use serde_json::Value;

use super::{
    attachments,
    error::{ApiError, Result},
    fields::Fields,
};
use crate::{
    chat::message::{Message, Role},
    text::Text,
};

/// Claude Code begins its system prompt with such a line. It is for the provider, and changes between
/// requests, so that nothing after it could be reused.
const BILLING_HEADER: &str = "x-anthropic-billing-header:";

#[derive(Default)]
pub struct Content {
    pub text: Text,
    /// Why the first of its parts that has become a note could not be taken.
    pub refusal: Option<ApiError>,
}

impl Content {
    /// Takes the field `name`: a string, or a list of parts.
    pub fn take(fields: &mut Fields, name: &str) -> Result<Option<Self>> {
        let parts = match fields.take(name)? {
            None => return Ok(None),
            Some(Value::String(text)) => {
                return Ok(Some(Self { text: text.into(), refusal: None }));
            }
            Some(Value::Array(parts)) if parts.iter().all(|part| part["type"].is_string()) => parts,
            Some(_) => {
                return Err(
                    fields.error(name, "must be a string, or a list of parts with a `type`")
                );
            }
        };
        let mut content = Self::default();
        let mut gap = "";
        for part in &parts {
            content.text.content += gap;
            let is_file = content.push(part, |problem| fields.error(name, problem));
            gap = if is_file { "\n\n" } else { "\n" };
        }
        Ok(Some(content))
    }

    /// The same where no part is ever refused. Empty if there is no such field.
    pub fn text(fields: &mut Fields, name: &str) -> Result<Text> {
        Ok(Self::take(fields, name)?.unwrap_or_default().text)
    }

    /// Appends a part in any of the protocols. `refuse` makes an error of what is wrong with it.
    /// Returns whether it was a file.
    pub fn push(&mut self, part: &Value, refuse: impl FnOnce(&str) -> ApiError) -> bool {
        let kind = part["type"].as_str().unwrap_or_default();
        let (problem, note) = match (attachments::text_of(part), part["text"].as_str()) {
            (Some(Ok(text)), _) => {
                self.text.append(text);
                return true;
            }
            (None, Some(text)) if kind.ends_with("text") => {
                self.text.content += text;
                return false;
            }
            (Some(Err(problem)), _) => (problem, "[A file was here, which could not be read.]"),
            _ if kind.contains("image") => (
                "has an image, which this server cannot show to the model; send text or a document"
                    .into(),
                "[A picture was here, which you cannot see.]",
            ),
            _ => (
                format!(
                    "has a part of the type `{kind}`, which is not supported; send text or a document"
                ),
                "[Something other than text was here, which you cannot see.]",
            ),
        };
        self.text.content += note;
        self.refusal.get_or_insert_with(|| refuse(&problem));
        false
    }
}

/// The messages of a request, as they are read.
#[derive(Default)]
pub struct History {
    pub messages: Vec<Message>,
    /// For the user's last message, unless a tool has answered since.
    refusal: Option<ApiError>,
}

impl History {
    /// `refusal` is that of its content.
    pub fn push(&mut self, mut message: Message, refusal: Option<ApiError>) {
        // An agent may put what a tool gave in a message of the user's, after the tool's own.
        let is_users = self.messages.last().is_none_or(|last| last.role != Role::Tool);
        match message.role {
            Role::User => self.refusal = refusal.filter(|_| is_users),
            Role::Tool => self.refusal = None,
            Role::System if message.content.starts_with(BILLING_HEADER) => {
                let (_, rest) = message.content.split_once('\n').unwrap_or_default();
                (message.content, message.spans) =
                    (rest.trim_start_matches('\n').into(), Vec::new());
                return self.messages.extend((!message.content.is_empty()).then_some(message));
            }
            _ => {}
        }
        self.messages.push(message);
    }

    pub fn finish(self) -> Result<Vec<Message>> {
        self.refusal.map_or(Ok(self.messages), Err)
    }
}
