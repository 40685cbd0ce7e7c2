//! A conversation: messages, the model's chat template, and the end of the context.

pub(crate) mod answer;
pub(crate) mod ask;
mod by_parts;
mod calls;
pub(crate) mod message;
pub(crate) mod options;
pub mod parts;
mod passages;
mod pictures;
pub(crate) mod prompt;
pub(crate) mod reader;
pub(crate) mod room;
mod saved;
pub mod sources;
pub(crate) mod specials;
mod template;
pub(crate) mod transcript;
mod turn;
mod untagged;

use chrono::{DateTime, FixedOffset, Local};

use self::{
    ask::{Ask, Tool},
    message::{Message, Role},
    options::ChatOptions,
    parts::{Course, Findings},
    prompt::{Prompt, Prompter},
    sources::Source,
    transcript::Transcript,
};
use crate::{
    engine::{Completion, Session},
    error::{Error, Result},
    event::Observer,
    llama::{Token, sampling::Sampling},
    notice::Notice,
    text::Text,
};

/// A conversation on a [`Session`]. Each turn reads only its new tokens.
pub struct Chat {
    session: Session,
    prompter: Prompter,
    messages: Vec<Message>,
    tools: Vec<Tool>,
    transcript: Transcript,
    /// When the conversation began, which is the time that the template is told.
    clock: DateTime<FixedOffset>,
    /// Added to a fixed seed, so that regenerating gives another answer.
    answers: u32,
    /// Whether documents that do not fit are read in parts, and what the last answer was then made from.
    may_cut: bool,
    findings: Option<Findings>,
}

impl Chat {
    /// An empty conversation. A model without a chat template is run raw, with a notice.
    pub fn new(mut session: Session, options: &ChatOptions) -> Result<Self> {
        let prompter = Prompter::new(&session.seq, options)?;
        if prompter.is_raw() && !options.raw {
            session.seq.notices.push(Notice::NoTemplate);
        }
        Ok(Self {
            session,
            prompter,
            messages: options.system.iter().map(|text| Message::new(Role::System, text)).collect(),
            tools: options.tools.clone(),
            transcript: Transcript::default(),
            clock: Local::now().fixed_offset(),
            answers: 0,
            may_cut: true,
            findings: None,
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
        self.send_all([Message::new(Role::User, text)], sampling, observer)
    }

    /// [`Self::send`] for any `messages`, such as the [results](Message::result_of) of the last answer's calls.
    pub fn send_all(
        &mut self,
        messages: impl IntoIterator<Item = Message>,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        self.converse(
            self.messages.iter().cloned().chain(messages).collect(),
            "",
            sampling,
            observer,
        )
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
        (self.transcript, self.answers, self.findings) = (Transcript::default(), 0, None);
        self.clock = Local::now().fixed_offset();
        self.session.clear()
    }

    /// The tokens that [`Self::send`] would read for `text`, if the context has room for them.
    #[doc(hidden)]
    pub fn prompt_for(&self, text: impl Into<Text>) -> Result<Vec<Token>> {
        Ok(self.prepare(text, &Sampling::default())?.tokens)
    }

    /// Their text, however long it is.
    #[doc(hidden)]
    pub fn prompt_text(&self, text: impl Into<Text>) -> Result<String> {
        let ask = self.ask(&self.followed_by(text), "");
        Ok(self.prompter.render(&ask, &Sampling::default())?.printed())
    }

    /// [`Self::prompt_for`], with the way to an answer. Neither becomes part of the conversation.
    #[doc(hidden)]
    pub fn prepare(&self, text: impl Into<Text>, sampling: &Sampling) -> Result<Prompt> {
        self.prompt(&self.followed_by(text), "", sampling)
    }

    /// The same, unless its documents are to be read in parts.
    #[doc(hidden)]
    pub fn course_for(&self, text: Text, sampling: &Sampling) -> Result<Course> {
        self.course(&self.followed_by(text), "", sampling)
    }

    /// Makes documents that do not fit an error.
    #[doc(hidden)]
    pub fn refuse_parts(&mut self) {
        self.may_cut = false;
    }

    /// What the last answer was made from, if that was parts.
    #[doc(hidden)]
    pub fn findings(&self) -> Option<&Findings> {
        self.findings.as_ref()
    }

    /// Fails if `text` could not be answered even once all earlier turns were dropped.
    #[doc(hidden)]
    pub fn check(&self, text: impl Into<Text>, sampling: &Sampling) -> Result<()> {
        let system = self.messages.iter().take_while(|message| message.role == Role::System);
        let messages: Vec<Message> =
            system.cloned().chain([Message::of(Role::User, text.into())]).collect();
        // Its question may be still to come.
        self.course(&messages, "", &Sampling { max_tokens: Some(0), ..sampling.clone() }).map(drop)
    }

    /// Those of `text` alone, with its pictures'.
    #[doc(hidden)]
    pub fn count_tokens(&self, text: &Text) -> Result<usize> {
        let pictures =
            text.pictures.iter().map(|(_, picture)| Ok(self.prompter.picture(picture)?.len()));
        pictures.chain([Ok(self.session.model().tokenize(&text.content).len())]).sum()
    }

    /// The sources of the last answer, if the session [keeps a tally](Session::keep_tally).
    #[doc(hidden)]
    pub fn sources(&mut self) -> Result<Vec<Source>> {
        if let Some(findings) = &self.findings {
            return Ok(findings.sources.clone());
        } else if !self.session.seq.plan.can_tally() {
            return Err(Error::Invalid(sources::NEEDS_AUTO.into()));
        }
        let asked = &self.messages[..self.messages.len().saturating_sub(1)];
        sources::find(&mut self.session.seq, &sources::documents(asked))
    }

    pub(crate) fn followed_by(&self, text: impl Into<Text>) -> Vec<Message> {
        [&self.messages[..], &[Message::of(Role::User, text.into())]].concat()
    }

    fn ask(&self, messages: &[Message], opening: &str) -> Ask {
        let (tools, clock) = (self.tools.clone(), self.clock.naive_local());
        Ask { messages: messages.to_vec(), opening: opening.into(), tools, clock, ..Ask::default() }
    }

    fn prompt(&self, messages: &[Message], opening: &str, sampling: &Sampling) -> Result<Prompt> {
        let rendered = self.prompter.render(&self.ask(messages, opening), sampling)?;
        self.prompter.prompt(rendered, &self.transcript)
    }

    fn course(&self, messages: &[Message], opening: &str, sampling: &Sampling) -> Result<Course> {
        let whole = self.prompt(messages, opening, sampling);
        match self.may_cut {
            true => Course::choose(&self.prompter, &self.ask(messages, opening), sampling, whole),
            false => Ok(Course::Whole(whole?.into())),
        }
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
