//! SnapKV (Li et al., 2024), as kvpress 0.5.5 has it: the attention of the last 64 queries,
//! average-pooled over the rows before them.

use super::{Protected, Reduce, Scored, Scorer, Signal};

pub const WINDOW: usize = 64;
const POOL: usize = 5;

pub static SCORER: Scorer = Scorer {
    signal: Signal::Attention { queries: WINDOW, reduce: Reduce::Sum },
    protected: Protected { first: 0, last: WINDOW },
    score: Some(score),
};

fn score(heads: &mut [Vec<Scored>], end: usize) {
    for rows in heads {
        let before = rows.partition_point(|row| row.position.index() + WINDOW < end);
        let raw: Vec<f32> = rows[..before].iter().map(|row| row.score).collect();
        for (i, row) in rows[..before].iter_mut().enumerate() {
            let pool = i.saturating_sub(POOL / 2)..before.min(i + POOL / 2 + 1);
            row.score = raw[pool].iter().sum::<f32>() / POOL as f32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::scored, *};

    #[test]
    fn pooling_pads_with_zeros_and_stops_at_the_window() {
        let mut attention = vec![5.0, 0.0, 0.0, 10.0];
        attention.extend([100.0; WINDOW]);
        let mut heads = [scored(&attention)];
        score(&mut heads, attention.len());
        assert_eq!(heads[0][..4], scored(&[1.0, 3.0, 3.0, 2.0]));
    }
}
