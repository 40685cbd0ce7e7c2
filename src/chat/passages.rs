//! Cutting a text into sentences and lines.

use std::{ops::Range, sync::LazyLock};

use regex::Regex;

/// A passage is a line or a sentence of at least the first number of tokens. A long one ends with
/// the first clause after the second number, and at the latest after the third.
const LENGTHS: [usize; 3] = [8, 40, 96];
/// What may follow the end of a sentence.
pub const CLOSERS: [char; 5] = ['"', '\'', '”', '’', ')'];
/// A line end, a word with the space before it, or a letter of a script that has no spaces.
static PIECE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"\n|[^\S\n]?(?:[!-\x{2E7F}--\s]{1,16}|\S)|\s").expect("it is valid")
});

/// The bytes of each passage that is not blank, without the space around it.
pub fn of_text(text: &str) -> impl Iterator<Item = Range<usize>> {
    let found: Vec<_> = PIECE.find_iter(text).collect();
    let passages = of_pieces(&Vec::from_iter(found.iter().map(regex::Match::as_str)));
    passages.into_iter().filter_map(move |pieces| {
        let end = found[pieces.end - 1].end();
        let own = text[found[pieces.start].start()..end].trim_start();
        (!own.is_empty()).then(|| end - own.len()..end - own.len() + own.trim_end().len())
    })
}

/// Cuts a text, given as the `pieces` of its tokens.
pub fn of_pieces(pieces: &[impl AsRef<str>]) -> Vec<Range<usize>> {
    let (mut passages, mut start) = (Vec::new(), 0);
    for (at, piece) in pieces.iter().map(AsRef::as_ref).enumerate() {
        let next = pieces.get(at + 1).map_or("", AsRef::as_ref);
        let bare = piece.trim_end_matches(CLOSERS);
        let ends_sentence = bare.ends_with(['。', '！', '？'])
            || (bare.ends_with(['.', '!', '?']) && next.starts_with(char::is_whitespace));
        let is_wrapped = piece == "\n" && at >= start + 3 && next.starts_with(char::is_lowercase);
        let length = at + 1 - start;
        if next.is_empty()
            || piece.is_empty()
            || (piece.contains('\n') && !is_wrapped)
            || (ends_sentence && length >= LENGTHS[0])
            || (bare.ends_with([';', ':', '；', '，']) && length >= LENGTHS[1])
            || length >= LENGTHS[2]
        {
            passages.push(std::mem::replace(&mut start, at + 1)..at + 1);
        }
    }
    passages
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_passage_is_a_sentence_or_a_line_and_never_spans_a_special_token() {
        let text = "|user|\n|Mr|.| Po| came|\n|to| a| big| inn|.| Ah|.|\n|Row| 1||next";
        let pieces: Vec<String> = text.split('|').map(str::to_owned).collect();
        let texts: Vec<String> =
            of_pieces(&pieces).into_iter().map(|at| pieces[at].concat()).collect();
        assert_eq!(
            texts,
            ["", "user\n", "Mr. Po came\nto a big inn.", " Ah.\n", "Row 1", "", "next"]
        );
    }
}
