//! The messages of a conversation, for the library, the command line and the server alike.

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    llama::chat::Call,
    picture::Picture,
    text::{PICTURE, Span, Text},
};

/// Who says a [`Message`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// The instructions that open a conversation.
    System,
    /// The person.
    #[default]
    User,
    /// The model.
    Assistant,
    /// A tool that the model has called.
    Tool,
}

/// One turn of a conversation.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Message {
    /// Who says it.
    pub role: Role,
    /// Plain text. The spellings of special tokens in it stay text.
    pub content: String,
    /// What the model thought before it made its calls. A template may leave that out.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub reasoning_content: String,
    /// The model's calls of tools.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<Call>,
    /// The call that a tool's message answers.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub tool_call_id: String,
    /// The names of the files whose text is in it, and where that text is.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) files: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) spans: Vec<Span>,
    /// Its pictures, and where each is.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) pictures: Vec<(usize, Picture)>,
    /// What the user is to be told about them.
    #[serde(skip)]
    pub(crate) notices: Vec<String>,
}

impl Message {
    /// A message.
    pub fn new(role: Role, content: impl Into<String>) -> Self {
        Self { role, content: content.into(), ..Self::default() }
    }

    /// What a tool has given for `call`.
    pub fn result_of(call: &Call, content: impl Into<String>) -> Self {
        Self { tool_call_id: call.id.clone(), ..Self::new(Role::Tool, content) }
    }

    /// The same with a picture after its text, which may then go on. `file` is a PNG, JPEG, WebP or GIF, and
    /// the model needs its [projector](crate::ModelOptions::mmproj).
    pub fn with_picture(mut self, file: Vec<u8>) -> Result<Self> {
        let picture =
            Picture::new(file).map_err(|problem| Error::Invalid(format!("the file {problem}")))?;
        self.pictures.push((self.content.len(), picture));
        self.content.push(PICTURE);
        Ok(self)
    }

    /// One whose `text` may have files in it.
    pub(crate) fn of(role: Role, Text { content, spans, notices, pictures }: Text) -> Self {
        Self { role, content, spans, notices, pictures, ..Self::default() }
    }

    /// The reverse of [`Self::of`].
    pub(crate) fn text(&self) -> Text {
        Text {
            spans: self.spans.clone(),
            pictures: self.pictures.clone(),
            ..self.content.as_str().into()
        }
    }

    /// The user's, with the contents of the `files` of these names.
    #[doc(hidden)]
    pub fn with_files(text: Text, files: Vec<String>) -> Self {
        Self { files, notices: Vec::new(), ..Self::of(Role::User, text) }
    }

    pub(crate) fn is_about_a_call(&self) -> bool {
        self.role == Role::Tool || !self.tool_calls.is_empty()
    }
}
