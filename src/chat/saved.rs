//! A saved chat: a saved session with the conversation attached.

use std::path::Path;

use chrono::{DateTime, FixedOffset};
use serde::{Deserialize, Serialize};

use super::{
    Chat,
    message::{Message, Role},
    transcript::Transcript,
};
use crate::{
    engine::{
        saved::{header::Header, load::Saved, write},
        sequence::shared,
    },
    error::{Error, Result},
    event::Observer,
    files,
    notice::Notice,
    text::Text,
};

#[derive(Serialize, Deserialize)]
struct Conversation {
    messages: Vec<Message>,
    transcript: Transcript,
    /// RFC 3339.
    clock: String,
    answers: u32,
}

impl Chat {
    /// Writes the conversation and its cache to `path`, whole or not at all.
    pub fn save(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let conversation = Conversation {
            messages: self.messages.clone(),
            transcript: self.transcript.clone(),
            clock: self.clock.to_rfc3339(),
            answers: self.answers,
        };
        let attachment = serde_json::to_value(conversation).expect("a conversation is plain data");
        write::save(&mut self.session.seq, path.as_ref(), |header| header.attachment = attachment)
    }

    /// Replaces the conversation with the one saved at `path`, which must be of the same model.
    /// A file that is refused changes nothing.
    pub fn load(&mut self, path: impl AsRef<Path>, observer: Observer<'_>) -> Result<()> {
        let path = path.as_ref();
        let saved = Saved::open(path, self.session.model())?;
        let (conversation, clock) = self.conversation_in(&saved, path)?;
        saved.import(&mut self.session.seq, observer)?;
        let Conversation { messages, transcript, answers, .. } = conversation;
        let system = self.messages.first().filter(|first| first.role == Role::System);
        if system.is_some_and(|system| messages.first() != Some(system)) {
            Notice::SystemPromptReplaced.tell(observer);
        }
        (self.messages, self.transcript, self.clock, self.answers) =
            (messages, transcript, clock, answers);
        self.findings = None;
        Ok(())
    }

    /// Takes on the prompt cache at `path`, for an answer to `text`. If that has most of the same prompt,
    /// the conversation goes on, and keeps its date. A saved chat is refused if it is going to be `updated`.
    #[doc(hidden)]
    pub fn load_prompt(
        &mut self,
        path: &Path,
        text: &Text,
        updated: bool,
        observer: Observer<'_>,
    ) -> Result<()> {
        let saved = Saved::open(path, self.session.model())?;
        let Header { attachment, clock, tokens, .. } = &saved.header;
        if updated && !attachment.is_null() {
            let way_out = "add --prompt-cache-ro, or name another file";
            return Err(Error::file(
                path,
                format!("is a saved chat, which would be overwritten; {way_out}"),
            ));
        }
        let clock =
            clock.as_deref().or(attachment["clock"].as_str()).filter(|_| self.prompter.is_dated());
        if let Some(then) = clock.and_then(|clock| DateTime::parse_from_rfc3339(clock).ok()) {
            let now = std::mem::replace(&mut self.clock, then);
            if 2 * shared(tokens, &self.prompt_for(text.clone())?) <= tokens.len() {
                self.clock = now;
            }
        }
        saved.import(&mut self.session.seq, observer)
    }

    /// Writes a prompt cache: the session, and the date that its prompt has.
    #[doc(hidden)]
    pub fn save_prompt(&mut self, path: &Path) -> Result<()> {
        write::save(&mut self.session.seq, path, |header| {
            header.clock = Some(self.clock.to_rfc3339())
        })
    }

    /// Fails if saving to `path` would destroy anything but a prompt cache of this model, or a chat that
    /// [`Self::load`] would take.
    #[doc(hidden)]
    pub fn check_replaceable(&self, path: &Path) -> Result<()> {
        files::check_writable(path)?;
        if !path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
            return Ok(());
        }
        let problem = match Saved::open(path, self.session.model()) {
            Ok(saved) if saved.header.attachment.is_null() => return Ok(()),
            saved => saved.and_then(|saved| self.conversation_in(&saved, path)).err(),
        };
        match problem {
            Some(Error::File { problem, .. }) => {
                let cause = problem.rsplit_once("; ").map_or(&*problem, |(cause, _)| cause);
                Err(Error::file(path, format!("{cause}, and would be lost; name another file")))
            }
            other => other.map_or(Ok(()), Err),
        }
    }

    /// With the time that its template was told. Fails unless this chat can go on from it.
    fn conversation_in(
        &self,
        saved: &Saved,
        path: &Path,
    ) -> Result<(Conversation, DateTime<FixedOffset>)> {
        let no_chat =
            || Error::file(path, "has no conversation in it; use it with run --prompt-cache");
        let conversation =
            Conversation::deserialize(&saved.header.attachment).map_err(|_| no_chat())?;
        let clock = DateTime::parse_from_rfc3339(&conversation.clock).map_err(|_| no_chat())?;
        let (tokens, context) = (saved.header.tokens.len(), self.session.context_length());
        if tokens > context {
            return Err(Error::file(
                path,
                format!("has {tokens} tokens, more than the context of {context}; raise -c"),
            ));
        }
        Ok((conversation, clock))
    }
}
