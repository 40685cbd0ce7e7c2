//! The synthetic tasks, whose answer is a number. Digits are those of any script, as in Python.

use std::sync::LazyLock;

use regex::Regex;

static NUMBER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\d+").expect("the pattern is valid"));
static PARAGRAPH: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"Paragraph (\d+)").expect("the pattern is valid"));

/// Numbers compare as text, so `04` is not `4`.
pub fn count(prediction: &str, answer: &str) -> f64 {
    let numbers: Vec<_> = NUMBER.find_iter(prediction).map(|number| number.as_str()).collect();
    let right = numbers.iter().filter(|&&number| number == answer).count();
    right as f64 / numbers.len().max(1) as f64
}

/// An answer that names no paragraph, on which the official script fails, scores 0.
pub fn retrieval(prediction: &str, answer: &str) -> f64 {
    PARAGRAPH.captures(answer).map_or(0.0, |paragraph| count(prediction, &paragraph[1]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_run_of_digits_is_a_guess() {
        // 4, 04, 4 and 5.
        assert_eq!(count("4, 04 or 4.5", "4"), 0.5);
        // An Arabic-Indic digit is one, and a superscript is not.
        assert_eq!(count("4² 4٤", "4"), 0.5);
        assert_eq!(count("four", "4"), 0.0);
    }

    #[test]
    fn retrieval_wants_the_first_paragraph_of_the_answer() {
        assert_eq!(retrieval("12", "1. Paragraph 12, Paragraph 2"), 1.0);
        assert_eq!(retrieval("12", "12"), 0.0);
    }
}
