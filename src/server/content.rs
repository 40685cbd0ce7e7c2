//! The content of a message.
//!
//! A client sends its whole history with every request. So a part that the model cannot take, such as
//! sound, is refused only in the message that is to be answered. Anywhere else, a note takes its place.

use serde_json::Value;

use super::{
    Server, attachments,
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
    /// What is to come between its last part and the next.
    gap: &'static str,
}

impl Content {
    /// Takes the field `name`: a string, or a list of parts.
    pub fn take(server: &Server, fields: &mut Fields, name: &str) -> Result<Option<Self>> {
        let parts = match fields.take(name)? {
            None => return Ok(None),
            Some(Value::String(text)) => {
                return Ok(Some(Self { text: text.into(), ..Self::default() }));
            }
            Some(Value::Array(parts)) if parts.iter().all(|part| part["type"].is_string()) => parts,
            Some(_) => {
                return Err(
                    fields.error(name, "must be a string, or a list of parts with a `type`")
                );
            }
        };
        let mut content = Self::default();
        for part in &parts {
            content.push(server, part, "\n", |problem| fields.error(name, problem));
        }
        Ok(Some(content))
    }

    /// The same where no part is ever refused. Empty if there is no such field.
    pub fn text(server: &Server, fields: &mut Fields, name: &str) -> Result<Text> {
        Ok(Self::take(server, fields, name)?.unwrap_or_default().text)
    }

    /// Appends a part in any of the protocols. `gap` is what follows a text, and `refuse` makes an error
    /// of what is wrong with the part.
    pub fn push(
        &mut self,
        server: &Server,
        part: &Value,
        gap: &'static str,
        refuse: impl FnOnce(&str) -> ApiError,
    ) {
        let kind = part["type"].as_str().unwrap_or_default();
        let visible = |text: Text| {
            let shown = text
                .pictures
                .iter()
                .try_for_each(|(_, picture)| server.prompter.picture(picture).map(drop));
            shown.map(|()| text).map_err(|error| format!("has an image, but {error}"))
        };
        let refusal = &mut self.refusal;
        let note = |problem: &str, note: &str| {
            refusal.get_or_insert_with(|| refuse(problem));
            (note.into(), gap)
        };
        let (text, gap): (Text, _) = match (
            attachments::text_of(part).map(|text| text.and_then(visible)),
            part["text"].as_str(),
        ) {
            // The model has marks of its own around a picture.
            (Some(Ok(text)), _) if kind.contains("image") => {
                self.gap = "";
                (text, "")
            }
            (Some(Ok(text)), _) => (text, "\n\n"),
            (None, Some(text)) if kind.ends_with("text") => (text.into(), gap),
            (Some(Err(problem)), _) if kind.contains("image") => {
                note(&problem, "[A picture was here, which you cannot see.]")
            }
            (Some(Err(problem)), _) => {
                note(&problem, "[A file was here, which could not be read.]")
            }
            _ => note(
                &format!(
                    "has a part of the type `{kind}`, which is not supported; send text, a document or a picture"
                ),
                "[Something other than text was here, which you cannot see.]",
            ),
        };
        self.text.content += std::mem::replace(&mut self.gap, gap);
        self.text.append(text);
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
            Role::System
                if message.content.starts_with(BILLING_HEADER) && message.pictures.is_empty() =>
            {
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
