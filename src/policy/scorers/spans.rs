//! The scorer of `auto` without recall, which keeps whole phrases.
//!
//! A row scores the largest attention that any of the latest queries gave it, and lends that to
//! its neighbours in the text. Most of the loan goes forwards, because a model that has found the
//! start of a fact goes on to copy what follows it.

use super::{Protected, Reduce, Scored, Scorer, Signal};

/// The latest tokens whose attention scores.
pub const QUERIES: usize = 32;
const PROTECTED: Protected = Protected { first: 4, last: QUERIES };
const BEFORE: usize = 2;
const AFTER: usize = 12;

pub static SCORER: Scorer = Scorer {
    signal: Signal::Attention { queries: QUERIES, reduce: Reduce::Max },
    protected: PROTECTED,
    score: Some(score),
};

fn score(heads: &mut [Vec<Scored>], end: usize) {
    for rows in heads {
        let lenders = rows.clone();
        rows.iter_mut().for_each(|row| row.score = 0.0);
        for (index, lender) in lenders.iter().enumerate() {
            if PROTECTED.covers(lender.position, end) {
                continue;
            }
            let reach = |at: usize| at.saturating_sub(BEFORE)..=at + AFTER;
            let near = rows.iter_mut().take(index + AFTER + 1).skip(index.saturating_sub(BEFORE));
            for row in
                near.filter(|row| reach(lender.position.index()).contains(&row.position.index()))
            {
                row.score = row.score.max(lender.score);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::Position;

    proptest! {
        #![proptest_config(crate::policy::seeded(300))]

        #[test]
        fn lending_matches_a_naive_loop(
            held in prop::collection::btree_map(0..300usize, 0.0..1.0f32, 1..60),
        ) {
            let end = 300;
            let row = |(&at, &score)| Scored { position: Position::at(at), score };
            let mut heads = [held.iter().map(row).collect::<Vec<_>>()];
            score(&mut heads, end);

            let mut expected = Vec::new();
            for &at in held.keys() {
                let near = held.range(at.saturating_sub(12)..=at + 2);
                let loans = near.map(|(&from, &s)| if (4..end - 32).contains(&from) { s } else { 0.0 });
                expected.extend(loans.reduce(f32::max).map(|score| Scored { position: Position::at(at), score }));
            }
            prop_assert_eq!(&heads[0], &expected);
        }
    }
}
