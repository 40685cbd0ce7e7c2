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

/// The `keep` best of `candidates`, in the order of the text, which has `end` tokens.
///
/// `candidates` are in the order of the text too. Protection is a rank of its own and not a high
/// score, so no score can tie with it. Of equal scores the earlier token stays.
pub fn select(
    candidates: &[Scored],
    keep: usize,
    protected: Protected,
    end: usize,
) -> Vec<Position> {
    if keep == 0 {
        return Vec::new();
    }
    let rank = |candidate: &Scored| {
        let merit = match protected.covers(candidate.position, end) {
            true => u32::MAX,
            false => ordered_bits(candidate.score),
        };
        u64::from(merit) << 32 | u64::from(!candidate.position.0)
    };
    let mut ranks: Vec<u64> = candidates.iter().map(rank).collect();
    let lowest = match ranks.len().checked_sub(keep) {
        Some(losers) => *ranks.select_nth_unstable(losers).1,
        None => 0,
    };
    candidates.iter().filter(|c| rank(c) >= lowest).map(|c| c.position).collect()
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
    use crate::policy::scorers::scored;

    #[test]
    fn the_best_scores_stay_in_the_order_of_the_text() {
        let candidates = scored(&[0.0, -3.0, 0.9, -1.0, f32::NAN, 0.5, -9.0]);
        let kept = select(&candidates, 5, Protected { first: 1, last: 1 }, 7);
        assert_eq!(kept, [0, 2, 3, 5, 6].map(Position));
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
            let kept = select(&scored(&scores), keep, protected, end);
            prop_assert_eq!(kept.len(), keep.min(end));
            let stays = |index: usize| kept.contains(&Position::at(index));
            prop_assert!((0..first.min(end)).chain(end.saturating_sub(last)..end).all(stays));
            let free = first..end.saturating_sub(last);
            for lost in free.clone().filter(|&index| !stays(index)) {
                prop_assert!(!free.clone().any(|index| stays(index) && scores[index] < scores[lost]));
            }
        }
    }
}
