//! H2O (Zhang et al., 2023), as kvpress 0.5.5 has it: the attention that a row has received,
//! divided by the number of queries that could see it.

use super::{Protected, Scored, Scorer, Signal};

pub static SCORER: Scorer = Scorer {
    signal: Signal::Received,
    protected: Protected { first: 0, last: 0 },
    score: Some(score),
};

fn score(heads: &mut [Vec<Scored>], end: usize) {
    for row in heads.iter_mut().flatten() {
        row.score /= (end - row.position.index()) as f32;
    }
}
