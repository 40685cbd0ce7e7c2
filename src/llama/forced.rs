//! Text that a grammar leaves no choice about, in the tokens that the model knows it by.
//!
//! A model that does not know what must come next finds short tokens likeliest, and writes the key
//! "number" as `n`, `umb`, `e`, `r`. It then cannot read its own key, and makes the value up. So a
//! token is joined with the forced text after it, as the tokenizer would. No text is ruled out by that.
//!
//! The quote that opens a string needs the same care. A model that wants a number there writes a space,
//! and is then held to whatever starts with a quote, such as `">` or `"\`. So the quote joins that space,
//! and a quote that the model did not want comes alone.

use llama_cpp_2::{
    sampling::LlamaSampler,
    token::{LlamaToken, data::LlamaTokenData, data_array::LlamaTokenDataArray},
};

use super::{Token, vocab::Vocab};

/// Enough to tell where a word's first token ends.
const MOST_BYTES: usize = 32;

/// It works from a token at which the model was overruled until the grammar leaves it a choice again.
/// A model that keeps to the grammar by itself is left alone, but for a space before a quote.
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
        let (was_working, own) = (std::mem::take(&mut self.is_working), vocab.spelled(token));
        if !(was_working || own == b" ") || vocab.is_mark(token) {
            return None;
        }
        let forced = self.forced_after(vocab, grammar.clone(), token);
        let opens_string = own == b" " && forced.starts_with(b"\"");
        self.is_working = was_working && !forced.is_empty();
        let text = [&own[..], &forced].concat();
        let text = text.utf8_chunks().next()?.valid();
        let first = match vocab.going_on(text, |text| vocab.plain(text))[..] {
            [first, ..] if opens_string => first,
            // The last token might run on into what the model is free to choose.
            [first, _, ..] if was_working => first,
            _ => return None,
        };
        let spelled = vocab.spelled(first);
        let is_longer = spelled.len() > own.len() && text.as_bytes().starts_with(&spelled);
        (is_longer && !vocab.is_mark(first)).then_some(first)
    }

    /// The quote alone, if `token` opens a string and goes on into it.
    pub fn bare_quote(
        &mut self,
        vocab: &Vocab<'_>,
        grammar: &LlamaSampler,
        token: Token,
    ) -> Option<Token> {
        let own = vocab.spelled(token);
        let quote = ["\"", " \""].into_iter().find(|quote| own.starts_with(quote.as_bytes()))?;
        let [bare] = vocab.going_on(quote, |text| vocab.plain(text))[..] else { return None };
        let mut grammar = grammar.clone();
        let fits =
            vocab.spelled(bare) == quote.as_bytes() && grammar.try_accept(LlamaToken(bare)).is_ok();
        // No letter can follow one that closes a string.
        let is_letter = |next: Token| vocab.spelled(next).iter().all(u8::is_ascii_alphanumeric);
        (fits && self.allowed(vocab, &mut grammar).into_iter().any(is_letter)).then_some(bare)
    }

    fn forced_after(
        &mut self,
        vocab: &Vocab<'_>,
        mut grammar: LlamaSampler,
        token: Token,
    ) -> Vec<u8> {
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

    /// Those of the probes that may come next.
    fn allowed(&mut self, vocab: &Vocab<'_>, grammar: &mut LlamaSampler) -> Vec<Token> {
        if self.probes.is_empty() {
            let is_probe = |&token: &Token| vocab.is_mark(token) || vocab.spelled(token).len() == 1;
            let candidate = |token| LlamaTokenData::new(LlamaToken(token), 0.0, 0.0);
            self.probes = (0..vocab.size() as Token).filter(is_probe).map(candidate).collect();
        }
        let mut candidates = LlamaTokenDataArray::new(self.probes.clone(), false);
        grammar.apply(&mut candidates);
        let allowed = candidates.data.iter().filter(|candidate| candidate.logit().is_finite());
        allowed.map(|candidate| candidate.id().0).collect()
    }

    /// A token for the byte that must come next, if there is one.
    fn only_byte(&mut self, vocab: &Vocab<'_>, grammar: &mut LlamaSampler) -> Option<Token> {
        let mut allowed = self.allowed(vocab, grammar).into_iter().peekable();
        let first = *allowed.peek()?;
        // SentencePiece has two tokens for most letters.
        let byte = vocab.spelled(first);
        allowed.all(|token| !vocab.is_mark(token) && vocab.spelled(token) == byte).then_some(first)
    }
}
