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
    let place = |text| (sentence_end(document, random.random_range(0.05..0.9)), text);
    let mut places: Vec<(usize, String)> = insertions.into_iter().map(place).collect();
    places.sort_by_key(|&(place, _)| std::cmp::Reverse(place));
    for (place, text) in places {
        document.insert_str(place, &text);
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
    fn a_quotation_needs_every_word_in_order_but_not_its_punctuation() {
        assert!(states("It says: \"The mill,\nonce red, fell.\"", "The mill, once red, fell."));
        assert!(!states("The mill fell, once red.", "The mill, once red, fell."));
    }
}
