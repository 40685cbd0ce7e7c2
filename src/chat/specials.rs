//! Keeping the template's special tokens apart from the same spellings in a user's text.
//!
//! Text is *quoted* before it goes into a template: each spelling gets a mark in front. Only the
//! unmarked ones in the rendered prompt become special tokens.

use aho_corasick::{AhoCorasick, Input, Match, MatchKind};

use crate::{
    error::{Error, Result},
    llama::{
        Token,
        vocab::{Special, Vocab},
    },
};

/// Two of Unicode's noncharacters. A mark that was in the text already is followed by the second.
const MARK: char = '\u{FDD0}';
const LITERAL_MARK: &str = "\u{FDD0}\u{FDD1}";

pub struct Specials {
    tokens: Vec<Special>,
    finder: AhoCorasick,
}

impl Specials {
    pub fn new(vocab: &Vocab<'_>, template: &str) -> Result<Self> {
        let tokens = vocab.specials(template);
        let finder = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostLongest)
            .build(tokens.iter().map(|special| &special.spelling))
            .map_err(|cause| {
                Error::Unsupported(format!("this model's special tokens are unusable: {cause}"))
            })?;
        Ok(Self { tokens, finder })
    }

    fn find(&self, text: &str, from: usize) -> Option<Match> {
        self.finder.find(Input::new(text).range(from..))
    }

    pub fn quote(&self, text: &str) -> String {
        let text = text.replace(MARK, LITERAL_MARK);
        let (mut quoted, mut copied, mut from) = (String::new(), 0, 0);
        // Spellings may overlap, so the search goes on from within each.
        while let Some(found) = self.find(&text, from) {
            quoted.push_str(&text[copied..found.start()]);
            quoted.push(MARK);
            (copied, from) = (found.start(), found.start() + 1);
        }
        quoted + &text[copied..]
    }

    /// Those that are spelled in `text`.
    pub fn within(&self, text: &str) -> impl Iterator<Item = Token> {
        self.finder.find_iter(text).map(|found| self.tokens[found.pattern()].token)
    }

    /// The tokens of `text`, none of them special. It is cut within each spelling that the
    /// tokenizer would take for one all the same.
    fn plain(&self, vocab: &Vocab<'_>, text: &str) -> Vec<Token> {
        let (mut cuts, mut from) = (Vec::new(), 0);
        while let Some(found) = self.find(text, from) {
            from = found.start() + 1;
            cuts.extend(self.tokens[found.pattern()].is_eager.then_some(from));
        }
        cuts.push(text.len());
        let mut tokens = vocab.plain(&text[..cuts[0]]);
        for cut in cuts.windows(2) {
            tokens.extend(vocab.going_on(&text[cut[0]..cut[1]], |text| vocab.plain(text)));
        }
        tokens
    }

    /// [`Self::tokenize`] for a text that follows another.
    pub fn continuation(&self, vocab: &Vocab<'_>, text: &str) -> Vec<Token> {
        vocab.going_on(text, |text| self.tokenize(vocab, text))
    }

    /// The tokens of `prompt`, which may have quoted text in it.
    pub fn tokenize(&self, vocab: &Vocab<'_>, prompt: &str) -> Vec<Token> {
        let plain = |text: &str| self.plain(vocab, &unquote(text));
        let is_space = |c: char| c.is_ascii_whitespace();
        let (mut tokens, mut done, mut from) = (Vec::new(), 0, 0);
        while let Some(found) = self.find(prompt, from) {
            from = found.start() + 1;
            if prompt[..found.start()].ends_with(MARK) {
                continue;
            }
            let Special { token, strips: [before, after], .. } = self.tokens[found.pattern()];
            let text = &prompt[done..found.start()];
            tokens.extend(plain(if before { text.trim_end_matches(is_space) } else { text }));
            tokens.push(token);
            let rest = &prompt[found.end()..];
            done =
                prompt.len() - if after { rest.trim_start_matches(is_space) } else { rest }.len();
            from = done;
        }
        tokens.extend(plain(&prompt[done..]));
        tokens
    }
}

pub fn unquote(text: &str) -> String {
    let pieces: Vec<String> =
        text.split(LITERAL_MARK).map(|piece| piece.replace(MARK, "")).collect();
    pieces.join(&MARK.to_string())
}
