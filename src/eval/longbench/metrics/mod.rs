//! LongBench's metrics (Bai et al., 2024), with the quirks of its Python script, so that scores
//! compare with published ones.

mod class;
mod code;
mod f1;
mod number;
mod rouge;

/// A way to compare a prediction with an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// The overlap of words, ignoring case, ASCII punctuation and articles.
    F1,
    /// Summary-level ROUGE-L.
    RougeL,
    /// Whether the right class is named, divided among all that are.
    Class,
    /// The share of the predicted numbers that are the answer.
    Count,
    /// The share of the predicted numbers that are the `N` of the answer's `Paragraph N`.
    Retrieval,
    /// How like the answer the first line of code is.
    Code,
}

impl Metric {
    /// From 0 to 1. Only [`Metric::Class`] reads `classes`.
    pub fn score(self, prediction: &str, answer: &str, classes: &[String]) -> f64 {
        match self {
            Self::F1 => f1::score(prediction, answer),
            Self::RougeL => rouge::score(prediction, answer),
            Self::Class => class::score(prediction, answer, classes),
            Self::Count => number::count(prediction, answer),
            Self::Retrieval => number::retrieval(prediction, answer),
            Self::Code => code::score(prediction, answer),
        }
    }
}

/// Python's `str.split()`, to which ASCII's four separators are white space too.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || matches!(c, '\x1c'..='\x1f'))
        .filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::{Metric::*, *};

    #[test]
    fn words_split_where_python_splits_them() {
        let found: Vec<_> = words(" a\x1fb\u{a0}\n c\u{200b}d ").collect();
        assert_eq!(found, ["a", "b", "c\u{200b}d"]);
    }

    #[test]
    fn odd_input_scores_between_0_and_1() {
        let texts = ["", " ", "\n", ".", ". .", "the", "#", "\0", "İΣ", "Paragraph ", "7"];
        let classes = texts.map(String::from);
        for metric in [F1, RougeL, Class, Count, Retrieval, Code] {
            for (prediction, answer) in texts.iter().flat_map(|a| texts.map(|b| (a, b))) {
                let score = metric.score(prediction, answer, &classes);
                assert!((0.0..=1.0).contains(&score), "{metric:?}: {prediction:?}, {answer:?}");
            }
        }
    }
}
