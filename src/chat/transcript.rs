//! The tokens that a conversation's text had, for its next turn.

use serde::{Deserialize, Serialize};

use crate::llama::Token;

/// The text and the tokens of a conversation so far.
///
/// A model's own tokens are often not those that the tokenizer would make of its answer. Keeping
/// them lets the next turn share its whole start with the session.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Transcript {
    text: String,
    pub tokens: Vec<Token>,
    /// The bytes and the tokens at the end of each answer.
    ends: Vec<(usize, usize)>,
}

impl Transcript {
    /// The bytes and the tokens up to the last answer that `prompt` has too.
    pub fn shared_with(&self, prompt: &str) -> (usize, &[Token]) {
        let same =
            self.text.bytes().zip(prompt.bytes()).take_while(|(old, new)| old == new).count();
        let fits = |&&(bytes, tokens): &&(usize, usize)| {
            bytes <= same && prompt.is_char_boundary(bytes) && tokens <= self.tokens.len()
        };
        self.ends
            .iter()
            .rfind(fits)
            .map_or((0, &[]), |&(bytes, tokens)| (bytes, &self.tokens[..tokens]))
    }

    /// Notes that `prompt` was answered. `answer` is left out if it is not all that `tokens` say.
    pub(super) fn record(&mut self, prompt: String, answer: Option<&str>, tokens: &[Token]) {
        let (bytes, _) = self.shared_with(&prompt);
        self.ends.retain(|&(end, _)| end <= bytes);
        self.text = prompt + answer.unwrap_or_default();
        self.tokens = tokens.to_vec();
        self.ends.extend(answer.map(|_| (self.text.len(), tokens.len())));
    }
}
