//! Attention for one token. Threads take parts of a head's rows, which are then
//! [joined](super::attended).

use super::{
    Kernel, Queries, Rows,
    simd::{self, Element, Floats, Job, Lanes, NEVER, some_queries, with_element},
};
use crate::cache::format;

/// Rows that stay in the first-level cache while all queries of a group visit them.
const BLOCK: usize = 32;
/// How far ahead rows are asked for, in bytes.
const AHEAD: usize = 4096;

/// The floats of a part's result for each query head: the weighted sum of values, the largest
/// logit, and the sum of weights, with padding to a cache line.
pub fn part_len(kernel: &Kernel) -> usize {
    (kernel.shape.dims[1] + 2).next_multiple_of(16)
}

/// The floats of scratch memory that [`Weigh`] takes for `rows` rows.
pub fn scratch_len(kernel: &Kernel, rows: usize) -> usize {
    kernel.shape.group() * (rows.next_multiple_of(16) + kernel.shape.dims[0])
}

/// The first half of attending to `rows` of `kv_head`, for each head of its group. `scratch` gets
/// each head's weights, relative to its largest logit and padded to a multiple of 16.
pub struct Weigh<'a> {
    pub kernel: &'a Kernel,
    pub queries: Queries<'a>,
    pub kv_head: usize,
    /// At least one.
    pub rows: Rows<'a>,
    pub out: &'a mut [f32],
    pub scratch: &'a mut Floats,
}

/// The second half: adds the values of the same `rows` to `out`, by those `weights`.
pub struct AddValues<'a> {
    pub kernel: &'a Kernel,
    pub rows: Rows<'a>,
    pub weights: &'a [f32],
    pub out: &'a mut [f32],
}

impl Job for Weigh<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let Self { kernel, rows, out, .. } = self;
        let (group, [key_dims, value_dims]) = (kernel.shape.group(), kernel.shape.dims);
        let (width, out_width) = (rows.len.next_multiple_of(16), part_len(kernel));
        let (logits, queries) =
            self.scratch.take(scratch_len(kernel, rows.len)).split_at_mut(group * width);
        let scale = kernel.query_scale();
        for (i, scaled) in queries.chunks_exact_mut(key_dims).enumerate() {
            let query = self.queries.get(0, self.kv_head * group + i, key_dims);
            for (scaled, value) in scaled.iter_mut().zip(query) {
                *scaled = value * scale;
            }
        }

        for start in (0..rows.len).step_by(BLOCK) {
            let block = Block::new(kernel, rows, 0, start);
            let mut done = 0;
            while done < group {
                let (queries, logits) =
                    (&queries[done * key_dims..], &mut logits[done * width + start..]);
                done += with_element!(kernel.format.0[0].cache_type, E => {
                    some_queries!(group - done, dots::<S, E>(simd, block, queries, logits, width))
                });
            }
        }
        for (logits, out) in logits.chunks_exact_mut(width).zip(out.chunks_exact_mut(out_width)) {
            (out[value_dims], out[value_dims + 1]) =
                exponentiate(simd, logits, rows.len, kernel.cap());
        }
    }
}

impl Job for AddValues<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let Self { kernel, rows, weights, out } = self;
        let (group, width, out_width) =
            (kernel.shape.group(), rows.len.next_multiple_of(16), part_len(kernel));
        for start in (0..rows.len).step_by(BLOCK) {
            let block = Block::new(kernel, rows, 1, start);
            let mut done = 0;
            while done < group {
                let weights = (&weights[done * width + start..], width);
                let out = (&mut out[done * out_width..], out_width);
                done += with_element!(kernel.format.0[1].cache_type, E => {
                    some_queries!(group - done, add::<S, E>(simd, block, weights, out))
                });
            }
        }
    }
}

/// Up to [`BLOCK`] keys or values, all in bounds.
#[derive(Clone, Copy)]
struct Block {
    data: *const u8,
    stride: usize,
    len: usize,
    dims: usize,
    /// From a row to the bytes that are asked for while it is read.
    lead: usize,
}

impl Block {
    #[inline(always)]
    fn new(kernel: &Kernel, rows: Rows<'_>, which: usize, start: usize) -> Self {
        let (data, stride) = rows.checked(which, kernel.format);
        let (len, dims) = (BLOCK.min(rows.len - start), kernel.format.0[which].dims);
        let data = data.wrapping_add(start * stride);
        let lead = rows.next.lead(data, (rows.len - start) * stride, AHEAD);
        Self { data, stride, len, dims, lead }
    }

    #[inline(always)]
    fn row(self, index: usize) -> *const u8 {
        self.data.wrapping_add(index * self.stride)
    }
}

