//! F1 over words, for question answering.

use std::{collections::HashMap, sync::LazyLock};

use regex::{Captures, Regex};

use super::words;

/// What lies between two of Python's `\b`, once underscores are gone. The `\b` of `regex` differs:
/// to it a combining mark is part of a word, and `²` is not.
static ALPHANUMERIC: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"[\p{L}\p{N}]+").expect("the pattern is valid"));

pub fn score(prediction: &str, answer: &str) -> f64 {
    let (prediction, answer) = (normalize(prediction), normalize(answer));
    let mut counts = HashMap::<&str, [usize; 2]>::new();
    for (side, text) in [&prediction, &answer].into_iter().enumerate() {
        for word in words(text) {
            counts.entry(word).or_default()[side] += 1;
        }
    }
    let shared: usize = counts.values().map(|&[predicted, wanted]| predicted.min(wanted)).sum();
    if shared == 0 {
        return 0.0;
    }
    let share_of = |text| shared as f64 / words(text).count() as f64;
    let (precision, recall) = (share_of(&prediction), share_of(&answer));
    2.0 * precision * recall / (precision + recall)
}

/// Lower case, with no ASCII punctuation, and a space for each article.
fn normalize(text: &str) -> String {
    let text = text.to_lowercase().replace(|c: char| c.is_ascii_punctuation(), "");
    let blank_article = |run: &Captures| match &run[0] {
        "a" | "an" | "the" => " ".to_owned(),
        other => other.to_owned(),
    };
    ALPHANUMERIC.replace_all(&text, blank_article).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_word_counts_as_often_as_both_sides_have_it() {
        // Two shared words: P = 2/4 and R = 2/2.
        assert_eq!(score("The red, red, RED fox!", "a red fox"), 2.0 / 3.0);
        assert_eq!(score("red red", "red red"), 1.0);
        assert_eq!(score("an", "an"), 0.0);
    }

    #[test]
    fn articles_end_at_pythons_word_boundaries() {
        assert_eq!(normalize("«The» theme"), "« » theme");
        assert_eq!(normalize("a-n a_b"), "  ab");
        assert_eq!(normalize("a² aé a\u{301}"), "a² aé  \u{301}");
    }
}
