//! The scan of a batch: estimating how much its queries attend to each row.

use std::ops::Range;

use super::{
    Kernel,
    ahead::NextPass,
    estimate::{RUN, Run, rough_exp2, with_dims},
    lookup::Lookup,
    simd::{Floats, Job, Lanes, NEVER, some_queries},
};
use crate::{
    cache::recall::{rotation::Rotation, sketch::Sketches},
    policy::recall::BLOCK,
};

/// The queries that are made ready at a time: a multiple of what [`some_queries`] takes.
const LOOKUPS: usize = 12;

/// The share of each of the `far` tokens: the root mean square of the weights that `queries` give it.
/// Each comes with the logarithm of its weight for all other tokens.
pub fn estimate<'q>(
    kernel: &Kernel,
    sketches: &Sketches,
    rotation: &Rotation,
    far: Range<usize>,
    mut queries: impl Iterator<Item = (&'q [f32], f32)>,
) -> Vec<f32> {
    let squares = Floats::zeros(far.end.next_multiple_of(BLOCK));
    let mut shares =
        Shares { kernel, sketches, far: far.clone(), squares, weights: Floats::default() };
    let (mut lookups, mut count) = (<[Lookup; LOOKUPS]>::default(), 0);
    loop {
        let set = |(lookup, (query, total)): (&mut Lookup, _)| {
            lookup.set(kernel, rotation, query);
            lookup.offset = total;
        };
        let ready @ 1.. = lookups.iter_mut().zip(&mut queries).map(set).count() else { break };
        kernel.isa.run(Add { shares: &mut shares, lookups: &mut lookups[..ready] });
        count += ready;
    }
    shares.squares[far].iter().map(|squares| (squares / count as f32).sqrt()).collect()
}

struct Shares<'a> {
    kernel: &'a Kernel,
    sketches: &'a Sketches,
    far: Range<usize>,
    /// For each token from the text's first, the sum of the squares of its weights.
    squares: Floats,
    /// Those of a few queries, as `[block][query][row]`.
    weights: Floats,
}

struct Add<'a, 's> {
    shares: &'a mut Shares<'s>,
    lookups: &'a mut [Lookup],
}

impl Job for Add<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let (Self { shares, lookups }, mut done) = (self, 0);
        while done < lookups.len() {
            let rest = &mut lookups[done..];
            done += with_dims!(shares.kernel.shape.dims, dims => {
                some_queries!(rest.len(), add::<S>(simd, shares, rest, dims))
            });
        }
    }
}

/// Counts in the first `G` of `lookups`.
#[inline(always)]
fn add<S: Lanes, const G: usize>(
    simd: S,
    shares: &mut Shares<'_>,
    lookups: &mut [Lookup],
    dims: [usize; 2],
) {
    let lookups: &mut [Lookup; G] = lookups.first_chunk_mut().expect("there are so many");
    for lookup in &mut *lookups {
        lookup.scratch.take(RUN * BLOCK);
    }
    let (far, cap) = (shares.far.clone(), shares.kernel.cap());
    let blocks = 0..far.end.div_ceil(BLOCK);
    let weights = shares.weights.take(blocks.len() * G * BLOCK).as_chunks_mut::<BLOCK>().0;
    let weights = weights.as_chunks_mut::<G>().0;
    let (mut sums, most) = ([simd.splat_f32s(0.0); G], simd.splat_f32s(100.0));
    for (first, weights) in blocks.step_by(RUN).zip(weights.chunks_mut(RUN)) {
        let bytes = shares.sketches.bytes_from(first);
        Run { bytes, next: NextPass::default(), dims, len: weights.len() }
            .estimate(simd, lookups, cap);
        for lookup in &mut *lookups {
            let place = |token: usize| token.saturating_sub(first * BLOCK).min(RUN * BLOCK);
            lookup.scratch[..place(far.start)].fill(NEVER);
            lookup.scratch[place(far.end)..RUN * BLOCK].fill(NEVER);
        }
        for (at, weights) in weights.iter_mut().enumerate() {
            for g in 0..G {
                let logits = S::as_simd_f32s(&lookups[g].scratch[at * BLOCK..][..BLOCK]).0;
                for (weight, &logit) in
                    S::as_mut_simd_f32s(&mut weights[g]).0.iter_mut().zip(logits)
                {
                    *weight = rough_exp2(simd, simd.min_f32s(logit, most));
                    sums[g] = simd.add_f32s(sums[g], *weight);
                }
            }
        }
    }

    // Squares of less than this would be subnormal numbers, which are slow.
    let (mut factors, least) = (sums, simd.splat_f32s(1e-12));
    for factor in &mut factors {
        *factor = simd.splat_f32s(1.0 / (1.0 + simd.reduce_sum_f32s(*factor)));
    }
    for (squares, weights) in shares.squares.as_chunks_mut::<BLOCK>().0.iter_mut().zip(&*weights) {
        for (vector, square) in S::as_mut_simd_f32s(squares).0.iter_mut().enumerate() {
            for g in 0..G {
                let weight = S::as_simd_f32s(&weights[g]).0[vector];
                let share = simd.mul_add_e_f32s(weight, factors[g], least);
                *square = simd.mul_add_e_f32s(share, share, *square);
            }
        }
    }
}
