//! The scan of a token: finding the rows that its queries want, and weighing all others.

use std::ops::Range;

use super::{
    Kernel,
    ahead::NextPass,
    estimate::{RUN, Run, load_steps, rough_exp2, with_dims},
    lookup::Lookup,
    simd::{Job, Lanes, NEVER, some_queries},
};
use crate::{cache::recall::sketch::Sketches, policy::recall::BLOCK};

/// Takes a block's number, and a value for each of its rows.
pub type Found<'a> = &'a mut dyn FnMut(usize, &[f32]);

/// The rows to scan.
#[derive(Clone)]
pub struct Sketched<'a> {
    pub sketches: &'a Sketches,
    pub blocks: Range<usize>,
    /// A bit for each row to leave out, and a word for each block from the text's first. It may end early.
    pub except: &'a [u64],
    pub next: NextPass,
}

impl<'a> Sketched<'a> {
    #[cfg(test)]
    pub fn all(sketches: &'a Sketches) -> Self {
        Self { sketches, blocks: 0..sketches.blocks(), except: &[], next: NextPass::default() }
    }

    /// A bit for each row of `block` that is left out or has no sketch.
    fn skipped(&self, block: usize) -> u64 {
        let unsketched = u64::MAX.unbounded_shl((self.sketches.len() - block * BLOCK) as u32);
        unsketched | self.except.get(block).unwrap_or(&0)
    }
}

/// Gives each of `rows` the largest of its estimated logits for `lookups`, each in bits and less its
/// offset, and other rows [`NEVER`]. `found` hears of the blocks in which some row gets more than
/// `bar`, which is at most 0. The weights of the logits below it go to each lookup's tail.
pub fn scan(
    kernel: &Kernel,
    rows: Sketched<'_>,
    lookups: &mut [Lookup],
    bar: f32,
    found: Found<'_>,
) {
    kernel.isa.run(Scan { kernel, rows, lookups, bar, found });
}

/// [`scan`] with vectors as wide as AVX-512's, on any CPU.
#[cfg(test)]
pub fn in_16_lanes(
    kernel: &Kernel,
    rows: Sketched<'_>,
    lookups: &mut [Lookup],
    bar: f32,
    found: Found<'_>,
) {
    Scan { kernel, rows, lookups, bar, found }.run(pulp::Scalar512b);
}

struct Scan<'a, 'f> {
    kernel: &'a Kernel,
    rows: Sketched<'a>,
    lookups: &'a mut [Lookup],
    bar: f32,
    found: Found<'f>,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned([f32; BLOCK]);

impl Job for Scan<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        with_dims!(self.kernel.shape.dims, dims => self.with_dims(simd, dims))
    }
}

impl Scan<'_, '_> {
    #[inline(always)]
    fn with_dims<S: Lanes>(self, simd: S, dims: [usize; 2]) {
        let Self { rows, lookups, bar, .. } = self;
        let (cap, mut penalties) = (self.kernel.cap(), [Aligned([0.0; BLOCK]); RUN]);
        for lookup in &mut *lookups {
            lookup.scratch.take(RUN * BLOCK);
        }
        for first in rows.blocks.clone().step_by(RUN) {
            let len = RUN.min(rows.blocks.end - first);
            for (index, penalties) in (first..first + len).zip(&mut penalties) {
                penalise(simd, rows.skipped(index), penalties);
            }
            let run = Run { bytes: rows.sketches.bytes_from(first), next: rows.next, dims, len };
            let (mut done, mut found) = (0, [false; RUN]);
            while done < lookups.len() {
                let (rest, limits) = (&mut lookups[done..], (cap, bar));
                done += some_queries!(
                    rest.len(),
                    visit::<S>(simd, run, &penalties, rest, limits, &mut found)
                );
            }
            for at in (0..len).filter(|&at| found[at]) {
                (self.found)(first + at, &largest(simd, lookups, at, &penalties[at]).0);
            }
        }
    }
}

/// Takes the first `G` of `lookups` through a run, and marks the blocks in which any passes `bar`.
/// `penalties` have [`NEVER`] for each row that is skipped, and 0 for the others.
#[inline(always)]
fn visit<S: Lanes, const G: usize>(
    simd: S,
    run: Run<'_>,
    penalties: &[Aligned; RUN],
    lookups: &mut [Lookup],
    (cap, bar): (f32, f32),
    found: &mut [bool; RUN],
) {
    let lookups: &mut [Lookup; G] = lookups.first_chunk_mut().expect("there are so many");
    run.estimate(simd, lookups, cap);
    let mut weights = [[0.0; RUN]; G];
    for (lookup, weights) in lookups.iter_mut().zip(&mut weights) {
        let logits = lookup.scratch.as_chunks().0;
        for at in 0..run.len {
            let is_found;
            (weights[at], is_found) = weigh_tail(simd, &logits[at], &penalties[at], bar);
            found[at] |= is_found;
        }
        lookup.tail = weights.iter().fold(lookup.tail, |tail, weight| tail + weight);
    }
    add_means(simd, run, lookups, weights);
}

