//! Making room in a conversation that has filled its context: small talk goes before documents.

use std::ops::Range;

use super::{
    message::{Message, Role},
    prompt::Prompt,
};
use crate::{error::Result, event::Observer, llama::model::Model, notice::Notice};

/// A message that takes this part of the context is a document, even if it came from no file.
const DOCUMENT_SHARE: usize = 4;
/// A document is dropped only if it would leave an answer fewer tokens than this.
const LEAST_ROOM: usize = 32;

/// Drops the oldest turns of small talk until a third of the context is free, so that the next
/// turn need not do it again. The oldest documents go only if there is no other way. Returns
/// false if there is only the last turn, and fails if that is too long.
pub fn make_room(
    messages: &mut Vec<Message>,
    model: &Model,
    prompt: impl Fn(&[Message]) -> Result<Prompt>,
    context: usize,
    observer: Observer<'_>,
) -> Result<bool> {
    let starts: Vec<usize> =
        (0..messages.len()).filter(|&i| messages[i].role == Role::User).collect();
    if starts.len() < 2 {
        return Ok(false);
    }
    let is_document = |turn: &Range<usize>| {
        let Message { content, files, pictures, .. } = &messages[turn.start];
        !files.is_empty()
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

    let kept = without(few, many);
    prompt(&kept)?;
    let names: Vec<String> =
        documents[..few].iter().map(|turn| describe(&messages[turn.start])).collect();
    let (dropped, turns) = (few + many, starts.len());
    let turns = match () {
        () if few > 0 => format!("{dropped} of {turns} turns, with {}", names.join(" and ")),
        () if documents.is_empty() => format!("the oldest {dropped} of {turns} turns"),
        () => format!("{dropped} of {turns} turns but no document"),
    };
    Notice::TurnsDropped { context, turns }.tell(observer);
    *messages = kept;
    Ok(true)
}

/// The least number that is `enough`, or else `most`.
fn least(most: usize, enough: impl Fn(usize) -> bool) -> usize {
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
