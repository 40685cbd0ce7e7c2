//! TOVA (Oren et al., 2024): the last query's attention, averaged over all heads. Every KV head
//! therefore keeps the same tokens.

use super::{Protected, Reduce, Scored, Scorer, Signal};

pub static SCORER: Scorer = Scorer {
    signal: Signal::Attention { queries: 1, reduce: Reduce::Sum },
    protected: Protected { first: 0, last: 1 },
    score: Some(score),
};

fn score(heads: &mut [Vec<Scored>], _: usize) {
    for row in 0..heads.first().map_or(0, Vec::len) {
        let mean = heads.iter().map(|head| head[row].score).sum::<f32>() / heads.len() as f32;
        heads.iter_mut().for_each(|head| head[row].score = mean);
    }
}
