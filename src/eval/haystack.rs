//! Hiding sentences in a long text, and finding values in an answer.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::llama::{Token, model::Model};

/// `length` tokens from anywhere in `text`, which repeats if it is short.
pub fn excerpt(model: &Model, text: &[Token], length: usize, random: &mut ChaCha8Rng) -> String {
    let start = random.random_range(..=text.len().saturating_sub(length));
    let tokens: Vec<Token> = text.iter().copied().cycle().skip(start).take(length).collect();
    model.vocab().text(&tokens)
}

/// Puts each of `insertions` after a sentence of `document`, at a random depth.
pub fn hide(
    document: &mut String,
    insertions: impl IntoIterator<Item = String>,
    random: &mut ChaCha8Rng,
) {
    hide_at(document, insertions.into_iter().map(|text| (random.random_range(0.05..0.9), text)));
}

/// The same at the depths that are given, from 0 to 1.
pub fn hide_at(document: &mut String, insertions: impl Iterator<Item = (f64, String)>) {
    let mut places: Vec<_> =
        insertions.map(|(depth, text)| (sentence_end(document, depth), text)).collect();
    places.sort_by_key(|&(place, _)| std::cmp::Reverse(place));
    for (place, text) in places {
        document.insert_str(place, &text);
    }
}

/// Where `document` first has `value`, whole: from 0 at its start to 1 at its end.
pub fn depth(document: &str, value: &str) -> Option<f64> {
    let is_word = |c: char| c.is_ascii_alphanumeric();
    let is_whole = |&at: &usize| {
        !document[..at].ends_with(is_word) && !document[at + value.len()..].starts_with(is_word)
    };
    document
        .match_indices(value)
        .map(|(at, _)| at)
        .find(is_whole)
        .map(|at| at as f64 / document.len() as f64)
}

/// `document`, without as much of its middle as leaves `most` tokens, if there is such a limit.
pub fn fitted(model: &Model, document: &str, most: Option<usize>) -> String {
    let (vocab, half) = (model.vocab(), most.unwrap_or_default() / 2);
    match most.map(|_| vocab.plain(document)).filter(|tokens| tokens.len() > 2 * half) {
        Some(tokens) => vocab.text(&[&tokens[..half], &tokens[tokens.len() - half..]].concat()),
        None => document.into(),
    }
}

/// Whether `text` has the words of `value` in a row, each whole and not as a part of a longer
/// number or word.
pub fn states(text: &str, value: &str) -> bool {
    let value = words(value);
    words(text).windows(value.len().max(1)).any(|run| run == value)
}

fn words(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect()
}

/// The end of the first sentence after `depth`, a share of `text`; failing that, the place itself.
fn sentence_end(text: &str, depth: f64) -> usize {
    let place = (text.len() as f64 * depth) as usize;
    let start = (place..).find(|&at| text.is_char_boundary(at)).unwrap_or(0);
    let ends = text[start..].match_indices(['.', '。']).map(|(at, stop)| start + at + stop.len());
    ends.take_while(|&end| end < start + 1000)
        .find(|&end| !text[end..].starts_with(|c: char| c.is_ascii_graphic()))
        .unwrap_or(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fact_within_a_longer_number_or_word_is_wrong() {
        assert!(states(" 58388.", "58388") && states("是58388。", "58388"));
        assert!(states("It is \"Priya\"", "Priya"));
        assert!(!states(" 58388894441.", "58388") && !states(" 158388", "58388"));
        assert!(!states(" Priyanka", "Priya"));
    }

    #[test]
    fn a_depth_is_that_of_the_whole_value() {
        assert_eq!(depth("5185 518, ", "518"), Some(0.5));
        assert_eq!(depth("5185", "518"), None);
    }

    #[test]
    fn a_quotation_needs_every_word_in_order_but_not_its_punctuation() {
        assert!(states("It says: \"The mill,\nonce red, fell.\"", "The mill, once red, fell."));
        assert!(!states("The mill fell, once red.", "The mill, once red, fell."));
    }
}
