//! The passages that a model is measured on.

use crate::{
    error::{Error, Result},
    llama::{Token, model::Model},
};

/// Model-written, of mixed kinds. The order alternates them between a profile's two halves.
const BUILT_IN: [&str; 8] = [
    include_str!("calibration/story-1.txt"),
    include_str!("calibration/story-2.txt"),
    include_str!("calibration/dialogue.txt"),
    include_str!("calibration/story-3.txt"),
    include_str!("calibration/essay.txt"),
    include_str!("calibration/report.txt"),
    include_str!("calibration/code.txt"),
    include_str!("calibration/records.txt"),
];

/// The shortest prefix that leaves enough rows between the protected ones.
const SHORTEST_PREFIX: usize = 128;

/// All built-in texts as one.
pub fn built_in_text() -> String {
    BUILT_IN.join("\n\n")
}

/// Runs of tokens of equal length: a prefix, and what follows it.
pub struct Passages {
    pub tokens: Vec<Vec<Token>>,
    pub prefix: usize,
}

impl Passages {
    /// Takes `count` passages from `texts` in turn, evenly spaced within each, or from the
    /// built-in texts if there are none. `after` tokens follow each prefix. The prefix shrinks to
    /// fit the model's context and the shortest text.
    pub fn new(
        model: &Model,
        texts: &[String],
        count: usize,
        prefix: usize,
        after: usize,
    ) -> Result<Self> {
        let texts = if texts.is_empty() {
            BUILT_IN.to_vec()
        } else {
            texts.iter().map(String::as_str).collect()
        };
        let vocab = model.vocab();
        let start = vocab.with_bos(Vec::new());
        let texts: Vec<Vec<Token>> =
            texts.iter().take(count).map(|text| vocab.plain(text)).collect();
        let shortest = texts.iter().map(|text| start.len() + text.len()).min().unwrap_or(0);
        let needed = SHORTEST_PREFIX + after;
        if model.context_length() < needed {
            let context = model.context_length();
            return Err(Error::Unsupported(format!(
                "this model's context of {context} tokens is too short to measure; use --stock"
            )));
        } else if shortest < needed {
            return Err(Error::Invalid(format!(
                "a text has {shortest} tokens, and each needs at least {needed}; give longer ones"
            )));
        } else if prefix < SHORTEST_PREFIX {
            return Err(Error::Invalid(format!(
                "the prefix must have at least {SHORTEST_PREFIX} tokens"
            )));
        }
        let prefix = prefix.min(shortest.min(model.context_length()) - after);

        let passage = |index: usize| {
            let (text, length) = (&texts[index % texts.len()], prefix + after - start.len());
            let (turn, turns) =
                (index / texts.len(), (count - index % texts.len()).div_ceil(texts.len()));
            // The middles of equal stretches, which keeps clear of a book's front and back matter.
            let first = (text.len() - length) * (2 * turn + 1) / (2 * turns);
            [&start[..], &text[first..first + length]].concat()
        };
        Ok(Self { tokens: (0..count).map(passage).collect(), prefix })
    }
}
