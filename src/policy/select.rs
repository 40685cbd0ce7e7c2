//! Choosing the rows that stay, for every method.

use super::Position;

/// A token that could be kept, and how much it deserves to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scored {
    pub position: Position,
    pub score: f32,
}

/// The tokens that stay whatever their score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protected {
    /// The text's first tokens: the attention sinks.
    pub first: usize,
    /// Its latest tokens: the window.
    pub last: usize,
}

impl Protected {
    /// The fewest rows that a layer can have.
    pub fn rows(self) -> usize {
        (self.first + self.last).max(1)
    }

    /// Whether `position` is protected in a text of `end` tokens.
    pub fn covers(self, position: Position, end: usize) -> bool {
        position.index() < self.first || position.index() + self.last >= end
    }
}

/// The rows of all but the `keep` best of the tokens at `positions`, in a text of `end` tokens. Any from
/// `end` on are the worst.
///
/// Protection is a rank of its own and not a high score, so no score can tie with it. Of equal scores
/// the earlier token stays.
pub fn losers(
    positions: &[Position],
    scores: &[f32],
    keep: usize,
    protected: Protected,
    end: usize,
) -> Vec<usize> {
    let count = positions.len().saturating_sub(keep);
    if count == 0 {
        return Vec::new();
    }
    let rank = |(&at, &score): (&Position, &f32)| {
        let merit = if protected.covers(at, end) { u32::MAX } else { ordered_bits(score) };
        u64::from(if at.index() < end { merit } else { 0 }) << 32 | u64::from(!at.0)
    };
    let ranks: Vec<u64> = positions.iter().zip(scores).map(rank).collect();
    let highest = *ranks.clone().select_nth_unstable(count - 1).1;
    let mut rows = Vec::with_capacity(count);
    rows.extend((0..ranks.len()).filter(|&row| ranks[row] <= highest));
    rows
}

/// An integer that sorts as `score` does, with NaN at the bottom. It is never `u32::MAX`.
fn ordered_bits(score: f32) -> u32 {
    match score.to_bits() {
        _ if score.is_nan() => 0,
        bits if score.is_sign_negative() => !bits,
        bits => bits | 1 << 31,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn first_tokens(count: usize) -> Vec<Position> {
        (0..count).map(Position::at).collect()
    }

    #[test]
    fn the_worst_scores_go_after_any_tokens_past_the_end() {
        let (held, scores) = (first_tokens(7), [0.0, -3.0, 0.9, -1.0, f32::NAN, 0.5, -9.0]);
        assert_eq!(losers(&held, &scores, 5, Protected { first: 1, last: 1 }, 7), [1, 4]);
        assert_eq!(losers(&held, &scores, 5, Protected { first: 1, last: 0 }, 5), [5, 6]);
        assert_eq!(losers(&held, &scores, 3, Protected { first: 1, last: 0 }, 5), [1, 4, 5, 6]);
    }

    proptest! {
        #![proptest_config(crate::policy::seeded(1000))]

        #[test]
        fn a_protected_row_never_loses_a_tie(
            scores in prop::collection::vec(
                prop::sample::select(vec![0.0, 1.0, -1.0, f32::MAX, f32::INFINITY, f32::NAN]), 1..200),
            first in 0..5usize,
            last in 0..65usize,
            extra in 0..50usize,
        ) {
            let (protected, end) = (Protected { first, last }, scores.len());
            let keep = protected.rows() + extra;
            let gone = losers(&first_tokens(end), &scores, keep, protected, end);
            prop_assert_eq!(end - gone.len(), keep.min(end));
            let stays = |index: usize| !gone.contains(&index);
            prop_assert!((0..first.min(end)).chain(end.saturating_sub(last)..end).all(stays));
            let free = first..end.saturating_sub(last);
            for lost in free.clone().filter(|&index| !stays(index)) {
                prop_assert!(!free.clone().any(|index| stays(index) && scores[index] < scores[lost]));
            }
        }
    }
}
