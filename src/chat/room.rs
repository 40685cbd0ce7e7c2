//! Making room in a conversation that has filled its context: small talk goes before documents.

use std::ops::Range;

use super::{Chat, Message, Role};
use crate::{
    error::{Error, Result},
    event::{Event, Observer},
    llama::sampler::Sampling,
};

/// A message that takes this part of the context is a document, even if it came from no file.
const DOCUMENT_SHARE: usize = 4;
/// A document is dropped only if it would leave an answer fewer tokens than this.
const LEAST_ROOM: usize = 32;

impl Chat {
    fn prompt_length(&self, messages: &[Message], opening: &str) -> Result<usize> {
        match self.prompt(messages, opening, &Sampling::default()) {
            Ok(prompt) => Ok(prompt.tokens.len()),
            Err(Error::PromptTooLong { tokens, .. }) => Ok(tokens),
            Err(error) => Err(error),
        }
    }

    /// Drops the oldest turns of small talk until a third of the context is free, so that the next
    /// turn need not do it again. The oldest documents go only if there is no other way. Returns
    /// false if there is only the last turn, and fails if that is too long.
    pub(super) fn make_room(
        &self,
        messages: &mut Vec<Message>,
        opening: &str,
        context: usize,
        observer: Observer<'_>,
    ) -> Result<bool> {
        let starts: Vec<usize> =
            (0..messages.len()).filter(|&i| messages[i].role == Role::User).collect();
        if starts.len() < 2 {
            return Ok(false);
        }
        let is_document = |turn: &Range<usize>| {
            let Message { content, files, .. } = &messages[turn.start];
            !files.is_empty()
                || self.session.model().tokenize(content).len() >= context / DOCUMENT_SHARE
        };
        let (documents, talk): (Vec<_>, Vec<_>) =
            starts.windows(2).map(|pair| pair[0]..pair[1]).partition(is_document);
        let without = |few: usize, many: usize| -> Vec<Message> {
            let dropped = || documents[..few].iter().chain(&talk[..many]);
            let stays = |index: &usize| !dropped().any(|turn| turn.contains(index));
            (0..messages.len()).filter(stays).map(|index| messages[index].clone()).collect()
        };
        let leaves = |room: usize, kept: Vec<Message>| {
            self.prompt_length(&kept, opening).is_ok_and(|tokens| tokens + room <= context)
        };
        let few = least(documents.len(), |few| leaves(LEAST_ROOM, without(few, talk.len())));
        let many = least(talk.len(), |many| leaves(context / 3, without(few, many)));
        let (few, many) = match few + many {
            0 => (usize::from(talk.is_empty()), talk.len().min(1)),
            _ => (few, many),
        };

        let kept = without(few, many);
        self.prompt(&kept, opening, &Sampling::default())?;
        let names: Vec<String> =
            documents[..few].iter().map(|turn| describe(&messages[turn.start])).collect();
        let (dropped, turns) = (few + many, starts.len());
        let what = match () {
            () if few > 0 => format!("{dropped} of {turns} turns, with {}", names.join(" and ")),
            () if documents.is_empty() => format!("the oldest {dropped} of {turns} turns"),
            () => format!("{dropped} of {turns} turns but no document"),
        };
        let _ = observer(Event::Notice(&format!(
            "the context of {context} tokens is full: dropped {what}, and reading the rest again"
        )));
        *messages = kept;
        Ok(true)
    }
}

/// The least number that is `enough`, or else `most`.
fn least(most: usize, enough: impl Fn(usize) -> bool) -> usize {
    (0..most).collect::<Vec<_>>().partition_point(|&number| !enough(number))
}

fn describe(document: &Message) -> String {
    let start: Vec<&str> = document.content.split_whitespace().take(6).collect();
    match &document.files[..] {
        [] => format!(
            "the text that begins {:?}",
            start.join(" ").chars().take(40).collect::<String>()
        ),
        files => files.join(" and ").replace(char::is_control, " "),
    }
}