/// The dot products of `G` queries with the keys, 4 rows at a time. Up to 3 too many are written.
#[inline(always)]
fn dots<S: Lanes, E: Element, const G: usize>(
    simd: S,
    keys: Block,
    queries: &[f32],
    logits: &mut [f32],
    width: usize,
) {
    let (vectors, together) = (keys.dims / S::F32_LANES, format::BLOCK / S::F32_LANES);
    let queries = (&S::as_simd_f32s(queries).0[..G * vectors], vectors);
    for first in (0..keys.len).step_by(4) {
        let mut rows = [keys.data; 4];
        for (i, row) in rows.iter_mut().enumerate() {
            *row = keys.row((first + i).min(keys.len - 1));
        }
        let mut sums = [[simd.splat_f32s(0.0); 4]; G];
        // In these steps the vectors that share a scale decode it once.
        for step in 0..vectors / together {
            for (i, row) in rows.into_iter().enumerate() {
                simd.prefetch(row.wrapping_add(keys.lead).wrapping_add(step * E::BLOCK_BYTES));
                for vector in 0..together {
                    // SAFETY: the row is one of the block's, and has that vector.
                    unsafe {
                        add_product::<S, E, G>(
                            simd,
                            (row, i),
                            step * together + vector,
                            queries,
                            &mut sums,
                        );
                    }
                }
            }
        }
        for vector in vectors / together * together..vectors {
            for (i, row) in rows.into_iter().enumerate() {
                // SAFETY: as above.
                unsafe { add_product::<S, E, G>(simd, (row, i), vector, queries, &mut sums) };
            }
        }
        for (g, sums) in sums.into_iter().enumerate() {
            logits[g * width + first..][..4].copy_from_slice(&simd.sum_each(sums));
        }
    }
}

/// Adds to the `i`th of each query's `sums` its product with one `vector` of the key at `row`.
///
/// # Safety
/// The key has that vector, and so has each of `G` `queries`, which are so many vectors apart.
#[inline(always)]
unsafe fn add_product<S: Lanes, E: Element, const G: usize>(
    simd: S,
    (row, i): (*const u8, usize),
    vector: usize,
    (queries, vectors): (&[S::f32s], usize),
    sums: &mut [[S::f32s; 4]; G],
) {
    // SAFETY: the caller's promise.
    unsafe {
        let key = E::load(simd, row, vector * S::F32_LANES);
        for (g, sums) in sums.iter_mut().enumerate() {
            sums[i] =
                simd.mul_add_e_f32s(key, *queries.get_unchecked(g * vectors + vector), sums[i]);
        }
    }
}

/// Turns the first `len` logits into weights. Returns the largest logit and the sum of the weights.
#[inline(always)]
fn exponentiate<S: Lanes>(simd: S, logits: &mut [f32], len: usize, cap: f32) -> (f32, f32) {
    if cap > 0.0 {
        for vector in S::as_mut_simd_f32s(logits).0 {
            *vector = simd::cap(simd, *vector, cap);
        }
    }
    logits[len..].fill(NEVER);
    let vectors = S::as_mut_simd_f32s(logits).0;
    let mut max = simd.splat_f32s(NEVER);
    for &vector in &*vectors {
        max = simd.max_f32s(max, vector);
    }
    let (max, mut sum) = (simd.reduce_max_f32s(max), simd.splat_f32s(0.0));
    for vector in vectors {
        *vector = simd::exp2(simd, simd.sub_f32s(*vector, simd.splat_f32s(max)));
        sum = simd.add_f32s(sum, *vector);
    }
    (max, simd.reduce_sum_f32s(sum))
}

/// Adds the values, by the weights of `G` queries, to those queries' sums. Each slice comes with
/// the floats from one query to the next.
#[inline(always)]
fn add<S: Lanes, E: Element, const G: usize>(
    simd: S,
    values: Block,
    weights: (&[f32], usize),
    out: (&mut [f32], usize),
) {
    let mut dim = 0;
    while dim + 4 * S::F32_LANES <= values.dims {
        add_columns::<S, E, G, 4>(simd, values, dim, weights, (out.0, out.1));
        dim += 4 * S::F32_LANES;
    }
    while dim + S::F32_LANES <= values.dims {
        add_columns::<S, E, G, 1>(simd, values, dim, weights, (out.0, out.1));
        dim += S::F32_LANES;
    }
}

/// [`add`] for `C` vectors of each value, from `dim` on.
#[inline(always)]
fn add_columns<S: Lanes, E: Element, const G: usize, const C: usize>(
    simd: S,
    values: Block,
    dim: usize,
    (weights, width): (&[f32], usize),
    (out, out_width): (&mut [f32], usize),
) {
    assert!(dim + C * S::F32_LANES <= values.dims && (G - 1) * width + values.len <= weights.len());
    let mut sums = [[simd.splat_f32s(0.0); C]; G];
    for row in 0..values.len {
        // Each pass over the block asks for its own share of the rows to come.
        for line in 0..(C * S::F32_LANES).div_ceil(32) {
            simd.prefetch(
                values
                    .row(row)
                    .wrapping_add(values.lead)
                    .wrapping_add((dim / format::BLOCK + line) * E::BLOCK_BYTES),
            );
        }
        for column in 0..C {
            // SAFETY: the row is one of the block's, and the vector lies within it.
            let value = unsafe { E::load(simd, values.row(row), dim + column * S::F32_LANES) };
            for (g, sums) in sums.iter_mut().enumerate() {
                // SAFETY: checked above.
                let weight = simd.splat_f32s(unsafe { *weights.get_unchecked(g * width + row) });
                sums[column] = simd.mul_add_e_f32s(value, weight, sums[column]);
            }
        }
    }
    for (g, sums) in sums.into_iter().enumerate() {
        let out = S::as_mut_simd_f32s(&mut out[g * out_width + dim..][..C * S::F32_LANES]).0;
        for (out, sum) in out.iter_mut().zip(sums) {
            *out = simd.add_f32s(*out, sum);
        }
    }
}
