//! Asking a model one row.

use std::ops::ControlFlow;

use super::{Dataset, Row};
use crate::{
    chat::Chat,
    error::Result,
    eval::shared::{SharedStart, follow_up},
    event::{Event, Observer},
    llama::{Token, sampling::Sampling},
};

/// Whether the question is known when the context is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// The question is inside the compressed prompt
    Aware,
    /// The question follows it, as in kvpress
    Agnostic,
}

/// The greedy answer to `row`, of at most `most` tokens. `chat` must be raw if the task is.
/// A prompt of more than `max_length` tokens loses its middle, as in the official script.
/// `shared` saves the next method from reading the same row again.
pub fn answer(
    chat: &mut Chat,
    (dataset, row): (&Dataset, &Row),
    protocol: Protocol,
    (max_length, most): (usize, usize),
    shared: &mut SharedStart,
    observer: Observer<'_>,
) -> Result<String> {
    chat.clear()?;
    let [mut context, question] = dataset.prompt(row);
    let mut whole = format!("{context}{question}");
    let vocab = chat.session().model().vocab();
    if let Some(halves) = halves(&vocab.plain(&whole), max_length) {
        let [first, last] = halves.map(|half| vocab.text(half));
        whole = format!("{first}{last}");
        context = whole.strip_suffix(&question).unwrap_or(&first).to_owned();
    }

    let prompt = chat.prompt_for(&whole)?;
    let known = match protocol {
        Protocol::Aware => prompt.len(),
        Protocol::Agnostic => chat
            .prompt_for(&context)?
            .iter()
            .zip(&prompt)
            .take_while(|(a, b)| a == b)
            .count()
            .max(1),
    };
    let session = chat.session_mut();
    let mut reading = shared.read(session, &prompt[..known], observer)?;
    if known < prompt.len() {
        reading = follow_up(session, &prompt, observer)?;
    }

    let (one_line, mut tokens) = (dataset.task.name == "samsum", 0);
    let mut until_newline = |event: Event<'_>| {
        tokens += usize::from(matches!(event, Event::Text(_)));
        match event {
            Event::Text("\n") if one_line && tokens > 1 => ControlFlow::Break(()),
            _ => observer(event),
        }
    };
    Ok(session
        .generate(reading, &Sampling::greedy(most.min(dataset.answer_tokens)), &mut until_newline)?
        .text)
}

/// The start and the end of `tokens`, if they are more than `max_length`.
fn halves(tokens: &[Token], max_length: usize) -> Option<[&[Token]; 2]> {
    let half = max_length / 2;
    (tokens.len() > max_length).then(|| [&tokens[..half], &tokens[tokens.len() - half..]])
}

#[test]
fn a_long_prompt_loses_its_middle() {
    assert_eq!(halves(&[1, 2, 3, 4, 5, 6], 5), Some([&[1, 2][..], &[5, 6]]));
    assert_eq!(halves(&[1, 2, 3, 4, 5], 5), None);
}
