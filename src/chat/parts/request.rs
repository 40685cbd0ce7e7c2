//! A conversation apart from its documents, and the prompts that are made of it.

use super::wording::Task;
use crate::{
    chat::{
        ask::Ask,
        message::{Message, Role},
        prompt::{Prompt, Prompter},
        room::least,
        transcript::Transcript,
    },
    engine::sequence::shared,
    error::Result,
    llama::sampling::Sampling,
    text::{Document, PICTURE, Text},
};

/// The latest messages that each part is told of.
const EARLIER: usize = 4;

#[derive(Clone)]
pub struct Request {
    /// All but the last message.
    before: Ask,
    last: Text,
}

impl Request {
    /// `None` unless `ask` ends with a message of the user's.
    pub fn split(ask: &Ask) -> Option<(Vec<Document>, Self)> {
        let (mut documents, mut before) = (Vec::new(), ask.clone());
        for message in before.messages.iter_mut().filter(|message| message.role == Role::User) {
            let (own, rest) = message.text().split_off_documents();
            documents.extend(own);
            *message = Message::of(Role::User, rest);
        }
        let last = before.messages.pop_if(|last| last.role == Role::User)?.text();
        Some((documents, Self { before, last }))
    }

    pub fn question(&self) -> String {
        self.last.content.replace(PICTURE, "").trim().into()
    }

    /// The question, after as much of the latest turns as `tokens` hold.
    pub fn told(&self, prompter: &Prompter, mut tokens: usize) -> String {
        let mut lines = Vec::new();
        let talk = self.before.messages.iter().filter(|message| message.role != Role::System);
        for Message { role, content, .. } in talk.rev().take(EARLIER) {
            let content = content.replace(PICTURE, "");
            let count = prompter.count(&content);
            // An answer leaves room for its question.
            let most = if *role == Role::User { tokens } else { tokens - tokens / 4 };
            let kept = content.floor_char_boundary(content.len() * count.min(most) / count.max(1));
            let speaker = if *role == Role::User { "Earlier request" } else { "Its answer" };
            lines.extend((kept > 0).then(|| format!("{speaker}: {}\n", &content[..kept])));
            tokens -= count.min(most);
        }
        lines.into_iter().rev().chain([format!("Request: {}", self.question())]).collect()
    }

    /// The prompt for a `task` on `text`. Its stem ends where the text does, whatever is asked.
    pub fn about(&self, prompter: &Prompter, text: &str, task: Task, told: &str) -> Result<Prompt> {
        let system = self.before.messages.iter().take_while(|message| message.role == Role::System);
        let mut ask = Ask {
            messages: system.cloned().collect(),
            opening: task.opening.into(),
            variables: self.before.variables.clone(),
            clock: self.before.clock,
            ..Ask::default()
        };
        ask.variables.insert("enable_thinking".into(), false.into());
        let prompt = |end: &str| {
            let mut ask = ask.clone();
            ask.messages.push(Message::new(Role::User, format!("{text}{end}")));
            prompter.prompt(prompter.render(&ask, &task.sampling)?, &Transcript::default())
        };
        let whole = prompt(&format!("{}\n\n{told}", task.instruction))?;
        let stem = if text.is_empty() { 0 } else { shared(&prompt("?")?.tokens, &whole.tokens) };
        Ok(Prompt { stem, ..whole })
    }

    /// The prompt that has `notes` before the question, and the oldest turns that it leaves out so as to have
    /// at most `tokens`.
    pub fn after(
        &self,
        prompter: &Prompter,
        notes: String,
        sampling: &Sampling,
        tokens: usize,
    ) -> Result<(Prompt, usize)> {
        let (mut last, messages) = (Text::from(notes), &self.before.messages);
        last.join(self.last.clone());
        let is_start = |at: &usize| messages.get(*at).is_none_or(|one| one.role == Role::User);
        let starts: Vec<usize> = (0..=messages.len()).filter(is_start).collect();
        let without = |turns: usize| {
            let mut ask = self.before.clone();
            ask.messages.drain(starts[0]..starts[turns]);
            ask.messages.push(Message::of(Role::User, last.clone()));
            prompter.prompt(prompter.render(&ask, sampling)?, &Transcript::default())
        };
        let fits = |turns| without(turns).is_ok_and(|prompt| prompt.tokens.len() <= tokens);
        let turns = least(starts.len() - 1, fits);
        Ok((without(turns)?, turns))
    }
}
