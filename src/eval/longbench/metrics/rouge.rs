//! ROUGE-L as version 1.0.1 of Python's `rouge` package has it. Unlike the textbook's, it counts
//! distinct words, and keeps case and all punctuation but the full stop.

use std::collections::HashSet;

use super::words;

pub fn score(prediction: &str, answer: &str) -> f64 {
    let (prediction, answer) = (sentences(prediction), sentences(answer));
    let mut shared = HashSet::new();
    for wanted in &answer {
        for predicted in &prediction {
            shared.extend(common_subsequence(predicted, wanted));
        }
    }
    if shared.is_empty() {
        return 0.0;
    }
    let share_of = |text: &[Vec<&str>]| {
        shared.len() as f64 / text.iter().flatten().collect::<HashSet<_>>().len() as f64
    };
    let (precision, recall) = (share_of(&prediction), share_of(&answer));
    2.0 * precision * recall / (precision + recall + 1e-8)
}

/// The words between full stops. A sentence of only white space has one empty word.
fn sentences(text: &str) -> Vec<Vec<&str>> {
    let pieces = text.split('.').filter(|piece| !piece.is_empty());
    pieces
        .map(|piece| words(piece).collect::<Vec<_>>())
        .map(|sentence| if sentence.is_empty() { vec![""] } else { sentence })
        .collect()
}

/// One longest common subsequence, last word first. Which one it is changes the score.
fn common_subsequence<'a>(predicted: &[&str], wanted: &[&'a str]) -> Vec<&'a str> {
    // `length[i][j]` is that of `predicted[..i]` and `wanted[..j]`.
    let mut length = vec![vec![0u32; wanted.len() + 1]; predicted.len() + 1];
    for (i, a) in predicted.iter().enumerate() {
        for (j, b) in wanted.iter().enumerate() {
            length[i + 1][j + 1] =
                if a == b { length[i][j] + 1 } else { length[i][j + 1].max(length[i + 1][j]) };
        }
    }
    let mut common = Vec::new();
    let (mut i, mut j) = (predicted.len(), wanted.len());
    while i > 0 && j > 0 {
        if predicted[i - 1] == wanted[j - 1] {
            common.push(wanted[j - 1]);
            (i, j) = (i - 1, j - 1);
        } else if length[i][j - 1] > length[i - 1][j] {
            j -= 1;
        } else {
            i -= 1;
        }
    }
    common
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_score_counts_distinct_words_over_all_sentences() {
        // {x, y, z} is shared: P = 3/4 and R = 3/6.
        assert!((score("x x y. z Q", "z x y q r s.") - 0.6).abs() < 1e-8);
        assert_eq!(score("..", "x"), 0.0);
    }

    #[test]
    fn a_blank_sentence_is_one_empty_word() {
        assert_eq!(sentences("x  y..z. "), [vec!["x", "y"], vec!["z"], vec![""]]);
    }

    #[test]
    fn a_tie_drops_the_predicted_word() {
        assert_eq!(common_subsequence(&["y", "x"], &["x", "y"]), ["y"]);
        assert_eq!(common_subsequence(&["x", "y", "z"], &["y", "z", "x"]), ["z", "y"]);
    }
}
