//! Pictures on their way through a template, where each is a *marker* with its digest.

use super::message::Message;
use crate::{picture::Picture, text::PICTURE};

/// No [quoted](super::specials) text has it.
const OPENING: &str = "\u{FDD0}\u{FDD3}";

fn marker(picture: &Picture) -> String {
    picture.digest.iter().fold(OPENING.into(), |text, byte| format!("{text}{byte:02x}"))
}

/// The content of `message` with a marker for each picture, and `quote` applied to the rest.
pub fn marked(message: &Message, quote: &dyn Fn(&str) -> String) -> String {
    let (mut text, mut done) = (String::new(), 0);
    for (at, picture) in &message.pictures {
        // The content may have been changed since.
        let before =
            message.content.get(done..*at).filter(|_| message.content[*at..].starts_with(PICTURE));
        text.extend([quote(before.unwrap_or_default()), marker(picture)]);
        done = before.map_or(done, |_| at + PICTURE.len_utf8());
    }
    text + &quote(&message.content[done..])
}

/// Cuts `prompt` at the markers of `pictures`: each text, and the picture after it. The last has none.
pub fn split<'a>(prompt: &'a str, pictures: &'a [Picture]) -> Vec<(&'a str, Option<&'a Picture>)> {
    let markers: Vec<String> = pictures.iter().map(marker).collect();
    let (mut parts, mut done) = (Vec::new(), 0);
    for (at, _) in prompt.match_indices(OPENING) {
        if let Some(nth) = markers.iter().position(|marker| prompt[at..].starts_with(marker)) {
            parts.push((&prompt[done..at], Some(&pictures[nth])));
            done = at + markers[nth].len();
        }
    }
    parts.push((&prompt[done..], None));
    parts
}
