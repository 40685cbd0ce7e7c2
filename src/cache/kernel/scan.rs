//! Estimating a query's logits for every token, from the sketches.
//!
//! A byte shuffle looks up a whole vector of rows at once in a [`Lookup`], as in FAISS's fast scan.

use std::ops::Range;

use super::{
    Kernel,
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
}

impl<'a> Sketched<'a> {
    pub fn all(sketches: &'a Sketches) -> Self {
        Self { sketches, blocks: 0..sketches.blocks(), except: &[] }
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

#[repr(align(64))]
struct Aligned([f32; BLOCK]);

impl Job for Scan<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let Self { rows, lookups, bar, .. } = self;
        let (cap, mut penalties) = (self.kernel.cap(), Aligned([0.0; BLOCK]));
        let penalties = S::as_mut_simd_f32s(&mut penalties.0).0;
        lookups.iter_mut().for_each(|lookup| lookup.scratch.take(BLOCK).fill(0.0));
        for index in rows.blocks.clone() {
            let block = rows.sketches.block(index);
            let start = block.signs.as_ptr().cast::<u8>();
            for offset in (0..Sketches::block_bytes(self.kernel.shape.dims)).step_by(64) {
                simd.prefetch(start.wrapping_add(2048 + offset));
            }
            penalise(simd, rows.skipped(index), penalties);
            let (mut done, mut is_found) = (0, false);
            while done < lookups.len() {
                let rest = &mut lookups[done..];
                done += some_queries!(rest.len(), estimate::<S>(simd, &block, rest, cap));
            }
            for lookup in &mut *lookups {
                is_found |= add_to_tail(simd, &block, lookup, penalties, bar);
            }
            if is_found {
                (self.found)(index, &largest(simd, lookups, penalties).0);
            }
        }
    }
}

/// Adds the weights of a block's logits that are below `bar`. Returns whether any is above.
#[inline(always)]
fn add_to_tail<S: Lanes>(
    simd: S,
    block: &Block<'_>,
    lookup: &mut Lookup,
    penalties: &[S::f32s],
    bar: f32,
) -> bool {
    let logits = S::as_simd_f32s(&lookup.scratch).0;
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
    let weight = simd.reduce_sum_f32s(sum);
    lookup.tail += weight;
    let (weight, sums) = (simd.splat_f32s(weight * block.value_step), &mut lookup.tail_values);
    let means = block.mean_value.chunks_exact(S::F32_LANES);
    for (sum, mean) in S::as_mut_simd_f32s(sums).0.iter_mut().zip(means) {
        // SAFETY: the chunk has a byte for each lane.
        *sum = simd.mul_add_e_f32s(unsafe { simd.load_i8(mean.as_ptr()) }, weight, *sum);
    }
    is_found
}

/// The largest logit of each row of a block, over `lookups`.
#[inline(always)]
fn largest<S: Lanes>(simd: S, lookups: &[Lookup], penalties: &[S::f32s]) -> Aligned {
    let mut all = Aligned([NEVER; BLOCK]);
    for lookup in lookups {
        let logits = S::as_simd_f32s(&lookup.scratch).0.iter().zip(penalties);
        for (best, (&logit, &penalty)) in S::as_mut_simd_f32s(&mut all.0).0.iter_mut().zip(logits) {
            *best = simd.max_f32s(*best, simd.add_f32s(logit, penalty));
        }
    }
    all
}

/// Sets the lane of each row to [`NEVER`] if its bit in `skipped` is set, and to 0 if not.
#[inline(always)]
fn penalise<S: Lanes>(simd: S, skipped: u64, penalties: &mut [S::f32s]) {
    const BITS: [u32; 16] =
        [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768];
    let lanes: S::u32s = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&BITS[..S::F32_LANES]));
    for (at, penalty) in penalties.iter_mut().enumerate() {
        let bits = simd.and_u32s(simd.splat_u32s((skipped >> (at * S::F32_LANES)) as u32), lanes);
        let is_set = simd.equal_u32s(bits, lanes);
        *penalty = simd.select_f32s(is_set, simd.splat_f32s(NEVER), simd.splat_f32s(0.0));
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

/// Gives the first `G` of `lookups` their estimated logits for the rows of `block`, less their offsets.
#[inline(always)]
fn estimate<S: Lanes, const G: usize>(
    simd: S,
    block: &Block<'_>,
    lookups: &mut [Lookup],
    cap: f32,
) {
    let lookups: &mut [Lookup; G] = lookups.first_chunk_mut().expect("there are so many");
    let (mut dots, means) = ([simd.splat_f32s(0.0); 4], block.mean.chunks_exact(S::F32_LANES));
    let queries =
        lookups.each_ref().map(|one| &S::as_simd_f32s(&one.tables.query).0[..means.len()]);
    for (at, mean) in means.enumerate() {
        // SAFETY: the chunk has a byte for each lane.
        let mean = unsafe { simd.load_i8(mean.as_ptr()) };
        for (dot, query) in dots.iter_mut().zip(queries) {
            *dot = simd.mul_add_e_f32s(mean, query[at], *dot);
        }
    }
    let (dots, across) = (simd.sum_each(dots), 16 / S::F32_LANES);

    for vector in 0..across {
        let sums = sum_entries(simd, block, lookups, vector);
        for ((lookup, [even, odd]), dot) in lookups.iter_mut().zip(sums).zip(dots) {
            let offset = lookup.offset + lookup.penalty;
            let base =
                simd.splat_f32s(dot * block.mean_step - if cap > 0.0 { 0.0 } else { offset });
            let step = simd.splat_f32s(lookup.tables.step * block.scale_step);
            let least = simd.splat_f32s(lookup.tables.least * block.scale_step);
            let out = S::as_mut_simd_f32s(&mut lookup.scratch[..BLOCK]).0;
            for (byte, sums) in [even, odd, even, odd].into_iter().enumerate() {
                let (at, sums) =
                    (byte * across + vector, bits(simd, sums, byte as u32 / 2 * 16, 0xffff));
                let scales = &block.scales[at * S::F32_LANES..][..S::F32_LANES];
                // SAFETY: the slice has a byte for each lane.
                let scales = unsafe { simd.load_i8(scales.as_ptr()) };
                let residuals = simd.mul_add_e_f32s(simd.to_floats(sums), step, least);
                out[at] = simd.mul_add_e_f32s(residuals, scales, base);
            }
        }
    }
    for lookup in lookups.iter_mut().filter(|_| cap > 0.0) {
        let offset = simd.splat_f32s(lookup.offset + lookup.penalty);
        for logits in S::as_mut_simd_f32s(&mut lookup.scratch[..BLOCK]).0 {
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
