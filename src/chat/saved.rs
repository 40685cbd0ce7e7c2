//! A saved chat: a saved session with the conversation attached.

use std::path::Path;

use chrono::{DateTime, FixedOffset};
use serde::{Deserialize, Serialize};

use super::{Chat, Message, Role, transcript::Transcript};
use crate::{
    engine::saved::Saved,
    error::{Error, Result},
    event::{Event, Observer},
    files,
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
        self.session.save_with(path.as_ref(), attachment)
    }

    /// Replaces the conversation with the one saved at `path`, which must be of the same model.
    /// A file that is refused changes nothing.
    pub fn load(&mut self, path: impl AsRef<Path>, observer: Observer<'_>) -> Result<()> {
        let path = path.as_ref();
        let saved = Saved::open(path, self.session.model())?;
        let (conversation, clock) = self.conversation_in(&saved, path)?;
        self.session.restore(saved, observer)?;
        let Conversation { messages, transcript, answers, .. } = conversation;
        let system = self.messages.first().filter(|first| first.role == Role::System);
        if system.is_some_and(|system| messages.first() != Some(system)) {
            let _ = observer(Event::Notice(
                "the system prompt is now the saved chat's, and the one that you gave is not used",
            ));
        }
        (self.messages, self.transcript, self.clock, self.answers) =
            (messages, transcript, clock, answers);
        self.prompter.set_clock(clock);
        Ok(())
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
            Ok(saved) if saved.attachment().is_null() => return Ok(()),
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
        let conversation = Conversation::deserialize(saved.attachment()).map_err(|_| no_chat())?;
        let clock = DateTime::parse_from_rfc3339(&conversation.clock).map_err(|_| no_chat())?;
        let (tokens, context) = (saved.tokens().len(), self.session.context_length());
        if tokens > context {
            return Err(Error::file(
                path,
                format!("has {tokens} tokens, more than the context of {context}; raise -c"),
            ));
        }
        Ok((conversation, clock))
    }
}
