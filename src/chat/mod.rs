//! A conversation: messages, the model's chat template, and the end of the context.

pub(crate) mod ask;
mod calls;
pub(crate) mod prompt;
pub(crate) mod reader;
mod room;
mod saved;
pub mod sources;
mod specials;
mod template;
pub(crate) mod transcript;
mod turn;
mod untagged;
pub(crate) mod warm;

use std::ops::ControlFlow;

use chrono::{DateTime, FixedOffset, Local};
use serde::{Deserialize, Serialize};

use self::{
    ask::Ask,
    prompt::{Prompter, Rendered},
    reader::{Kind, Part},
    transcript::Transcript,
};
use crate::{
    documents::{Text, place::Span},
    engine::{Completion, FinishReason, Reading, Session},
    error::{Error, Result},
    event::{Event, Observer},
    llama::{
        Token,
        sampler::{Sampler, Sampling},
    },
};

/// Who says a [`Message`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// The instructions that open a conversation.
    System,
    /// The person.
    User,
    /// The model.
    Assistant,
}

/// One turn of a conversation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Message {
    /// Who says it.
    pub role: Role,
    /// Plain text. The spellings of special tokens in it stay text.
    pub content: String,
    /// The names of the files whose text is in it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    files: Vec<String>,
    /// Where that text is.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    spans: Vec<Span>,
}

impl Message {
    /// A message.
    pub fn new(role: Role, content: impl Into<String>) -> Self {
        Self { role, content: content.into(), files: Vec::new(), spans: Vec::new() }
    }
}

/// How messages become a prompt.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ChatOptions {
    /// The system prompt.
    pub system: Option<String>,
    /// A Jinja chat template to use in place of the model's.
    pub template: Option<String>,
    /// Variables for the template, as a JSON object. `{"enable_thinking": false}` turns reasoning off.
    pub template_kwargs: Option<String>,
    /// Use no template: the model goes straight on from the text.
    pub raw: bool,
    /// Let the spellings of special tokens in messages be those tokens.
    pub parse_special: bool,
}

/// What [`Chat::prepare`] makes.
pub struct Prompt {
    /// What the model is to read.
    pub tokens: Vec<Token>,
    rendered: Rendered,
}

/// A conversation on a [`Session`]. Each turn reads only its new tokens.
pub struct Chat {
    session: Session,
    prompter: Prompter,
    messages: Vec<Message>,
    transcript: Transcript,
    /// The time that the template is told.
    clock: DateTime<FixedOffset>,
    /// Added to a fixed seed, so that regenerating gives another answer.
    answers: u32,
}

impl Chat {
    /// An empty conversation. A model without a chat template is run raw, with a notice.
    pub fn new(mut session: Session, options: &ChatOptions) -> Result<Self> {
        let clock = Local::now().fixed_offset();
        let prompter = Prompter::new(&session, options, clock)?;
        if prompter.is_raw() && !options.raw {
            session.notice(
                "the model has no chat template, so it is run raw: it continues your text".into(),
            );
        }
        let messages = options.system.iter().map(|text| Message::new(Role::System, text)).collect();
        Ok(Self {
            session,
            prompter,
            messages,
            transcript: Transcript::default(),
            clock,
            answers: 0,
        })
    }

    /// The conversation so far.
    pub fn messages(&self) -> &[Message] {
        &self.messages
    }

    /// The session that it runs on.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The session that it runs on. Whatever is done to it, the next turn is still right.
    pub fn session_mut(&mut self) -> &mut Session {
        &mut self.session
    }

    pub(crate) fn is_raw(&self) -> bool {
        self.prompter.is_raw()
    }

    /// Answers `text`. After an error, the conversation is as it was.
    ///
    /// A conversation that outgrows the context keeps its system prompt and drops its oldest turns,
    /// those with a long text last. The observer is told.
    pub fn send(
        &mut self,
        text: &str,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        self.send_opening(text, "", sampling, observer)
    }

    /// [`Self::send`], for a `text` that has the contents of the `files` of these names.
    #[doc(hidden)]
    pub fn send_files(
        &mut self,
        (text, files): (Text, Vec<String>),
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let message =
            Message { files, spans: text.spans, ..Message::new(Role::User, text.content) };
        self.converse([&self.messages[..], &[message]].concat(), "", sampling, observer)
    }

    /// [`Self::send`], for an answer that is made to begin with `opening`.
    pub(crate) fn send_opening(
        &mut self,
        text: &str,
        opening: &str,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let messages = [&self.messages[..], &[Message::new(Role::User, text)]].concat();
        self.converse(messages, opening, sampling, observer)
    }

    /// Replaces the last answer with a new one.
    pub fn regenerate(
        &mut self,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        match self.messages.split_last() {
            Some((Message { role: Role::Assistant, .. }, before)) => {
                self.converse(before.to_vec(), "", sampling, observer)
            }
            _ => Err(Error::Invalid(
                "there is no answer to regenerate yet; send a message first".into(),
            )),
        }
    }

