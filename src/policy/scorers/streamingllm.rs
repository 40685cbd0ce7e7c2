//! StreamingLLM (Xiao et al., 2023): the first 4 rows and the latest.

use super::{Protected, Scored, Scorer, Signal};

pub static SCORER: Scorer =
    Scorer { signal: Signal::None, protected: Protected { first: 4, last: 1 }, score: Some(score) };

fn score(heads: &mut [Vec<Scored>], end: usize) {
    for row in heads.iter_mut().flatten() {
        row.score = -((end - row.position.index()) as f32);
    }
}
