//! Text to tokens and back.

use llama_cpp_2::{token::LlamaToken, token_type::LlamaTokenAttr, vocab::LlamaVocab};

use llama_cpp_sys_2 as sys;

use super::Token;

/// The characters after which a word is cut. No language has such words.
const LONGEST_WORD: usize = 1024;

/// A model's tokenizer.
pub struct Vocab<'m>(pub(super) LlamaVocab<'m>, pub(super) *const sys::llama_vocab);

/// A token that only a template may write, such as `<|im_end|>`.
pub struct Special {
    pub token: Token,
    pub spelling: String,
    /// Whether it swallows the white space before it, and that after it.
    pub strips: [bool; 2],
}

impl Vocab<'_> {
    pub fn size(&self) -> usize {
        self.0.n_tokens() as usize
    }

    pub fn contains(&self, token: Token) -> bool {
        (0..self.0.n_tokens()).contains(&token)
    }

    fn known(&self, token: LlamaToken) -> Option<Token> {
        self.contains(token.0).then_some(token.0)
    }

    pub fn bos(&self) -> Option<Token> {
        self.known(self.0.bos())
    }

    pub fn eos(&self) -> Option<Token> {
        self.known(self.0.eos())
    }

    /// Whether `token` ends an answer.
    pub fn is_end(&self, token: Token) -> bool {
        self.0.is_eog(LlamaToken(token))
    }

    /// The tokens that the model's publisher says must never be sampled.
    pub fn suppressed(&self) -> impl Iterator<Item = Token> {
        self.0.suppress_tokens().iter().map(|token| token.0)
    }

    /// The tokens of `text`, in which the spellings of special tokens are text.
    pub fn plain(&self, text: &str) -> Vec<Token> {
        // SAFETY: the vocabulary is live.
        let is_bpe = unsafe { sys::llama_vocab_type(self.1) } == sys::LLAMA_VOCAB_TYPE_BPE;
        let pieces = if is_bpe { without_long_words(text) } else { vec![text] };
        let tokens =
            pieces.into_iter().flat_map(|piece| self.0.tokenize(piece.as_bytes(), false, false));
        tokens.map(|token| token.0).collect()
    }

    /// Puts the BOS token first if the model wants it there. Many templates write it themselves.
    pub fn with_bos(&self, mut tokens: Vec<Token>) -> Vec<Token> {
        match self.bos() {
            Some(bos) if self.0.should_add_bos() && tokens.first() != Some(&bos) => {
                tokens.insert(0, bos);
            }
            _ => {}
        }
        tokens
    }

    /// Appends what `token` prints as, which may be part of a character, or nothing.
    pub fn append_piece(&self, token: Token, out: &mut Vec<u8>) {
        self.0.token_to_piece_into(LlamaToken(token), out, false, None);
    }

    /// The text of `tokens`, without the special ones.
    pub fn text(&self, tokens: &[Token]) -> String {
        let mut bytes = Vec::new();
        tokens.iter().for_each(|&token| self.append_piece(token, &mut bytes));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// How a template writes `token`.
    pub fn spelling(&self, token: Token) -> String {
        String::from_utf8_lossy(&self.0.token_to_piece(LlamaToken(token), true, None)).into_owned()
    }

    pub fn specials(&self) -> Vec<Special> {
        let special = |token: LlamaToken| {
            let attributes = self.0.attr(token);
            let has = |attribute| attributes.contains(attribute);
            (has(LlamaTokenAttr::Control) || has(LlamaTokenAttr::Unknown)).then(|| Special {
                token: token.0,
                spelling: self.spelling(token.0),
                strips: [has(LlamaTokenAttr::LStrip), has(LlamaTokenAttr::RStrip)],
            })
        };
        self.0.tokens().filter_map(special).filter(|s| !s.spelling.is_empty()).collect()
    }
}

/// Cuts `text` within every very long word, or run of spaces or symbols. Some BPE tokenizers split
/// words with `std::regex`, which recurses for each character, and would overflow the stack.
fn without_long_words(text: &str) -> Vec<&str> {
    let (mut pieces, mut start, mut length, mut previous) = (Vec::new(), 0, 0, ' ');
    for (at, next) in text.char_indices() {
        let is_break =
            next.is_whitespace() || next.is_ascii_punctuation() || "、。，".contains(next);
        length = if previous.is_alphanumeric() && is_break { 0 } else { length + 1 };
        if length > LONGEST_WORD {
            pieces.push(&text[start..at]);
            (start, length) = (at, 1);
        }
        previous = next;
    }
    pieces.push(&text[start..]);
    pieces
}

#[test]
fn only_very_long_words_are_cut() {
    for ordinary in ["Two words. ", "雨が降った。", "12,34\n"].map(|text| text.repeat(999)) {
        assert_eq!(without_long_words(&ordinary), [&ordinary]);
    }
    for run in ["a", " ", "=", "/\n", "é\u{301}"].map(|text| text.repeat(9999)) {
        let pieces = without_long_words(&run);
        assert!(
            pieces.concat() == run
                && pieces.iter().all(|piece| piece.chars().count() <= LONGEST_WORD)
        );
    }
}
