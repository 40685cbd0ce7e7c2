//! Making room in a conversation that has filled its context: small talk goes before documents.

use std::ops::Range;

use super::{
    message::{Message, Role},
    prompt::Prompt,
};
use crate::{
    error::{Error, Result},
    llama::{model::Model, sampling::Sampling},
    notice::Notice,
};

/// A message that takes this part of the context is a document, even if it came from no file.
const DOCUMENT_SHARE: usize = 4;
/// A document is dropped only if it would leave an answer fewer tokens than this.
const LEAST_ROOM: usize = 32;
/// A prompt is tight if it leaves an answer less than this part of the context, and fewer tokens than this.
const ANSWER_SHARE: usize = 8;
const AMPLE_ROOM: usize = 1024;

/// A conversation that has made room.
pub struct Room {
    pub kept: Vec<Message>,
    /// The turns that have gone, by their number.
    pub dropped: Vec<usize>,
    pub drops_a_document: bool,
    pub notice: Notice,
}

/// Whether `prompt` is too long for the `context`, or would cut its answer short.
pub fn is_tight(prompt: &Result<Prompt>, context: usize, sampling: &Sampling) -> bool {
    let room =
        (context / ANSWER_SHARE).min(AMPLE_ROOM).min(sampling.max_tokens.unwrap_or(usize::MAX));
    match prompt {
        Ok(prompt) => prompt.tokens.len() + room > context,
        Err(error) => matches!(error, Error::PromptTooLong { .. }),
    }
}

/// The system prompt, the turns that have files, and the last turn.
pub fn without_talk(messages: &[Message]) -> Vec<Message> {
    let turns: Vec<_> = messages.chunk_by(|_, next| next.role != Role::User).collect();
    let stays = |(index, turn): &(usize, &&[Message])| {
        turn[0].role != Role::User || !turn[0].spans.is_empty() || index + 1 == turns.len()
    };
    turns.iter().enumerate().filter(stays).flat_map(|(_, turn)| turn.to_vec()).collect()
}

/// Drops the oldest turns of small talk until a third of the context is free, so that the next
/// turn need not do it again. The oldest documents go only if there is no other way. `None` if there
/// is only the last turn. That may be too long in any case.
pub fn make(
    messages: &[Message],
    model: &Model,
    prompt: impl Fn(&[Message]) -> Result<Prompt>,
    context: usize,
) -> Option<Room> {
    let starts: Vec<usize> =
        (0..messages.len()).filter(|&i| messages[i].role == Role::User).collect();
    if starts.len() < 2 {
        return None;
    }
    let is_document = |turn: &Range<usize>| {
        let Message { content, files, spans, pictures, .. } = &messages[turn.start];
        !files.is_empty()
            || !spans.is_empty()
            || !pictures.is_empty()
            || model.tokenize(content).len() >= context / DOCUMENT_SHARE
    };
    let (documents, talk): (Vec<_>, Vec<_>) =
        starts.windows(2).map(|pair| pair[0]..pair[1]).partition(is_document);
    let without = |few: usize, many: usize| -> Vec<Message> {
        let dropped = || documents[..few].iter().chain(&talk[..many]);
        let stays = |index: &usize| !dropped().any(|turn| turn.contains(index));
        (0..messages.len()).filter(stays).map(|index| messages[index].clone()).collect()
    };
    let leaves = |room: usize, kept: Vec<Message>| {
        prompt(&kept).is_ok_and(|prompt| prompt.tokens.len() + room <= context)
    };
    let few = least(documents.len(), |few| leaves(LEAST_ROOM, without(few, talk.len())));
    let many = least(talk.len(), |many| leaves(context / 3, without(few, many)));
    let (few, many) = match few + many {
        0 => (usize::from(talk.is_empty()), talk.len().min(1)),
        _ => (few, many),
    };

    let names: Vec<String> =
        documents[..few].iter().map(|turn| describe(&messages[turn.start])).collect();
    let (dropped, turns) = (few + many, starts.len());
    let turns = match () {
        () if few > 0 => format!("{dropped} of {turns} turns, with {}", names.join(" and ")),
        () if documents.is_empty() => format!("the oldest {dropped} of {turns} turns"),
        () => format!("{dropped} of {turns} turns but no document"),
    };
    let gone = documents[..few].iter().chain(&talk[..many]);
    Some(Room {
        kept: without(few, many),
        dropped: gone.map(|turn| starts.partition_point(|&start| start < turn.start)).collect(),
        drops_a_document: few > 0,
        notice: Notice::TurnsDropped { context, turns },
    })
}

/// The least number that is `enough`, or else `most`.
pub fn least(most: usize, enough: impl Fn(usize) -> bool) -> usize {
    (0..most).collect::<Vec<_>>().partition_point(|&number| !enough(number))
}

fn describe(document: &Message) -> String {
    let start: Vec<&str> = document.content.split_whitespace().take(6).collect();
    match &document.files[..] {
        [] if !document.pictures.is_empty() => "a picture".into(),
        [] => format!(
            "the text that begins {:?}",
            start.join(" ").chars().take(40).collect::<String>()
        ),
        files => files.join(" and ").replace(char::is_control, " "),
    }
}
