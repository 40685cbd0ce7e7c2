//! llama.cpp's own n-gram drafting.

use super::{Token, log};

unsafe extern "C" {
    fn ripple_ngram_simple(
        text: *const Token,
        size: usize,
        token: Token,
        out: *mut Token,
        room: usize,
    ) -> usize;
}

/// Up to `most` tokens that `--spec-type ngram-simple` expects after `text` and `token`.
pub fn simple(text: &[Token], token: Token, most: usize) -> Vec<Token> {
    log::silence_common();
    let mut draft = vec![0; most];
    // SAFETY: it reads and writes no more than the sizes that it is given.
    let len =
        unsafe { ripple_ngram_simple(text.as_ptr(), text.len(), token, draft.as_mut_ptr(), most) };
    draft.truncate(len);
    draft
}
