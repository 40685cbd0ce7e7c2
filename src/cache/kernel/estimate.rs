//! Estimating queries' logits from the sketches, a few blocks at a time.
//!
//! A byte shuffle looks up a whole vector of rows at once in a [`Lookup`], as in FAISS's fast scan.

use super::{
    ahead::NextPass,
    lookup::{COLUMNS, Lookup},
    simd::{self, Lanes, Table},
};
use crate::{
    cache::recall::sketch::{Block, Sketches},
    policy::recall::BLOCK,
};

/// The blocks that go through each step together. One block is a long chain of results that wait for
/// each other, and these fill the gaps.
pub const RUN: usize = 4;

/// Up to [`RUN`] blocks.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    /// Theirs, and those of the blocks that are scanned next.
    pub bytes: &'a [u8],
    pub next: NextPass,
    pub dims: [usize; 2],
    pub len: usize,
}

impl<'a> Run<'a> {
    /// The last one stands in for any that are missing.
    #[inline(always)]
    fn block(self, at: usize) -> Block<'a> {
        let size = Sketches::block_bytes(self.dims);
        Block::new(&self.bytes[at.min(self.len - 1) * size..], self.dims)
    }

    #[inline(always)]
    pub fn blocks(self) -> [Block<'a>; RUN] {
        [self.block(0), self.block(1), self.block(2), self.block(3)]
    }

    /// Leaves in the scratch memory of each of `lookups` its logits for these rows, less its offset.
    #[inline(always)]
    pub fn estimate<S: Lanes, const G: usize>(self, simd: S, lookups: &mut [Lookup; G], cap: f32) {
        let (dots, size) = (dot_means(simd, self, lookups), Sketches::block_bytes(self.dims));
        for at in 0..self.len {
            let rest = &self.bytes[at * size..];
            let lead = self.next.lead(rest.as_ptr(), rest.len(), 2 * RUN * size);
            for line in 0..size.div_ceil(64) {
                simd.prefetch(rest.as_ptr().wrapping_add(lead).wrapping_add(line * 64));
            }
            estimate(simd, (&self.block(at), at), lookups, (&dots, cap));
        }
    }
}

/// Evaluates `$body` with `$dims` as a constant, for the usual sizes of a head. Loops over so few
/// dimensions are much faster if the compiler knows their length.
macro_rules! with_dims {
    ($given:expr, $dims:ident => $body:expr) => {
        match $given {
            [64, 64] => {
                let $dims = [64; 2];
                $body
            }
            [128, 128] => {
                let $dims = [128; 2];
                $body
            }
            [256, 256] => {
                let $dims = [256; 2];
                $body
            }
            $dims => $body,
        }
    };
}
pub(super) use with_dims;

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

/// One `vector` of these signed bytes.
#[inline(always)]
pub fn load_steps<S: Lanes>(simd: S, bytes: &[u8], vector: usize) -> S::f32s {
    // SAFETY: the slice has a byte for each lane.
    unsafe { simd.load_i8(bytes[vector * S::F32_LANES..][..S::F32_LANES].as_ptr()) }
}

/// 2 to the power of `x` up to 100, within 4% and right on average (Schraudolph, 1999).
#[inline(always)]
pub fn rough_exp2<S: Lanes>(simd: S, x: S::f32s) -> S::f32s {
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
                let scales = load_steps(simd, block.scales, place);
                out[place] = simd.mul_add_e_f32s(residuals, scales, base);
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
    tables: [&[[Table; 2]]; G],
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
