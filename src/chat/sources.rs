//! The passages of a conversation that an answer attended to most.

use std::{collections::HashMap, ops::Range};

use memchr::memmem;
use serde::Serialize;

use super::{
    message::{Message, Role},
    passages::{self, CLOSERS},
};
use crate::{
    engine::sequence::Sequence,
    error::Result,
    policy::recall::PROTECTED,
    text::{Place, Text},
};

const MOST_SOURCES: usize = 3;
/// The passages that are looked for in the messages. The others are the template's, or answers.
const MOST_TRIED: usize = 100;
/// A last paragraph of up to this many bytes is the question, which an answer always attends to.
const QUESTION_BYTES: usize = 1000;

/// A passage, and how much it was attended to.
#[derive(Clone, Debug, Serialize)]
pub struct Source {
    /// As it stands in a message.
    pub text: String,
    /// Its share of the attention that all passages had. Among parts, of the words that the answer has from all.
    pub weight: f32,
    /// If it is in a file that has a name.
    #[serde(flatten)]
    pub place: Option<Place>,
}

/// What may be a source: all that the model did not write itself, but for the last question.
pub fn documents(messages: &[Message]) -> Vec<Text> {
    let mut texts = Vec::new();
    for (message, left) in messages.iter().zip((0..messages.len()).rev()) {
        let mut text =
            Text { spans: message.spans.clone(), ..message.content.trim_end().to_owned().into() };
        let last = text.content.rfind("\n\n").unwrap_or(0);
        let is_question = text.content.len() - last <= QUESTION_BYTES
            && text.place(text.content.len().saturating_sub(1)).is_none();
        if message.role == Role::User && left == 0 && is_question {
            text.content.truncate(last);
        }
        texts.extend((message.role != Role::Assistant).then_some(text));
    }
    texts
}

/// The sources of the last answer of `session`, the first one first.
pub fn find(seq: &mut Sequence, documents: &[Text]) -> Result<Vec<Source>> {
    seq.update_tally()?;
    let attended = seq.tally.as_ref().map_or(&[][..], |tally| &tally.sums);
    let (vocab, tokens) = (seq.model.vocab(), &seq.tokens[..attended.len()]);
    let pieces: Vec<String> = tokens.iter().map(|&token| vocab.text(&[token])).collect();
    let mut counts = HashMap::new();
    tokens.iter().for_each(|token| *counts.entry(token).or_insert(0.0_f32) += 1.0);
    // The first tokens and punctuation get attention whatever is asked, and common words say little.
    let weight = |passage: &Range<usize>| -> f32 {
        let words = passage.clone().filter(|&at| at >= PROTECTED.first && has_letters(&pieces[at]));
        words.map(|at| attended[at] / counts[&tokens[at]].sqrt()).sum()
    };
    let mut ranked: Vec<_> =
        passages::of_pieces(&pieces).into_iter().map(|at| (weight(&at), at)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let total: f32 = ranked.iter().map(|(weight, _)| weight).sum();
    let (mut prompt, mut starts) = (Vec::new(), vec![0]);
    for &token in tokens {
        vocab.append_piece(token, &mut prompt);
        starts.push(prompt.len());
    }
    let places = Places::of(documents, &prompt);
    let source = |(weight, at): (f32, Range<usize>)| {
        let (document, offset) = places.find(starts[at.start]..starts[at.end])?;
        let text = vocab.text(&tokens[at]).trim().to_owned();
        let is_question = text.trim_end_matches(CLOSERS).ends_with(['?', '？']);
        (!is_question).then(|| Source {
            text,
            weight: weight / total,
            place: document.place(offset),
        })
    };
    let attended = ranked.into_iter().take_while(|&(weight, _)| weight > 0.0);
    Ok(attended.take(MOST_TRIED).filter_map(source).take(MOST_SOURCES).collect())
}

/// Where the documents lie in a prompt. Its other parts may have the same words, such as "assistant".
struct Places<'a> {
    prompt: &'a [u8],
    /// Each without the white space around it.
    found: Vec<(&'a Text, Range<usize>)>,
    /// The documents that the template changed, as by escaping them. Only their words can be matched.
    changed: Vec<&'a Text>,
}

impl<'a> Places<'a> {
    fn of(documents: &'a [Text], prompt: &'a [u8]) -> Self {
        let mut places = Self { prompt, found: Vec::new(), changed: Vec::new() };
        for document in documents {
            let (text, from) = (
                document.content.trim_ascii(),
                places.found.last().map_or(0, |(_, last)| last.end),
            );
            match memmem::find(&prompt[from..], text.as_bytes()) {
                Some(at) => places.found.push((document, from + at..from + at + text.len())),
                None => places.changed.push(document),
            }
        }
        places
    }

    /// The document that these bytes of the prompt are in, but for the white space around them, and where they start in it.
    fn find(&self, passage: Range<usize>) -> Option<(&'a Text, usize)> {
        let spaced = &self.prompt[passage.clone()];
        let (start, text) = (passage.end - spaced.trim_ascii_start().len(), spaced.trim_ascii());
        match self.found.iter().find(|(_, at)| at.start <= start && start + text.len() <= at.end) {
            Some((document, at)) => {
                let trimmed = document.content.len() - document.content.trim_ascii_start().len();
                Some((document, trimmed + start - at.start))
            }
            None => self.changed.iter().find_map(|&document| {
                Some((document, memmem::find(document.content.as_bytes(), text)?))
            }),
        }
    }
}

fn has_letters(piece: &str) -> bool {
    piece.chars().any(|c| c.is_alphanumeric() || c == char::REPLACEMENT_CHARACTER)
}

/// Why a session cannot name sources.
pub const NEEDS_AUTO: &str = "sources need --method auto, and a --budget below the whole context";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_role_or_an_answer_is_no_source_though_a_document_has_its_words() {
        let documents = [" My assistant came.\nYes.\n", "A \"tool\".\nIt is 7."]
            .map(|text| Text::from(text.to_owned()));
        let prompt =
            "user\n|My assistant came.\n|Yes.|\nassistant\n|Yes.|\nA \\\"tool\\\".|\nIt is 7.";
        let (joined, mut start) = (prompt.replace('|', ""), 0);
        let places = Places::of(&documents, joined.as_bytes());
        let quoted = prompt.split('|').map(|passage| {
            start += passage.len();
            places.find(start - passage.len()..start).map(|(_, at)| at)
        });
        assert_eq!(Vec::from_iter(quoted), [None, Some(1), Some(20), None, None, None, Some(10)]);
    }
}