    /// Forgets all but the system prompt.
    pub fn clear(&mut self) -> Result<()> {
        self.messages.retain(|message| message.role == Role::System);
        (self.transcript, self.answers) = (Transcript::default(), 0);
        self.session.clear()
    }

    /// The tokens that [`Self::send`] would read for `text`, if the context has room for them.
    #[doc(hidden)]
    pub fn prompt_for(&self, text: &str) -> Result<Vec<Token>> {
        Ok(self.prepare(text, &Sampling::default())?.tokens)
    }

    /// Their text, however long it is.
    #[doc(hidden)]
    pub fn prompt_text(&self, text: &str) -> Result<String> {
        let ask =
            Ask::of_messages(&[&self.messages[..], &[Message::new(Role::User, text)]].concat(), "");
        Ok(specials::unquote(&self.prompter.render(&ask, &Sampling::default())?.text))
    }

    /// Fails if `text` could not be answered even once all earlier turns were dropped.
    #[doc(hidden)]
    pub fn check(&self, text: &str, sampling: &Sampling) -> Result<()> {
        let system = self.messages.iter().take_while(|message| message.role == Role::System);
        let messages: Vec<Message> =
            system.cloned().chain([Message::new(Role::User, text)]).collect();
        let prompt = self.prompt(&messages, "", sampling)?;
        Sampler::new(&self.session.model().weights, &prompt.rendered.sampling, &[]).map(drop)
    }

    /// [`Self::prompt_for`], with the way to an answer. Neither becomes part of the conversation.
    #[doc(hidden)]
    pub fn prepare(&self, text: &str, sampling: &Sampling) -> Result<Prompt> {
        self.prompt(&[&self.messages[..], &[Message::new(Role::User, text)]].concat(), "", sampling)
    }

    fn prompt(&self, messages: &[Message], opening: &str, sampling: &Sampling) -> Result<Prompt> {
        let rendered = self.prompter.render(&Ask::of_messages(messages, opening), sampling)?;
        Ok(Prompt { tokens: self.prompter.fitting(&rendered, &self.transcript)?, rendered })
    }

    /// Answers `messages`, as they are. They do not become the conversation.
    fn answer(
        &mut self,
        messages: &[Message],
        opening: &str,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        sampling.check()?;
        let prompt = self.prompt(messages, opening, sampling)?;
        // First, so that bad settings do not wait for a long prompt.
        Sampler::new(&self.session.model().weights, &prompt.rendered.sampling, &[])?;
        let reading = self.read(&prompt, observer)?;
        self.generate(&prompt, reading, observer)
    }

    /// [`Session::read`], with the system prompt kept in view.
    #[doc(hidden)]
    pub fn read(&mut self, prompt: &Prompt, observer: Observer<'_>) -> Result<Reading> {
        self.session.pin(prompt.rendered.pinned);
        self.session.read(&prompt.tokens, observer)
    }

    /// Answers `prompt`, which the session has just read.
    #[doc(hidden)]
    pub fn generate(
        &mut self,
        prompt: &Prompt,
        reading: Reading,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let (mut reader, mut text, mut reasoning) =
            (prompt.rendered.reader(), String::new(), String::new());
        let mut show = |parts: Vec<Part>, observer: Observer<'_>| {
            let (mut flow, was_reasoning) = (None, text.is_empty() && !reasoning.is_empty());
            for part in &parts {
                let (all, event) = match part.kind {
                    Kind::Reasoning => (&mut reasoning, Event::Reasoning(&part.text)),
                    _ => (&mut text, Event::Text(&part.text)),
                };
                all.push_str(&part.text);
                let next = observer(event);
                flow = flow.filter(ControlFlow::is_break).or(Some(next));
            }
            flow.unwrap_or_else(|| {
                observer(if was_reasoning { Event::Reasoning("") } else { Event::Text("") })
            })
        };
        let written =
            self.session.generate(
                reading,
                &prompt.rendered.sampling,
                &mut |event| match event {
                    Event::Text(text) => {
                        let flow = show(reader.push(text), observer);
                        if reader.is_complete() { ControlFlow::Break(()) } else { flow }
                    }
                    other => observer(other),
                },
            )?;
        let _ = show(reader.finish(), observer);
        let all = (self.session.tokens(), prompt.tokens.len());
        self.prompter.record(&mut self.transcript, &prompt.rendered, &written.text, all);
        let finish_reason = reader.stop().map_or(written.finish_reason, |_| FinishReason::Stop);
        Ok(Completion { text, reasoning, finish_reason, ..written })
    }

    pub(crate) fn into_parts(self) -> (Session, Prompter, Vec<Message>) {
        (self.session, self.prompter, self.messages)
    }
}

impl std::fmt::Debug for Chat {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Chat").field("messages", &self.messages.len()).finish_non_exhaustive()
    }
}
