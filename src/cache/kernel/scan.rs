//! Estimating a query's logits for every token, from the sketches.
//!
//! A byte shuffle looks up a whole vector of rows at once in a [`Lookup`], as in FAISS's fast scan.

use std::ops::Range;

use super::{
    Kernel,
    ahead::NextPass,
    lookup::{COLUMNS, Lookup},
    simd::{self, Job, Lanes, NEVER, some_queries},
};
use crate::{
    cache::recall::sketch::{Block, Sketches},
    policy::recall::BLOCK,
};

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

/// The blocks that go through each step together. One block is a long chain of results that wait for
/// each other, and these fill the gaps.
const RUN: usize = 4;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned([f32; BLOCK]);

/// Up to [`RUN`] blocks.
#[derive(Clone, Copy)]
struct Run<'a> {
    /// Theirs, and those of the blocks that are scanned next.
    bytes: &'a [u8],
    next: NextPass,
    dims: [usize; 2],
    len: usize,
    /// [`NEVER`] for each row that is skipped, and 0 for the others.
    penalties: &'a [Aligned; RUN],
}

impl<'a> Run<'a> {
    /// The last one stands in for any that are missing.
    #[inline(always)]
    fn block(self, at: usize) -> Block<'a> {
        let size = Sketches::block_bytes(self.dims);
        Block::new(&self.bytes[at.min(self.len - 1) * size..], self.dims)
    }

    #[inline(always)]
    fn blocks(self) -> [Block<'a>; RUN] {
        [self.block(0), self.block(1), self.block(2), self.block(3)]
    }
}

impl Job for Scan<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        // Loops over so few dimensions are much faster if the compiler knows their length.
        match self.kernel.shape.dims {
            [64, 64] => self.with_dims(simd, [64; 2]),
            [128, 128] => self.with_dims(simd, [128; 2]),
            dims => self.with_dims(simd, dims),
        }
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
            let run = Run {
                bytes: rows.sketches.bytes_from(first),
                next: rows.next,
                dims,
                len,
                penalties: &penalties,
            };
            let (mut done, mut found) = (0, [false; RUN]);
            while done < lookups.len() {
                let (rest, limits) = (&mut lookups[done..], (cap, bar));
                done += some_queries!(rest.len(), visit::<S>(simd, run, rest, limits, &mut found));
            }
            for at in (0..len).filter(|&at| found[at]) {
                (self.found)(first + at, &largest(simd, lookups, at, &penalties[at]).0);
            }
        }
    }
}

/// Takes the first `G` of `lookups` through a run, and marks the blocks in which any passes `bar`.
#[inline(always)]
fn visit<S: Lanes, const G: usize>(
    simd: S,
    run: Run<'_>,
    lookups: &mut [Lookup],
    (cap, bar): (f32, f32),
    found: &mut [bool; RUN],
) {
    let lookups: &mut [Lookup; G] = lookups.first_chunk_mut().expect("there are so many");
    let dots = dot_means(simd, run, lookups);
    let size = Sketches::block_bytes(run.dims);
    for at in 0..run.len {
        let rest = &run.bytes[at * size..];
        let ahead =
            rest.as_ptr().wrapping_add(run.next.lead(rest.as_ptr(), rest.len(), 2 * RUN * size));
        for line in 0..size.div_ceil(64) {
            simd.prefetch(ahead.wrapping_add(line * 64));
        }
        estimate(simd, (&run.block(at), at), lookups, (&dots, cap));
    }
    let mut weights = [[0.0; RUN]; G];
    for (lookup, weights) in lookups.iter_mut().zip(&mut weights) {
        let logits = lookup.scratch.as_chunks().0;
        for at in 0..run.len {
            let is_found;
            (weights[at], is_found) = weigh_tail(simd, &logits[at], &run.penalties[at], bar);
            found[at] |= is_found;
        }
        lookup.tail = weights.iter().fold(lookup.tail, |tail, weight| tail + weight);
    }
    add_means(simd, run, lookups, weights);
}

