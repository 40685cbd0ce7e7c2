//! Text that a grammar leaves no choice about, in the tokens that the model knows it by.
//!
//! A model that does not know what must come next finds short tokens likeliest, and writes the key
//! "number" as `n`, `umb`, `e`, `r`. It then cannot read its own key, and makes the value up. So a
//! token is joined with the forced text after it, as the tokenizer would. No text is ruled out by that.

use llama_cpp_2::{
    sampling::LlamaSampler,
    token::{LlamaToken, data::LlamaTokenData, data_array::LlamaTokenDataArray},
};

use super::{Token, vocab::Vocab};

/// Enough to tell where a word's first token ends.
const MOST_BYTES: usize = 32;

/// It works from a token at which the model was overruled until the grammar leaves it a choice again.
/// A model that keeps to the grammar by itself is left alone.
#[derive(Default)]
pub struct Joiner {
    pub is_working: bool,
    /// The tokens that tell whether there is a choice: those of one byte, and the marks.
    probes: Vec<LlamaTokenData>,
}

impl Joiner {
    /// A longer token for `token` and the start of what `grammar` would force after it.
    pub fn join(
        &mut self,
        vocab: &Vocab<'_>,
        grammar: &LlamaSampler,
        token: Token,
    ) -> Option<Token> {
        if !std::mem::take(&mut self.is_working) || vocab.is_mark(token) {
            return None;
        }
        let (own, forced) =
            (vocab.spelled(token), self.forced_after(vocab, grammar.clone(), token));
        self.is_working = !forced.is_empty();
        let text = [&own[..], &forced].concat();
        let text = text.utf8_chunks().next()?.valid();
        // The last token might run on into what the model is free to choose.
        let [first, _, ..] = vocab.going_on(text, |text| vocab.plain(text))[..] else {
            return None;
        };
        let spelled = vocab.spelled(first);
        let is_longer = spelled.len() > own.len() && text.as_bytes().starts_with(&spelled);
        (is_longer && !vocab.is_mark(first)).then_some(first)
    }

    fn forced_after(
        &mut self,
        vocab: &Vocab<'_>,
        mut grammar: LlamaSampler,
        token: Token,
    ) -> Vec<u8> {
        if self.probes.is_empty() {
            let is_probe = |&token: &Token| vocab.is_mark(token) || vocab.spelled(token).len() == 1;
            let candidate = |token| LlamaTokenData::new(LlamaToken(token), 0.0, 0.0);
            self.probes = (0..vocab.size() as Token).filter(is_probe).map(candidate).collect();
        }
        let (mut text, mut last) = (Vec::new(), token);
        while text.len() < MOST_BYTES
            && grammar.try_accept(LlamaToken(last)).is_ok()
            && let Some(next) = self.only_byte(vocab, &mut grammar)
        {
            text.extend(vocab.spelled(next));
            last = next;
        }
        text
    }

    /// A token for the byte that must come next, if there is one.
    fn only_byte(&self, vocab: &Vocab<'_>, grammar: &mut LlamaSampler) -> Option<Token> {
        let mut candidates = LlamaTokenDataArray::new(self.probes.clone(), false);
        grammar.apply(&mut candidates);
        let allowed = candidates.data.iter().filter(|candidate| candidate.logit().is_finite());
        let mut allowed = allowed.map(|candidate| candidate.id().0).peekable();
        let first = *allowed.peek()?;
        // SentencePiece has two tokens for most letters.
        let byte = vocab.spelled(first);
        allowed.all(|token| !vocab.is_mark(token) && vocab.spelled(token) == byte).then_some(first)
    }
}
