//! Everyday tasks on a long text, which the model answers in its own words.

mod case;

use std::path::Path;

use serde::Serialize;

pub use self::case::{Case, OVERHEAD};
use self::case::{Document, Turn};
use super::{
    haystack::{depth, fitted, states},
    shared::{SharedStart, can_share},
};
use crate::{
    chat::{Chat, options::ChatOptions},
    engine::Session,
    error::{Error, Result},
    event::Observer,
    files,
    llama::sampling::Sampling,
};

/// The tokens that the longest conversation adds to its document.
pub const ROOM: usize = 560;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// One question, after the text
    Last,
    /// One question, before the text
    First,
    /// A question, and then a paragraph of instructions
    Instructions,
    /// A JSON form of four fields, by schema
    Form,
    /// Four questions at once
    Several,
    /// Three follow-up turns
    FollowUps,
    /// Facts in the system prompt, after ten short turns
    System,
    /// A chain of two facts
    Chain,
    /// The values for five keys, out of a table of a hundred
    Table,
    /// Quoting a paragraph
    Quote,
}

/// One reply, and which of the values that were asked for it has.
#[derive(Serialize)]
pub struct Answer {
    pub kind: Kind,
    pub message: String,
    pub text: String,
    pub expected: Vec<String>,
    pub right: Vec<bool>,
    /// Where the text has each value, from 0 to 1.
    pub depths: Vec<Option<f64>>,
    /// For a single question: the first source, and whether that has the value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<(String, bool)>,
}

impl Case {
    /// Holds the conversations of these `kinds`, on a new `session` for each document. With
    /// `most`, a document loses as much of its middle as leaves that many tokens. `starts` has what
    /// other methods have read of this case.
    pub fn ask<E: From<Error>>(
        &self,
        kinds: &[Kind],
        most: Option<usize>,
        session: impl Fn() -> std::result::Result<Session, E>,
        options: &ChatOptions,
        starts: &mut Vec<SharedStart>,
        observer: Observer<'_>,
    ) -> std::result::Result<Vec<Answer>, E> {
        let mut answers = Vec::new();
        starts.resize_with(self.0.len(), SharedStart::default);
        for (document, start) in self.0.iter().zip(starts) {
            let system = document.system.clone().or(options.system.clone());
            let chat = Chat::new(session()?, &ChatOptions { system, ..options.clone() })?;
            answers.extend(document.ask(kinds, most, chat, start, observer)?);
        }
        Ok(answers)
    }
}

impl Document {
    fn ask(
        &self,
        kinds: &[Kind],
        most: Option<usize>,
        mut chat: Chat,
        start: &mut SharedStart,
        observer: Observer<'_>,
    ) -> Result<Vec<Answer>> {
        let conversations: Vec<_> =
            self.conversations.iter().filter(|(kind, _)| kinds.contains(kind)).collect();
        let document = fitted(chat.session().model(), &self.text, most);
        // Where that loses nothing, the text is read once. Each conversation starts from a saved
        // copy, so that none finds the rows that an earlier one recalled.
        let plan = &chat.session().seq.plan;
        let copies = conversations.len() > 1 && plan.keeps_every_row() && !can_share(plan);
        let folder = copies.then(scratch_folder).transpose()?;
        let saved = folder.as_ref().map(|folder| folder.path().join("text"));
        let [a, b] = ["A", "1"].map(|end| chat.prompt_for(format!("{document}\n\n{end}")));
        let text: Vec<_> =
            a?.into_iter().zip(b?).map_while(|(a, b)| (a == b).then_some(a)).collect();
        if let Some(path) = &saved {
            chat.session_mut().read(&text, observer)?;
            chat.session_mut().save(path)?;
        }

        let mut answers = Vec::new();
        chat.session_mut().keep_tally(true);
        for (kind, turns) in conversations {
            chat.clear()?;
            match &saved {
                Some(path) => chat.session_mut().load(path, observer)?,
                None => _ = start.begin(chat.session_mut(), &text, observer)?,
            }
            for (index, turn) in turns.iter().enumerate() {
                let message = match index {
                    0 => format!("{document}\n\n{}", turn.message),
                    _ => turn.message.clone(),
                };
                let sampling =
                    Sampling { json_schema: turn.schema(), ..Sampling::greedy(turn.max_tokens) };
                let text = chat.send(&message, &sampling, observer)?.text;
                let source = match (&turn.expected[..], chat.session().seq.plan.can_tally()) {
                    ([value], true) if *kind != Kind::Quote => {
                        let first = chat
                            .sources()?
                            .into_iter()
                            .next()
                            .map(|source| source.text)
                            .unwrap_or_default();
                        Some((first.clone(), states(&first, value)))
                    }
                    _ => None,
                };
                answers.extend((!turn.expected.is_empty()).then(|| Answer {
                    kind: *kind,
                    message: turn.message.clone(),
                    expected: turn.expected.clone(),
                    right: turn.judge(&text),
                    depths: turn.expected.iter().map(|value| depth(&self.text, value)).collect(),
                    text,
                    source,
                }));
            }
        }
        Ok(answers)
    }
}

/// In the cache folder, since the temporary one may be in RAM.
fn scratch_folder() -> Result<tempfile::TempDir> {
    let parent = files::cache_folder().filter(|folder| folder.is_dir());
    let parent = parent.as_deref().unwrap_or(Path::new("/var/tmp"));
    tempfile::tempdir_in(parent).map_err(Error::io("make a folder in", parent))
}

impl Turn {
    fn judge(&self, text: &str) -> Vec<bool> {
        let form: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
        let right = |(index, value): (usize, &String)| match self.fields.get(index) {
            Some(&field) => states(form[field].as_str().unwrap_or_default(), value),
            None if self.table.is_empty() => states(text, value),
            None => text.to_lowercase().lines().any(|line| self.looks_up(line, value)),
        };
        self.expected.iter().enumerate().map(right).collect()
    }

    /// Whether `line` has `value`, with its own item or with none.
    fn looks_up(&self, line: &str, value: &str) -> bool {
        let mut named = self.table.iter().filter(|(item, _)| states(line, item)).peekable();
        states(line, value) && (named.peek().is_none() || named.any(|(_, own)| own == value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_form_a_value_counts_only_in_its_own_field() {
        let expected = vec!["5185".to_owned(), "Askamoor".to_owned()];
        let mut turn = Turn::new("", expected, 0);
        let swapped = r#"{"flight": "Askamoor", "town": "5185"}"#;
        assert_eq!(turn.judge(swapped), [true, true]);
        turn.fields = vec!["flight", "town"];
        assert_eq!(turn.judge(swapped), [false, false]);
        assert_eq!(turn.judge(r#"{"flight": "518", "town": "Askamoor"}"#), [false, true]);
    }

    #[test]
    fn a_value_from_a_table_does_not_count_for_another_item() {
        let mut turn = Turn::new("", vec!["8769".into(), "8766".into()], 0);
        turn.table = vec![("spoon", "8769".into()), ("pencil", "8766".into()), ("mop", "1".into())];
        assert_eq!(turn.judge("1. Spoon: 8769\n2. The pencil is 8766."), [true, true]);
        assert_eq!(turn.judge("1. Mop: 8766\n2. Pencil: 8769"), [false, false]);
        assert_eq!(turn.judge("8769, 8766"), [true, true]);
    }
}
