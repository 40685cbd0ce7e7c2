//! The rules of recall: which rows are read back from the log, and which rows stay.
//!
//! A row's *score* is the most attention that it has had from any query of its group, with older
//! attention fading. `docs/method.md` has the whole design.

use super::{
    scorers::{Scorer, Signal},
    select::Protected,
};

/// A row that is not held is wanted if its estimated weight is this share of all held rows' together.
pub const WANTED: f32 = 0.005;
/// The neighbouring tokens that are read at once, and the most such reads for a token in a KV head.
pub const PAGE_TOKENS: usize = 2;
pub const MOST_PAGES: usize = 32;
pub const MOST_ROWS: usize = PAGE_TOKENS * MOST_PAGES;
/// A token that recalls reads about so many rows of each head from a disk, which gives 4 KiB at a time.
const ROWS_READ: usize = 128;
/// What is left of a row's score after each token.
pub const DECAY: f32 = 0.9;
/// The least score of a row that has just been written or fetched.
pub const ARRIVAL: f32 = 0.001;

/// The rows that are neither held nor wanted are the *tail*. Leaving its weight out would swell all
/// others, the attention sinks most. So it is shared among the rows at hand, in proportion to their
/// own weights up to this one: the tail's values are like those of the rows that get little.
pub const STAND_IN: f32 = 0.003;
/// How much of the tail's estimated weight is real. Noise in logits inflates a sum of their powers.
pub const TAIL: f32 = 0.8;

/// The share of a tail that the mean values of its blocks stand in for instead, if the rows at hand
/// would have to `gain` so many times their counted weight. None of them then more than doubles.
pub fn by_means(gain: f32) -> f32 {
    gain / (gain + 1.0)
}

/// The tokens whose sketches share a mean, and are scanned together.
pub const BLOCK: usize = 64;
/// Keys are sketched this many at a time. The latest as many are protected, so no row gives way
/// before it has a sketch.
pub const SKETCH_STEP: usize = 32;
pub const PROTECTED: Protected = Protected { first: 4, last: SKETCH_STEP };

/// Whether the last `question` tokens of a text of `end` are better off seeing all of it in one pass,
/// which is exact, than recalling one by one.
pub fn streaming_pays(question: usize, end: usize) -> bool {
    end <= question * ROWS_READ
}

/// A score, after time that leaves `decay` of it. It stops short of subnormal numbers, which are slow.
pub fn faded(used: f32, decay: f32) -> f32 {
    (used * decay).max(1e-20)
}

/// Of tokens that are run without recall, the attention of only this many counts: the latest.
pub const QUERIES: usize = 32;

/// The rows that score most stay.
pub static SCORER: Scorer = Scorer { signal: Signal::Recent, protected: PROTECTED, score: None };

/// With fewer rows than this, a layer has hardly any that can give way to a fetched one.
pub const ROOMY_ROWS: usize = 64;

/// The rows that a layer holds out of a budget of `asked`, when sketches take the bytes of `taken`.
/// They take no more than three quarters; what they need beyond that comes on top of the budget.
pub fn rows_beside_sketches(asked: usize, taken: usize) -> usize {
    asked.saturating_sub(taken).max(asked / 4).max(asked.min(ROOMY_ROWS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sketches_come_out_of_the_budget_until_too_little_would_be_left() {
        assert_eq!(rows_beside_sketches(819, 336), 483);
        assert_eq!(rows_beside_sketches(819, 1290), 204);
        assert_eq!(rows_beside_sketches(100, 80), 64);
        assert_eq!(rows_beside_sketches(40, 80), 40);
    }
}
