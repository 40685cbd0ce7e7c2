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
const TAIL: f32 = 0.8;
/// A sample is trusted with half of a tail if it is as good as one of so many equal rows.
const FAIR_SAMPLE: f32 = 60.0;

/// The latest tokens that a sample is drawn for. A draft that is taken back leaves as many known.
pub const DRAW_QUERIES: usize = 24;
/// The tokens of an answer between two samples.
pub const DRAW_STEP: usize = 256;

/// What some rows can do for one query's tail, in shares of its attention.
#[derive(Clone, Copy, Default)]
pub struct StandIns {
    /// The sum of their own, each counted up to [`STAND_IN`].
    pub own: f32,
    /// That of the absent rows that they stand for, each one's counted up to [`WANTED`], and of its squares.
    pub sampled: f32,
    pub squares: f32,
}

/// What takes the place of a tail: so many times each sum of the [`StandIns`], and of the tail as its
/// blocks' mean values.
#[derive(Clone, Copy)]
pub struct Gains {
    pub own: f32,
    pub sampled: f32,
    pub means: f32,
}

impl StandIns {
    pub fn and(self, other: Self) -> Self {
        let Self { own, sampled, squares } = other;
        Self {
            own: self.own + own,
            sampled: self.sampled + sampled,
            squares: self.squares + squares,
        }
    }

    /// For a tail with this estimated share. The sample takes it as far as it can be trusted. Of the rest,
    /// the rows' own weights take so much as doubles none of them.
    pub fn gains(self, tail: f32) -> Gains {
        let size = self.sampled.powi(2) / self.squares.max(f32::MIN_POSITIVE);
        let rest = FAIR_SAMPLE / (FAIR_SAMPLE + size);
        let needed = TAIL * tail / self.own.max(STAND_IN);
        let by_means = needed / (needed + 1.0);
        Gains { own: rest * by_means, sampled: 1.0 - rest, means: rest * TAIL * by_means }
    }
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

    #[test]
    fn a_sample_takes_a_tail_as_far_as_it_is_large() {
        for (rows, trust) in [(0.0, 0.0), (60.0, 0.5), (540.0, 0.9)] {
            let each = 1e-4;
            let stand_ins =
                StandIns { own: 0.2, sampled: rows * each, squares: rows * each * each };
            let Gains { own, sampled, means } = stand_ins.gains(0.1);
            assert!((sampled - trust).abs() < 1e-4 && own < 1.0, "{rows}: {sampled}");
            assert!((own * 0.2 + means * 0.1 - (1.0 - trust) * TAIL * 0.1).abs() < 1e-5);
        }
    }
}
