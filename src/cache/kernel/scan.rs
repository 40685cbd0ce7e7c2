//! Estimating a query's logits for every token, from the sketches.
//!
//! The query becomes a table for each 4 dimensions, of its dot product with all 16 patterns of
//! signs. A byte shuffle then looks up a whole vector of rows at once, as in FAISS's fast scan.

use std::ops::Range;

use super::{
    Kernel,
    simd::{self, Floats, Job, Lanes, NEVER},
};
use crate::cache::recall::{
    rotation::Rotation,
    sketch::{BLOCK, Block, Sketches},
};

/// The largest entry of a table. Those of [`COLUMNS`] columns then add up within a byte.
const TOP: f32 = 31.0;
const COLUMNS: usize = 4;

/// A query, made ready for the scan.
#[derive(Default)]
pub struct Lookup {
    /// Scaled, so that logits come out in bits.
    query: Floats,
    rotated: Vec<f32>,
    /// For each column of signs: for its low 4 bits, and for its high ones.
    tables: Vec<[[u8; 16]; 2]>,
    /// A sum of entries stands for `sum * step + least`.
    step: f32,
    least: f32,
    /// Taken from each of its logits.
    pub offset: f32,
}

impl Lookup {
    /// Becomes the lookup for `query`, with no offset. Only the first call allocates.
    pub fn set(&mut self, kernel: &Kernel, rotation: &Rotation, query: &[f32]) {
        let (scaled, scale) = (self.query.take(query.len()), kernel.query_scale());
        scaled.iter_mut().zip(query).for_each(|(scaled, value)| *scaled = value * scale);
        self.rotated.clear();
        self.rotated.extend_from_slice(scaled);
        rotation.apply_to_query(&mut self.rotated);
        self.rotated.resize(query.len().next_multiple_of(8), 0.0);

        let fours = self.rotated.as_chunks::<4>().0;
        let sizes = fours.iter().map(|four| four.iter().map(|value| value.abs()).sum::<f32>());
        self.step = sizes.clone().fold(1e-20, f32::max) * 2.0 / TOP;
        (self.least, self.offset) = (-sizes.sum::<f32>(), 0.0);
        self.tables.resize(fours.len() / 2, [[0; 16]; 2]);
        let unit = 2.0 / self.step;
        for (table, four) in self.tables.as_flattened_mut().iter_mut().zip(fours) {
            // Adding 2^23 leaves the nearest integer in the lowest bits.
            let mut entries = [0.0_f32; 16];
            for (bit, value) in four.iter().enumerate() {
                let (set, clear) = ((value * unit).max(0.0), (-value * unit).max(0.0));
                for (pattern, entry) in entries.iter_mut().enumerate() {
                    *entry += if pattern >> bit & 1 == 1 { set } else { clear };
                }
            }
            *table = entries.map(|entry| (entry + 8_388_608.0).to_bits() as u8 & 31);
        }
    }
}

/// Takes a block's number, and a value for each of its rows. Those past the last sketch are noise.
pub type Found<'a> = &'a mut dyn FnMut(usize, &[f32]);

/// Gives each row in `blocks` the largest of its estimated logits for `lookups`, each in bits and
/// less its offset. `found` hears of the blocks in which some row gets more than `bar`.
pub fn scan(
    kernel: &Kernel,
    (sketches, blocks): (&Sketches, Range<usize>),
    lookups: &[Lookup],
    bar: f32,
    found: Found<'_>,
) {
    kernel.isa.run(Scan { kernel, sketches, blocks, lookups, bar, found });
}

/// Every row's estimate, with vectors as wide as AVX-512's, on any CPU.
#[cfg(test)]
pub fn in_16_lanes(kernel: &Kernel, sketches: &Sketches, lookups: &[Lookup]) -> Vec<f32> {
    let (mut all, blocks, bar) = (Vec::new(), 0..sketches.blocks(), f32::NEG_INFINITY);
    let found = &mut |_, block: &[f32]| all.extend(block);
    Scan { kernel, sketches, blocks, lookups, bar, found }.run(pulp::Scalar512b);
    all
}

struct Scan<'a, 'f> {
    kernel: &'a Kernel,
    sketches: &'a Sketches,
    blocks: Range<usize>,
    lookups: &'a [Lookup],
    bar: f32,
    found: Found<'f>,
}

#[repr(align(64))]
struct Aligned([f32; BLOCK]);

