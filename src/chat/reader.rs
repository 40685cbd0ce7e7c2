//! Telling an answer's reasoning, its text and its calls of tools apart, as it comes.

use std::sync::Arc;

use rand::distr::{Alphanumeric, SampleString};

use super::{specials::unquote, template::Format};
use crate::{
    engine::detokenize::TextStream,
    llama::chat::{Call, Parsed},
};

/// Mistral's template takes no other.
const ID_LENGTH: usize = 9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Reasoning,
    Text,
    /// Its text is the arguments, as JSON.
    Call {
        index: usize,
        id: String,
        name: String,
    },
}

/// A stretch of an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub kind: Kind,
    pub text: String,
}

impl Part {
    /// Appends it to `parts`. Returns whether it is the start of a new one there.
    pub fn join(&self, parts: &mut Vec<Self>) -> bool {
        let last = parts.last_mut().filter(|last| last.kind == self.kind);
        let is_new = last.map(|last| last.text += &self.text).is_none();
        parts.extend(is_new.then(|| self.clone()));
        is_new
    }
}

pub struct Reader {
    /// `None` for plain text.
    format: Option<Arc<Format>>,
    most_calls: usize,
    /// What the model has written, and what has been given out of that.
    written: String,
    given: Parsed,
    /// Looks for stop strings in all but the reasoning. What it holds back is of this kind.
    stops: TextStream,
    kind: Kind,
}

impl Reader {
    pub(super) fn new(format: Option<Arc<Format>>, one_call: bool, stops: Vec<String>) -> Self {
        let written = format.as_ref().map(|format| format.unparsed.clone()).unwrap_or_default();
        // What the prompt has of the answer is not repeated.
        let given = format.as_ref().and_then(|format| format.parse(&written, true));
        let most_calls = if one_call { 1 } else { usize::MAX };
        let (given, stops) = (given.unwrap_or_default(), TextStream::new(stops));
        Self { format, most_calls, written, given, stops, kind: Kind::Reasoning }
    }

    /// Takes more of the answer, and gives what is now certain.
    pub fn push(&mut self, text: &str) -> Vec<Part> {
        match &self.format {
            _ if text.is_empty() => Vec::new(),
            None => vec![Part { kind: Kind::Text, text: text.into() }],
            Some(format) => {
                self.written += text;
                let parsed = format.parse(&self.written, true);
                let parts = self.news(parsed.unwrap_or_default(), false);
                self.until_stop(parts)
            }
        }
    }

    /// Gives the rest, once the answer has ended.
    pub fn finish(&mut self) -> Vec<Part> {
        let Some(format) = self.format.clone() else { return Vec::new() };
        let parse = |partial| format.parse(&self.written, partial);
        let mut parts = self.news(parse(false).or_else(|| parse(true)).unwrap_or_default(), true);
        let rest = self.unclaimed(&format);
        if self.given.tool_calls.is_empty() && !rest.trim().is_empty() {
            parts.push(Part { kind: Kind::Text, text: rest });
        }
        let mut parts = self.until_stop(parts);
        parts.extend(self.held_back());
        parts
    }

    /// What is certain to come before any stop string.
    fn until_stop(&mut self, parts: Vec<Part>) -> Vec<Part> {
        let mut certain = Vec::new();
        for Part { kind, text } in parts {
            if self.stop().is_some() {
                break;
            } else if kind != self.kind {
                certain.extend(self.held_back());
                self.kind = kind.clone();
            }
            let text = match kind {
                Kind::Reasoning => text,
                _ => self.stops.push(text.as_bytes()).into(),
            };
            certain.extend((!text.is_empty()).then_some(Part { kind, text }));
        }
        certain
    }

    fn held_back(&mut self) -> Option<Part> {
        let text = self.stops.flush();
        (!text.is_empty()).then(|| Part { kind: self.kind.clone(), text: text.into() })
    }

    /// The stop string that has ended the answer.
    pub fn stop(&self) -> Option<&str> {
        self.stops.stop()
    }

    /// Whether it has made calls, and the last is whole.
    pub fn has_calls(&self) -> bool {
        let last = self.given.tool_calls.last().filter(|_| self.stop().is_none());
        last.is_some_and(Call::is_whole)
    }

    /// Whether the model has written a stop string or made all the calls that it may, and should be stopped.
    pub fn is_complete(&self) -> bool {
        self.stop().is_some()
            || (self.given.tool_calls.len() == self.most_calls && self.has_calls())
    }

    /// The text at the end that the parser made nothing of. That is what only looked like a call.
    fn unclaimed(&self, format: &Format) -> String {
        let (applied, reasoning, content) =
            (&format.applied, &self.given.reasoning_content, &self.given.content);
        let mut rest = &self.written[..];
        if !reasoning.is_empty() || rest.trim_start().starts_with(&applied.reasoning_start) {
            let after = applied.reasoning_ends.iter().find_map(|end| Some(rest.split_once(end)?.1));
            rest = after.unwrap_or(if reasoning.is_empty() { rest } else { "" });
        }
        let without_marks = |text: &str| {
            applied.marks.iter().fold(text.to_owned(), |text, mark| text.replace(mark, ""))
        };
        let rest = match rest.trim_start().strip_prefix(content.trim_start()) {
            Some(after) => after.to_owned(),
            // It came after the head of a message.
            None => without_marks(rest).rsplit_once(content).map_or("", |(_, after)| after).into(),
        };
        // Marks alone are no text, and nor is the fence around JSON or the head of a message.
        let is_bound = !applied.grammar.is_empty() && applied.triggers.is_empty();
        let bare = without_marks(&rest);
        let is_head = content.is_empty() && bare != rest && !bare.trim().contains([' ', '{']);
        if bare.trim().is_empty() || is_bound || is_head { String::new() } else { rest }
    }

    /// What `parsed` has that has not been given out.
    fn news(&mut self, parsed: Parsed, is_final: bool) -> Vec<Part> {
        let mut parts = Vec::new();
        let mut give = |kind: Kind, given: &mut String, all: &str| {
            if let Some(new) = all.strip_prefix(given.as_str()).filter(|new| !new.is_empty()) {
                *given += new;
                // A grammar is made of quoted schemas, and so may have asked for a quoted value.
                parts.push(Part { kind, text: unquote(new) });
            }
        };
        if !parsed.reasoning_content.trim().is_empty() {
            give(Kind::Reasoning, &mut self.given.reasoning_content, &parsed.reasoning_content);
        }
        if !parsed.content.trim().is_empty() || (is_final && parsed.tool_calls.is_empty()) {
            give(Kind::Text, &mut self.given.content, &parsed.content);
        }
        for (index, Call { id, mut function }) in
            parsed.tool_calls.into_iter().take(self.most_calls).enumerate()
        {
            if is_final && function.arguments.is_empty() {
                function.arguments = "{}".into();
            }
            // Once its arguments have begun, its name is whole, and so is an ID that precedes them.
            if function.name.is_empty() || function.arguments.is_empty() {
                break;
            } else if index == self.given.tool_calls.len() {
                let id = if id.is_empty() {
                    Alphanumeric.sample_string(&mut rand::rng(), ID_LENGTH)
                } else {
                    id
                };
                self.given.tool_calls.push(Call { id, ..Call::default() });
            }
            let given = &mut self.given.tool_calls[index];
            let kind = Kind::Call { index, id: given.id.clone(), name: function.name };
            give(kind, &mut given.function.arguments, &function.arguments);
        }
        parts
    }
}
