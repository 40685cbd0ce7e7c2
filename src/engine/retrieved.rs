//! What stays in view of a [folded](crate::policy::fold) text.

use crate::{
    llama::{Token, model::Model},
    policy::{fold::Fold, retrieval},
};

/// The blocks that are [retrieved](retrieval), the most wanted first.
#[derive(Default)]
pub struct Retrieved {
    /// The tokens of the system prompt and the tools.
    pub pinned: usize,
    pub of_prompt: Vec<usize>,
    pub of_answer: Vec<usize>,
    /// Which word each token of the vocabulary is, once there has been a search.
    words: Vec<u32>,
}

impl Retrieved {
    /// Retrieves what the end of `prompt` asks for.
    pub fn aim(&mut self, model: &Model, fold: Option<Fold>, prompt: &[Token]) {
        self.of_prompt = fold.map(|fold| self.search(model, fold, prompt)).unwrap_or_default();
        self.of_answer.clear();
    }

    pub fn search(&mut self, model: &Model, fold: Fold, text: &[Token]) -> Vec<usize> {
        let end = fold.retrievable(text.len());
        if end == 0 {
            return Vec::new();
        } else if self.words.is_empty() {
            self.words = model.vocab().words();
        }
        // A token that the model lacks is refused when it is read.
        retrieval::blocks(text, |&token| self.words.get(token as usize).copied().unwrap_or(0), end)
    }
}
