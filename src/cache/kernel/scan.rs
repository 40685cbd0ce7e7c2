//! Estimating a query's logits for every token, from the sketches.
//!
//! The query becomes a table for each 4 dimensions, of its dot product with all 16 patterns of
//! signs. A byte shuffle then looks up a whole vector of rows at once, as in FAISS's fast scan.

use std::ops::Range;

use super::{
    Kernel,
    simd::{self, Floats, Job, Lanes, NEVER},
};
use crate::{
    cache::recall::{
        rotation::Rotation,
        sketch::{Block, Sketches},
    },
    policy::recall::BLOCK,
};

/// The largest entry of a table. Those of [`COLUMNS`] columns then add up within a byte.
const TOP: f32 = 31.0;
const COLUMNS: usize = 4;

/// A query, made ready for the scan.
#[derive(Default)]
pub struct Lookup {
    /// Scaled, so that logits come out in bits: as it was given, and after a turn of this number.
    given: Vec<f32>,
    query: Floats,
    turn: isize,
    rotated: Vec<f32>,
    /// For each column of signs: for its low 4 bits, and for its high ones.
    tables: Vec<[[u8; 16]; 2]>,
    /// A sum of entries stands for `sum * step + least`.
    step: f32,
    least: f32,
    /// Both are taken from each of its logits.
    pub offset: f32,
    pub penalty: f32,
    /// The sum of the weights that scans found to be below their bar, to within 4%.
    pub tail: f32,
}

impl Lookup {
    /// Becomes the lookup for `query`, with no offset and no tail. Only the first call allocates.
    pub fn set(&mut self, kernel: &Kernel, rotation: &Rotation, query: &[f32]) {
        let scale = kernel.query_scale();
        self.given.clear();
        self.given.extend(query.iter().map(|value| value * scale));
        (self.turn, self.offset, self.penalty, self.tail) = (0, 0.0, 0.0, 0.0);
        self.fill(rotation, |_| {});
    }

    /// Looks for what `turn` makes of the query that was set. Turns of the same `number` are alike.
    pub fn turn(&mut self, rotation: &Rotation, number: isize, turn: impl FnOnce(&mut [f32])) {
        if std::mem::replace(&mut self.turn, number) != number {
            self.fill(rotation, turn);
        }
    }

    fn fill(&mut self, rotation: &Rotation, turn: impl FnOnce(&mut [f32])) {
        let query = self.query.take(self.given.len());
        query.copy_from_slice(&self.given);
        turn(query);
        self.rotated.clear();
        self.rotated.extend_from_slice(query);
        rotation.apply_to_query(&mut self.rotated);
        self.rotated.resize(query.len().next_multiple_of(8), 0.0);

        let fours = self.rotated.as_chunks::<4>().0;
        let sizes = fours.iter().map(|four| four.iter().map(|value| value.abs()).sum::<f32>());
        self.step = sizes.clone().fold(1e-20, f32::max) * 2.0 / TOP;
        self.least = -sizes.sum::<f32>();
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
        let (cap, zero, bar) = (self.kernel.cap(), simd.splat_f32s(0.0), simd.splat_f32s(self.bar));
        let (mut best, mut logits) = (Aligned([0.0; BLOCK]), Aligned([0.0; BLOCK]));
        let mut penalties = Aligned([0.0; BLOCK]);
        let (logits, penalties) =
            (S::as_mut_simd_f32s(&mut logits.0).0, S::as_mut_simd_f32s(&mut penalties.0).0);
        for index in self.rows.blocks.clone() {
            let block = self.rows.sketches.block(index);
            let start = block.signs.as_ptr().cast::<u8>();
            for offset in (0..Sketches::block_bytes(block.mean.len())).step_by(64) {
                simd.prefetch(start.wrapping_add(2048 + offset));
            }
            penalise(simd, self.rows.skipped(index), penalties);
            best.0.fill(NEVER);
            let (vectors, mut max) = (S::as_mut_simd_f32s(&mut best.0).0, simd.splat_f32s(NEVER));
            for lookup in &mut *self.lookups {
                estimate(simd, &block, lookup, cap, logits);
                let (offset, mut tail) = (simd.splat_f32s(lookup.offset + lookup.penalty), zero);
                for ((best, &logit), &penalty) in vectors.iter_mut().zip(&*logits).zip(&*penalties)
                {
                    let logit = simd.add_f32s(simd.sub_f32s(logit, offset), penalty);
                    (*best, max) = (simd.max_f32s(*best, logit), simd.max_f32s(max, logit));
                    let is_low = simd.less_than_f32s(logit, bar);
                    tail = simd
                        .add_f32s(tail, simd.select_f32s(is_low, rough_exp2(simd, logit), zero));
                }
                lookup.tail += simd.reduce_sum_f32s(tail);
            }
            if simd.reduce_max_f32s(max) > self.bar {
                (self.found)(index, &best.0);
            }
        }
    }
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

/// Sets `out`, which has a lane for each row of `block`, to the estimated logits for `lookup`.
#[inline(always)]
fn estimate<S: Lanes>(simd: S, block: &Block<'_>, lookup: &Lookup, cap: f32, out: &mut [S::f32s]) {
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
            let logits = simd.mul_add_e_f32s(residuals, scales, base);
            out[at] = if cap > 0.0 { simd::cap(simd, logits, cap) } else { logits };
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