impl Job for Scan<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let cap = self.kernel.cap();
        for index in self.blocks {
            let (block, mut best) = (self.sketches.block(index), Aligned([NEVER; BLOCK]));
            let start = block.signs.as_ptr().cast::<u8>();
            for offset in (0..Sketches::block_bytes(block.mean.len())).step_by(64) {
                simd.prefetch(start.wrapping_add(2048 + offset));
            }
            let vectors = S::as_mut_simd_f32s(&mut best.0).0;
            for lookup in self.lookups {
                estimate(simd, &block, lookup, cap, vectors);
            }
            let mut max = vectors[0];
            for &vector in &*vectors {
                max = simd.max_f32s(max, vector);
            }
            if simd.reduce_max_f32s(max) > self.bar {
                (self.found)(index, &best.0);
            }
        }
    }
}

/// Raises `best`, which has a lane for each row of `block`, to the estimates for `lookup`.
#[inline(always)]
fn estimate<S: Lanes>(simd: S, block: &Block<'_>, lookup: &Lookup, cap: f32, best: &mut [S::f32s]) {
    let mut dot = simd.splat_f32s(0.0);
    let queries = S::as_simd_f32s(&lookup.query).0;
    for (mean, &query) in block.mean.chunks_exact(S::F32_LANES).zip(queries) {
        // SAFETY: the chunk has a byte for each lane.
        dot = simd.mul_add_e_f32s(unsafe { simd.load_i8(mean.as_ptr()) }, query, dot);
    }
    let base = simd.splat_f32s(simd.reduce_sum_f32s(dot) * block.mean_step);
    let step = simd.splat_f32s(lookup.step * block.scale_step);
    let least = simd.splat_f32s(lookup.least * block.scale_step);

    let across = 16 / S::F32_LANES;
    for vector in 0..across {
        for (byte, sums) in sum_entries(simd, block, lookup, vector).into_iter().enumerate() {
            let at = byte * across + vector;
            // SAFETY: the slice has a byte for each lane.
            let scales =
                unsafe { simd.load_i8(block.scales[at * S::F32_LANES..][..S::F32_LANES].as_ptr()) };
            let residuals = simd.mul_add_e_f32s(to_floats(simd, sums), step, least);
            let mut logits = simd.mul_add_e_f32s(residuals, scales, base);
            if cap > 0.0 {
                logits = simd::cap(simd, logits, cap);
            }
            best[at] =
                simd.max_f32s(simd.sub_f32s(logits, simd.splat_f32s(lookup.offset)), best[at]);
        }
    }
}

/// The sums of table entries for one `vector` of each column: those of each word's first byte,
/// of its second, and so on. Bytes, and then halves of words, are added side by side in words.
#[inline(always)]
fn sum_entries<S: Lanes>(
    simd: S,
    block: &Block<'_>,
    lookup: &Lookup,
    vector: usize,
) -> [S::u32s; 4] {
    let size = size_of::<S::u32s>();
    let [nibbles, bytes, half] = [0x0f0f_0f0f, 0x00ff_00ff, 0xffff];
    let (mut even, mut odd) = (simd.splat_u32s(0), simd.splat_u32s(0));
    for (columns, tables) in block.signs.chunks(COLUMNS).zip(lookup.tables.chunks(COLUMNS)) {
        let mut sums = simd.splat_u32s(0);
        for (column, [low, high]) in columns.iter().zip(tables) {
            let signs: S::u32s = bytemuck::pod_read_unaligned(&column[vector * size..][..size]);
            sums = simd.add_u32s(sums, simd.look_up(low, bits(simd, signs, 0, nibbles)));
            sums = simd.add_u32s(sums, simd.look_up(high, bits(simd, signs, 4, nibbles)));
        }
        even = simd.add_u32s(even, bits(simd, sums, 0, bytes));
        odd = simd.add_u32s(odd, bits(simd, sums, 8, bytes));
    }
    [
        bits(simd, even, 0, half),
        bits(simd, odd, 0, half),
        bits(simd, even, 16, half),
        bits(simd, odd, 16, half),
    ]
}

/// `words >> shift & mask`.
#[inline(always)]
fn bits<S: Lanes>(simd: S, words: S::u32s, shift: u32, mask: u32) -> S::u32s {
    simd.and_u32s(simd.wrapping_dyn_shr_u32s(words, simd.splat_u32s(shift)), simd.splat_u32s(mask))
}

/// Numbers below 2^23, as floats.
#[inline(always)]
fn to_floats<S: Lanes>(simd: S, numbers: S::u32s) -> S::f32s {
    let magic = simd.splat_f32s(8_388_608.0);
    let sum = simd.or_u32s(numbers, simd.transmute_u32s_f32s(magic));
    simd.sub_f32s(simd.transmute_f32s_u32s(sum), magic)
}
