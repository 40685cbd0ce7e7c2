//! The signals that scorers ask for, for one KV head.

use std::ops::Range;

use super::{
    Kernel, Queries, Source,
    simd::{self, Floats, Job, Lanes, NEVER},
    tile::{self, Across, BLOCK, Keys, Tile, VECTORS},
};
use crate::policy::scorers::Reduce;

/// The queries that share a pass over the keys.
const QUERIES: usize = 192;
/// The logits that are remembered between the two passes. Those of later rows are computed twice,
/// so memory stays bounded and no attention matrix is ever held.
const REMEMBERED: usize = 1 << 18;

/// The attention that each row of `source` gets from `queries`.
pub fn attention(
    kernel: &Kernel,
    queries: Queries<'_>,
    source: Source<'_>,
    reduce: Reduce,
) -> Vec<f32> {
    let count = queries.tokens * kernel.shape.group();
    let mut scores = vec![0.0; source.rows.len];
    for start in (0..count).step_by(QUERIES) {
        let range = start..count.min(start + QUERIES);
        kernel.isa.run(Attention { kernel, queries, source, range, reduce, scores: &mut scores });
    }
    scores
}

struct Attention<'a> {
    kernel: &'a Kernel,
    queries: Queries<'a>,
    source: Source<'a>,
    range: Range<usize>,
    reduce: Reduce,
    scores: &'a mut [f32],
}

impl Job for Attention<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let Self { kernel, source, reduce, scores, .. } = self;
        let mut tiles = Tile::<S>::cover(kernel, self.queries, &source, self.range);
        let (end, width) = (tiles[tiles.len() - 1].any_sees, Tile::<S>::WIDTH);
        let known = end.min(REMEMBERED / (tiles.len() * width) / BLOCK * BLOCK);
        let mut remembered: Vec<Vec<Across<S>>> =
            tiles.iter().map(|_| Vec::with_capacity(known)).collect();
        let (mut keys, mut logits) = (Keys::new(kernel), Floats::zeros(BLOCK * width));
        let share = 1.0 / kernel.shape.group() as f32;

        // The first pass finds each query's softmax denominator, and the second the weights.
        let mut denominators: Vec<Across<S>> = Vec::new();
        for first in [0, known] {
            for next in (first..end).step_by(BLOCK) {
                let block = source.rows.slice(next..end.min(next + BLOCK));
                keys.load(simd, kernel, block);
                let logits = &mut tile::across_mut::<S>(&mut logits)[..block.len];
                for (i, tile) in tiles.iter_mut().enumerate() {
                    tile.logits(simd, kernel, &keys, Some(next), logits);
                    if let Some(&denominator) = denominators.get(i) {
                        collect(simd, logits, denominator, reduce, share, &mut scores[next..]);
                        continue;
                    }
                    if next < known {
                        remembered[i].extend_from_slice(logits);
                    }
                    tile.absorb(simd, logits);
                }
            }
            denominators = tiles.iter().map(log_denominators).collect();
        }
        for (logits, &denominator) in remembered.iter().zip(&denominators) {
            collect(simd, logits, denominator, reduce, share, scores);
        }
    }
}

/// What must be taken from a logit to make it the logarithm of its weight. Spare lanes get none.
fn log_denominators<S: Lanes>(tile: &Tile<S>) -> Across<S> {
    let mut logs = tile.max;
    let totals = tile.log_totals().chain(std::iter::repeat(-NEVER));
    tile::lanes_mut::<S>(&mut logs).iter_mut().zip(totals).for_each(|(log, total)| *log = total);
    logs
}

/// Folds one tile's weights into the scores of their rows.
#[inline(always)]
fn collect<S: Lanes>(
    simd: S,
    logits: &[Across<S>],
    denominators: Across<S>,
    reduce: Reduce,
    share: f32,
    scores: &mut [f32],
) {
    for (logits, score) in logits.iter().zip(scores) {
        let mut logs = *logits;
        for v in 0..VECTORS {
            logs[v] = simd.sub_f32s(logs[v], denominators[v]);
        }
        let [a, b, c] = logs;
        match reduce {
            Reduce::Max => {
                let weights = simd::exp2(simd, simd.max_f32s(simd.max_f32s(a, b), c));
                *score = score.max(simd.reduce_max_f32s(weights));
            }
            Reduce::Sum => {
                let weights = simd.add_f32s(simd::exp2(simd, a), simd::exp2(simd, b));
                *score += share * simd.reduce_sum_f32s(simd.add_f32s(weights, simd::exp2(simd, c)));
            }
        }
    }
}

/// The cosine between each key of `source` and the mean of its normalised keys.
pub fn key_cosines(kernel: &Kernel, source: Source<'_>) -> Vec<f32> {
    kernel.isa.run(KeyCosines { kernel, source })
}

struct KeyCosines<'a> {
    kernel: &'a Kernel,
    source: Source<'a>,
}

impl Job for KeyCosines<'_> {
    type Output = Vec<f32>;

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) -> Vec<f32> {
        let (rows, dims) = (self.source.rows, self.kernel.shape.dims[0]);
        let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
        let length = |a: &[f32]| dot(a, a).sqrt().max(1e-12);
        let (mut key, mut mean) = (vec![0.0; dims], vec![0.0; dims]);
        for row in 0..rows.len {
            tile::decode(simd, self.kernel, rows.slice(row..row + 1), 0, &mut key);
            let length = length(&key);
            mean.iter_mut().zip(&key).for_each(|(mean, value)| *mean += value / length);
        }
        let (mean_length, mut cosines) = (length(&mean), Vec::with_capacity(rows.len));
        for row in 0..rows.len {
            tile::decode(simd, self.kernel, rows.slice(row..row + 1), 0, &mut key);
            cosines.push(dot(&key, &mean) / (length(&key) * mean_length));
        }
        cosines
    }
}
