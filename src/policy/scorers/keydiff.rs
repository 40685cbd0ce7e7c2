//! KeyDiff (Park et al., 2025): the keys that are least like their head's mean key stay.

use super::{Protected, Scored, Scorer, Signal};

pub static SCORER: Scorer = Scorer {
    signal: Signal::KeyCosine,
    protected: Protected { first: 0, last: 0 },
    score: Some(score),
};

fn score(heads: &mut [Vec<Scored>], _: usize) {
    for row in heads.iter_mut().flatten() {
        row.score = -row.score;
    }
}