/// The sum of the weights of a block's logits that are below `bar`, and whether any is above.
#[inline(always)]
fn weigh_tail<S: Lanes>(
    simd: S,
    logits: &[f32; BLOCK],
    penalties: &Aligned,
    bar: f32,
) -> (f32, bool) {
    let (logits, penalties) = (S::as_simd_f32s(logits).0, S::as_simd_f32s(&penalties.0).0);
    let (zero, never) = (simd.splat_f32s(0.0), simd.splat_f32s(NEVER));
    let (mut sum, mut max) = (zero, never);
    for (&logit, &penalty) in logits.iter().zip(penalties) {
        let logit = simd.add_f32s(logit, penalty);
        (sum, max) = (simd.add_f32s(sum, rough_exp2(simd, logit)), simd.max_f32s(max, logit));
    }
    // That is rare, and so the first pass does not look at the bar.
    let is_found = simd.reduce_max_f32s(max) > bar;
    if is_found {
        sum = zero;
        for (&logit, &penalty) in logits.iter().zip(penalties) {
            let logit = simd.add_f32s(logit, penalty);
            let is_low = simd.less_than_f32s(logit, simd.splat_f32s(bar));
            sum = simd.add_f32s(sum, simd.select_f32s(is_low, rough_exp2(simd, logit), zero));
        }
    }
    (simd.reduce_sum_f32s(sum), is_found)
}

/// Adds each block's mean value to each lookup's tail, by those `weights`.
#[inline(always)]
fn add_means<S: Lanes, const G: usize>(
    simd: S,
    run: Run<'_>,
    lookups: &mut [Lookup; G],
    weights: [[f32; RUN]; G],
) {
    let (blocks, vectors) = (run.blocks(), run.dims[1] / S::F32_LANES);
    let mut factors = [[simd.splat_f32s(0.0); RUN]; G];
    for (factors, weights) in factors.iter_mut().zip(weights) {
        for (at, block) in blocks.iter().enumerate() {
            factors[at] = simd.splat_f32s(weights[at] * block.value_step);
        }
    }
    let mut tails =
        lookups.each_mut().map(|one| &mut S::as_mut_simd_f32s(&mut one.tail_values).0[..vectors]);
    for vector in 0..vectors {
        let mut sums = tails.each_ref().map(|tail| tail[vector]);
        for (at, block) in blocks.iter().enumerate() {
            let mean = load_steps(simd, block.mean_value, vector);
            for (sum, factors) in sums.iter_mut().zip(&factors) {
                *sum = simd.mul_add_e_f32s(mean, factors[at], *sum);
            }
        }
        for (tail, sum) in tails.iter_mut().zip(sums) {
            tail[vector] = sum;
        }
    }
}

/// The largest logit over `lookups` of each row of the block `at` in the last run.
#[inline(always)]
fn largest<S: Lanes>(simd: S, lookups: &[Lookup], at: usize, penalties: &Aligned) -> Aligned {
    let (mut all, penalties) = (Aligned([NEVER; BLOCK]), S::as_simd_f32s(&penalties.0).0);
    for lookup in lookups {
        let logits = S::as_simd_f32s(&lookup.scratch[at * BLOCK..]).0.iter().zip(penalties);
        for (best, (&logit, &penalty)) in S::as_mut_simd_f32s(&mut all.0).0.iter_mut().zip(logits) {
            *best = simd.max_f32s(*best, simd.add_f32s(logit, penalty));
        }
    }
    all
}

/// Sets the lane of each row to [`NEVER`] if its bit in `skipped` is set, and to 0 if not.
#[inline(always)]
fn penalise<S: Lanes>(simd: S, skipped: u64, penalties: &mut Aligned) {
    const BITS: [u32; 32] = {
        let (mut bits, mut at) = ([0; 32], 0);
        while at < 32 {
            (bits[at], at) = (1 << at, at + 1);
        }
        bits
    };
    for (half, penalties) in penalties.0.chunks_exact_mut(32).enumerate() {
        let word = simd.splat_u32s((skipped >> (32 * half)) as u32);
        let lanes = BITS.chunks_exact(S::F32_LANES);
        for (penalty, lanes) in S::as_mut_simd_f32s(penalties).0.iter_mut().zip(lanes) {
            let lanes: S::u32s = bytemuck::pod_read_unaligned(bytemuck::cast_slice(lanes));
            let is_set = simd.equal_u32s(simd.and_u32s(word, lanes), lanes);
            *penalty = simd.select_f32s(is_set, simd.splat_f32s(NEVER), simd.splat_f32s(0.0));
        }
    }
}