/// The dot product of each query with each block's mean key, in that block's steps.
#[inline(always)]
fn dot_means<S: Lanes, const G: usize>(
    simd: S,
    run: Run<'_>,
    lookups: &[Lookup; G],
) -> [[f32; RUN]; G] {
    let (blocks, vectors) = (run.blocks(), run.dims[0] / S::F32_LANES);
    let queries = lookups.each_ref().map(|one| &S::as_simd_f32s(&one.tables.query).0[..vectors]);
    let (mut sums, mut dots) = ([[simd.splat_f32s(0.0); RUN]; G], [[0.0; RUN]; G]);
    for vector in 0..vectors {
        for (at, block) in blocks.iter().enumerate() {
            let mean = load_steps(simd, block.mean, vector);
            for (sums, query) in sums.iter_mut().zip(queries) {
                sums[at] = simd.mul_add_e_f32s(mean, query[vector], sums[at]);
            }
        }
    }
    for (dots, sums) in dots.iter_mut().zip(sums) {
        *dots = simd.sum_each(sums);
    }
    dots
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

/// One `vector` of these signed bytes.
#[inline(always)]
fn load_steps<S: Lanes>(simd: S, bytes: &[u8], vector: usize) -> S::f32s {
    // SAFETY: the slice has a byte for each lane.
    unsafe { simd.load_i8(bytes[vector * S::F32_LANES..][..S::F32_LANES].as_ptr()) }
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

/// 2 to the power of `x` up to 0, within 4% and right on average (Schraudolph, 1999).
#[inline(always)]
fn rough_exp2<S: Lanes>(simd: S, x: S::f32s) -> S::f32s {
    // The sum's mantissa is `x` in fixed point, plus an exponent's bias.
    let sum =
        simd.add_f32s(simd.max_f32s(x, simd.splat_f32s(-100.0)), simd.splat_f32s(512.0 + 126.943));
    simd.transmute_f32s_u32s(
        simd.wrapping_dyn_shl_u32s(simd.transmute_u32s_f32s(sum), simd.splat_u32s(9)),
    )
}

/// Gives `lookups` their estimated logits for the rows of `block`, less their offsets. It is `at` that
/// place in its run, and in the `dots` with their means.
#[inline(always)]
fn estimate<S: Lanes, const G: usize>(
    simd: S,
    (block, at): (&Block<'_>, usize),
    lookups: &mut [Lookup; G],
    (dots, cap): (&[[f32; RUN]; G], f32),
) {
    let across = 16 / S::F32_LANES;
    for vector in 0..across {
        let sums = sum_entries(simd, block, lookups, vector);
        for ((lookup, [even, odd]), dots) in lookups.iter_mut().zip(sums).zip(dots) {
            let offset = if cap > 0.0 { 0.0 } else { lookup.offset + lookup.penalty };
            let base = simd.splat_f32s(dots[at] * block.mean_step - offset);
            let step = simd.splat_f32s(lookup.tables.step * block.scale_step);
            let least = simd.splat_f32s(lookup.tables.least * block.scale_step);
            let out = S::as_mut_simd_f32s(&mut lookup.scratch[at * BLOCK..][..BLOCK]).0;
            for (byte, sums) in [even, odd, even, odd].into_iter().enumerate() {
                let (place, sums) =
                    (byte * across + vector, bits(simd, sums, byte as u32 / 2 * 16, 0xffff));
                let residuals = simd.mul_add_e_f32s(simd.to_floats(sums), step, least);
                out[place] =
                    simd.mul_add_e_f32s(residuals, load_steps(simd, block.scales, place), base);
            }
        }
    }
    for lookup in lookups.iter_mut().filter(|_| cap > 0.0) {
        let offset = simd.splat_f32s(lookup.offset + lookup.penalty);
        for logits in S::as_mut_simd_f32s(&mut lookup.scratch[at * BLOCK..][..BLOCK]).0 {
            *logits = simd.sub_f32s(simd::cap(simd, *logits, cap), offset);
        }
    }
}

/// For each lookup, the sums of table entries for one `vector` of each column. They are in halves of
/// words: those of each word's first and third byte, and those of its second and fourth.
#[inline(always)]
fn sum_entries<S: Lanes, const G: usize>(
    simd: S,
    block: &Block<'_>,
    lookups: &[Lookup; G],
    vector: usize,
) -> [[S::u32s; 2]; G] {
    let tables = lookups.each_ref().map(|lookup| &lookup.tables.entries[..block.signs.len()]);
    let (mut halves, (fours, rest)) =
        ([[simd.splat_u32s(0); 2]; G], block.signs.as_chunks::<COLUMNS>());
    for (at, columns) in fours.iter().enumerate() {
        let tables = tables.map(|tables| &tables.as_chunks::<COLUMNS>().0[at][..]);
        add_columns(simd, (columns, vector), tables, &mut halves);
    }
    if !rest.is_empty() {
        let tables = tables.map(|tables| tables.as_chunks::<COLUMNS>().1);
        add_columns(simd, (rest, vector), tables, &mut halves);
    }
    halves
}

/// [`sum_entries`] for up to [`COLUMNS`] columns, whose bytes are added side by side in words.
#[inline(always)]
fn add_columns<S: Lanes, const G: usize>(
    simd: S,
    (columns, vector): (&[[u8; BLOCK]], usize),
    tables: [&[[[u8; 16]; 2]]; G],
    halves: &mut [[S::u32s; 2]; G],
) {
    let (size, mut sums) = (size_of::<S::u32s>(), [simd.splat_u32s(0); G]);
    for (at, column) in columns.iter().enumerate() {
        let signs: S::u32s = bytemuck::pod_read_unaligned(&column[vector * size..][..size]);
        let [low, high] = [bits(simd, signs, 0, 0x0f0f_0f0f), bits(simd, signs, 4, 0x0f0f_0f0f)];
        for (sum, tables) in sums.iter_mut().zip(tables) {
            let both = simd
                .add_u32s(simd.look_up(&tables[at][0], low), simd.look_up(&tables[at][1], high));
            *sum = simd.add_u32s(*sum, both);
        }
    }
    for ([even, odd], sum) in halves.iter_mut().zip(sums) {
        *even = simd.add_u32s(*even, bits(simd, sum, 0, 0x00ff_00ff));
        *odd = simd.add_u32s(*odd, bits(simd, sum, 8, 0x00ff_00ff));
    }
}

/// `words >> shift & mask`.
#[inline(always)]
fn bits<S: Lanes>(simd: S, words: S::u32s, shift: u32, mask: u32) -> S::u32s {
    simd.and_u32s(simd.wrapping_dyn_shr_u32s(words, simd.splat_u32s(shift)), simd.splat_u32s(mask))
}
