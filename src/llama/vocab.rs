//! Text to tokens and back.

use std::collections::HashMap;

use llama_cpp_2::{token::LlamaToken, token_type::LlamaTokenAttr, vocab::LlamaVocab};

use super::{Token, words::Words};
use crate::policy::retrieval::{LINE_END, MARK};

/// A model's tokenizer, and how it splits words if it is BPE.
pub struct Vocab<'m>(pub(super) LlamaVocab<'m>, pub(super) Option<Words>);

/// A token that only a template may write, such as `<|im_end|>`.
pub struct Special {
    pub token: Token,
    pub spelling: String,
    /// Whether it swallows the white space before it, and that after it.
    pub strips: [bool; 2],
    /// Whether even [`Vocab::plain`] makes it of its spelling, as it does with gpt-oss's marks.
    pub is_eager: bool,
}

/// The tokens that frame a gap for the model to fill in.
pub struct Infill {
    pub prefix: Token,
    pub suffix: Token,
    pub middle: Token,
    /// What comes before a repository's name, and before each file's.
    pub repository: Option<Token>,
    pub file: Option<Token>,
}

impl Vocab<'_> {
    pub fn size(&self) -> usize {
        self.0.n_tokens() as usize
    }

    pub fn contains(&self, token: Token) -> bool {
        (0..self.0.n_tokens()).contains(&token)
    }

    /// Whether its tokens are those of `other`. The models of a family may pad their lists differently.
    pub fn is_like(&self, other: &Self) -> bool {
        const MOST_PADDING: usize = 512;
        let mut both = 0..self.size().min(other.size()) as Token;
        let agrees = |token| {
            let is_plain = !self.is_mark(token) && !other.is_mark(token);
            let spellings = [self, other].map(|vocab| vocab.spelled(token));
            !is_plain || spellings[0] == spellings[1]
        };
        self.size().abs_diff(other.size()) <= MOST_PADDING && both.all(agrees)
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

    pub fn infill(&self) -> Option<Infill> {
        Some(Infill {
            prefix: self.known(self.0.fim_pre())?,
            suffix: self.known(self.0.fim_suf())?,
            middle: self.known(self.0.fim_mid())?,
            repository: self.known(self.0.fim_rep()),
            file: self.known(self.0.fim_sep()),
        })
    }

    /// Whether `token` ends an answer.
    pub fn is_end(&self, token: Token) -> bool {
        self.0.is_eog(LlamaToken(token))
    }

    /// Whether `token` may mean more than its spelling: an end, a control token, or an added one.
    pub fn is_mark(&self, token: Token) -> bool {
        let kinds = LlamaTokenAttr::Control | LlamaTokenAttr::UserDefined | LlamaTokenAttr::Unknown;
        self.is_end(token) || self.0.attr(LlamaToken(token)).intersects(kinds)
    }

    /// Whether `token` may begin or end a message. An added one may be mere white space, as in Gemma.
    pub fn is_control(&self, token: Token) -> bool {
        self.contains(token)
            && (self.is_end(token)
                || self.0.attr(LlamaToken(token)).contains(LlamaTokenAttr::Control))
    }

    /// The tokens that the model's publisher says must never be sampled.
    pub fn suppressed(&self) -> impl Iterator<Item = Token> {
        self.0.suppress_tokens().iter().map(|token| token.0)
    }

    /// The tokens of `text`, in which the spellings of special tokens are text.
    pub fn plain(&self, text: &str) -> Vec<Token> {
        let pieces = self.1.map_or_else(|| vec![text], |words| words.cut_long(text));
        let tokens =
            pieces.into_iter().flat_map(|piece| self.0.tokenize(piece.as_bytes(), false, false));
        tokens.map(|token| token.0).collect()
    }

    /// The tokens of a template's own `text`, in which the spellings of special tokens count.
    pub fn marked(&self, text: &str) -> Vec<Token> {
        self.0.tokenize(text.as_bytes(), false, true).into_iter().map(|token| token.0).collect()
    }

    /// What `tokenize` makes of a `text` that follows another. SentencePiece puts a space before a
    /// text's start, which this must not get.
    pub fn going_on(&self, text: &str, tokenize: impl Fn(&str) -> Vec<Token>) -> Vec<Token> {
        let after_newline = tokenize(&format!("\n{text}"));
        after_newline
            .strip_prefix(&self.plain("\n")[..])
            .map_or_else(|| tokenize(text), <[Token]>::to_vec)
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
        self.append_marked(token, &[], out);
    }

    /// The same, but those of `marks` print as they are spelled.
    pub fn append_marked(&self, token: Token, marks: &[Token], out: &mut Vec<u8>) {
        if self.contains(token) {
            self.0.token_to_piece_into(LlamaToken(token), out, marks.contains(&token), None);
        }
    }

    /// The text of `tokens`, without the special ones.
    pub fn text(&self, tokens: &[Token]) -> String {
        let mut bytes = Vec::new();
        tokens.iter().for_each(|&token| self.append_piece(token, &mut bytes));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// A number for each token. Those that differ only in case or in white space have the same one.
    /// Those that print as nothing are a [`MARK`], and those with a newline a [`LINE_END`].
    pub fn words(&self) -> Vec<u32> {
        let mut numbers = HashMap::new();
        let number = |token: LlamaToken| {
            let piece = self.0.token_to_piece(token, false, None);
            if piece.is_empty() {
                return MARK;
            } else if piece.contains(&b'\n') {
                return LINE_END;
            }
            let word = str::from_utf8(&piece).map(|text| text.trim().to_lowercase().into_bytes());
            *numbers.entry(word.unwrap_or(piece)).or_insert(token.0 as u32)
        };
        self.0.tokens().map(number).collect()
    }

    /// How a template writes `token`.
    pub fn spelling(&self, token: Token) -> String {
        String::from_utf8_lossy(&self.spelled(token)).into_owned()
    }

    /// The same as bytes, which may be part of a character.
    pub fn spelled(&self, token: Token) -> Vec<u8> {
        self.known(LlamaToken(token))
            .map_or_else(Vec::new, |token| self.0.token_to_piece(LlamaToken(token), true, None))
    }

    /// The control tokens. Of the tokens that were added as ordinary ones, such as `<think>` but
    /// also `<table>`, those that look like control tokens or that `template` writes.
    pub fn specials(&self, template: &str) -> Vec<Special> {
        let special = |token: LlamaToken| {
            let attributes = self.0.attr(token);
            let has = |attribute| attributes.contains(attribute);
            let is_eager = !has(LlamaTokenAttr::Control) && !has(LlamaTokenAttr::Unknown);
            let spelling =
                (!is_eager || has(LlamaTokenAttr::UserDefined)).then(|| self.spelling(token.0))?;
            let is_tag = spelling.len() > 2 && spelling.starts_with(['<', '[']);
            let is_mark = is_tag && (spelling.starts_with("<|") || template.contains(&spelling));
            let strips = [has(LlamaTokenAttr::LStrip), has(LlamaTokenAttr::RStrip)];
            (!is_eager || is_mark).then_some(Special { token: token.0, spelling, strips, is_eager })
        };
        self.0.tokens().filter_map(special).filter(|s| !s.spelling.is_empty()).collect()
    }
}
