//! A tile of queries, one in each lane of three vectors, working through blocks of rows.
//!
//! Everything is laid out `[dim or row][query]`. Logits and outputs are then the same matrix
//! product, with the keys or values broadcast, and softmax works lane by lane.

use std::ops::Range;

use super::{
    Kernel, Queries, Rows, Source,
    simd::{self, Element, Floats, Lanes, NEVER, with_element},
};

/// The vectors across a tile.
pub const VECTORS: usize = 3;
/// The rows that are decoded at a time.
pub const BLOCK: usize = 64;

/// One value for each query of a tile.
pub type Across<S> = [<S as pulp::Simd>::f32s; VECTORS];

/// A matrix, and the floats from one row to the next and from one column to the next.
type Strided<'a> = (&'a [f32], [usize; 2]);

pub struct Tile<S: Lanes> {
    /// Its queries, of all of a KV head's: token by token, and within a token the group's heads.
    pub range: Range<usize>,
    queries: Floats,
    /// If they are [rounded](round), what a step of each is worth.
    steps: Option<Across<S>>,
    /// How many rows each query sees, and the least and most of that.
    sees: Across<S>,
    all_see: usize,
    pub any_sees: usize,
    /// The largest logit so far, and the sum of weights relative to it.
    pub max: Across<S>,
    pub sum: Across<S>,
}

impl<S: Lanes> Tile<S> {
    pub const WIDTH: usize = VECTORS * S::F32_LANES;

    /// The tiles that cover `range` of the queries of `source`'s head.
    pub fn cover(
        kernel: &Kernel,
        queries: Queries<'_>,
        source: &Source<'_>,
        range: Range<usize>,
    ) -> Vec<Self> {
        let tile = |start: usize| {
            Self::new(kernel, queries, source, start..range.end.min(start + Self::WIDTH))
        };
        range.clone().step_by(Self::WIDTH).map(tile).collect()
    }

    fn new(
        kernel: &Kernel,
        queries: Queries<'_>,
        source: &Source<'_>,
        range: Range<usize>,
    ) -> Self {
        let (group, dims) = (kernel.shape.group(), kernel.shape.dims[0]);
        let unseen = |query: usize| {
            if kernel.softmax.sees_ahead { 0 } else { queries.tokens - 1 - query / group }
        };
        let sees = |query: usize| source.rows.len - unseen(query);
        let zeros = bytemuck::Zeroable::zeroed();
        let mut tile = Self {
            queries: Floats::zeros(dims * Self::WIDTH),
            steps: kernel.rounds::<S>().then_some(zeros),
            sees: zeros,
            all_see: sees(range.start),
            any_sees: sees(range.end - 1),
            max: zeros,
            sum: zeros,
            range: range.clone(),
        };
        for lane in 0..Self::WIDTH {
            let query = tile.query_in(lane);
            lanes_mut::<S>(&mut tile.sees)[lane] = sees(query) as f32;
            (lanes_mut::<S>(&mut tile.max)[lane], lanes_mut::<S>(&mut tile.sum)[lane]) =
                kernel.start(source.head * group + query % group);
        }
        tile.load(kernel, queries, source.head, |_| {});
        tile
    }

    /// Spare lanes repeat the last query.
    fn query_in(&self, lane: usize) -> usize {
        (self.range.start + lane).min(self.range.end - 1)
    }

    /// Takes its own of the `queries` of `kv_head`, as `turn` changes them.
    pub fn load(
        &mut self,
        kernel: &Kernel,
        queries: Queries<'_>,
        kv_head: usize,
        turn: impl Fn(&mut [f32]),
    ) {
        let (group, scale) = (kernel.shape.group(), kernel.query_scale());
        let [mut turned, mut pairs] = [1, 2].map(|part| vec![0.0; kernel.shape.dims[0] / part]);
        for lane in 0..Self::WIDTH {
            let query = self.query_in(lane);
            let given = queries.get(query / group, kv_head * group + query % group, turned.len());
            turned.copy_from_slice(given);
            turn(&mut turned);
            turned.iter_mut().for_each(|value| *value *= scale);
            if let Some(steps) = &mut self.steps {
                lanes_mut::<S>(steps)[lane] = round(&turned, bytemuck::cast_slice_mut(&mut pairs));
            }
            let words = if self.steps.is_some() { &pairs } else { &turned };
            for (dim, &word) in words.iter().enumerate() {
                self.queries[dim * Self::WIDTH + lane] = word;
            }
        }
    }

    /// Fills `logits` for the decoded `keys`, whose first row in the source is `first`. Keys from
    /// before the source have none, and all queries see them.
    #[inline(always)]
    pub fn logits(
        &self,
        simd: S,
        kernel: &Kernel,
        keys: &Keys,
        first: Option<usize>,
        logits: &mut [Across<S>],
    ) {
        let dims = kernel.shape.dims[0];
        let queries = &across::<S>(&self.queries)[..dims];
        if let Some(steps) = self.steps.filter(|_| S::HAS_PAIRS) {
            product::<S, true>(
                simd,
                (&keys.pairs, [dims / 2, 1]),
                &queries[..dims / 2],
                None,
                logits,
            );
            for (logits, &key_step) in logits.iter_mut().zip(&keys.steps) {
                for (logit, step) in logits.iter_mut().zip(steps) {
                    let step = simd.mul_f32s(step, simd.splat_f32s(key_step));
                    *logit = simd.mul_f32s(simd.to_floats(simd.transmute_u32s_f32s(*logit)), step);
                }
            }
        } else {
            product::<S, false>(simd, (&keys.floats, [dims, 1]), queries, None, logits);
        }
        if kernel.cap() > 0.0 {
            for vector in logits.as_flattened_mut() {
                *vector = simd::cap(simd, *vector, kernel.cap());
            }
        }
        let Some(first) = first else { return };
        for (i, logits) in logits.iter_mut().enumerate().skip(self.all_see.saturating_sub(first)) {
            let row = simd.splat_f32s((first + i) as f32);
            for (logit, sees) in logits.iter_mut().zip(self.sees) {
                *logit = simd.select_f32s(
                    simd.less_than_f32s(row, sees),
                    *logit,
                    simd.splat_f32s(NEVER),
                );
            }
        }
    }

    /// The logarithm of each query's softmax denominator so far, in bits.
    pub fn log_totals(&self) -> impl Iterator<Item = f32> {
        let both = lanes::<S>(&self.max).iter().zip(lanes::<S>(&self.sum));
        both.take(self.range.len()).map(|(max, sum)| max + sum.log2())
    }

    /// Turns `logits` into weights and counts them. Returns what earlier sums must be scaled by.
    #[inline(always)]
    pub fn absorb(&mut self, simd: S, logits: &mut [Across<S>]) -> Across<S> {
        let (mut max, mut sum, mut rescale) = (self.max, self.sum, self.max);
        for logits in &*logits {
            for v in 0..VECTORS {
                max[v] = simd.max_f32s(max[v], logits[v]);
            }
        }
        for v in 0..VECTORS {
            rescale[v] = simd::exp2(simd, simd.sub_f32s(self.max[v], max[v]));
            sum[v] = simd.mul_f32s(sum[v], rescale[v]);
        }
        for logits in logits {
            for v in 0..VECTORS {
                logits[v] = simd::exp2(simd, simd.sub_f32s(logits[v], max[v]));
                sum[v] = simd.add_f32s(sum[v], logits[v]);
            }
        }
        (self.max, self.sum) = (max, sum);
        rescale
    }
}

/// Up to [`BLOCK`] keys, as `[row][dim]`.
pub struct Keys {
    floats: Floats,
    /// The same [rounded](round), two to a word, if the kernel rounds.
    pairs: Floats,
    steps: [f32; BLOCK],
}

impl Keys {
    pub fn new(kernel: &Kernel) -> Self {
        let [floats, pairs] = [1, 2].map(|part| Floats::zeros(BLOCK * kernel.shape.dims[0] / part));
        Self { floats, pairs, steps: [0.0; BLOCK] }
    }

    #[inline(always)]
    pub fn load<S: Lanes>(&mut self, simd: S, kernel: &Kernel, rows: Rows<'_>) {
        decode(simd, kernel, rows, 0, &mut self.floats);
        if kernel.rounds::<S>() {
            let (dims, halves) = (kernel.shape.dims[0], bytemuck::cast_slice_mut(&mut self.pairs));
            let keys = self.floats.chunks_exact(dims).zip(halves.chunks_exact_mut(dims));
            for ((key, out), step) in keys.zip(&mut self.steps).take(rows.len) {
                *step = round(key, out);
            }
        }
    }
}

/// Writes `vector` in whole steps, and returns what one is worth. Its length is then just within 15 bits,
/// so no dot product of two can overflow.
#[inline(always)]
fn round(vector: &[f32], out: &mut [i16]) -> f32 {
    let mut squares = [0.0; 8];
    for eight in vector.as_chunks::<8>().0 {
        for (square, value) in squares.iter_mut().zip(eight) {
            *square += value * value;
        }
    }
    let step = squares.iter().sum::<f32>().sqrt().max(1e-10) / 32_000.0;
    // Adding this leaves the nearest integer in the lowest bits.
    let (unit, magic) = (step.recip(), 12_582_912.0);
    for (out, value) in out.iter_mut().zip(vector) {
        *out = (value * unit + magic).to_bits() as i16;
    }
    step
}

/// Adds to the logits of each row its number in `boosts`, if it has one.
#[inline(always)]
pub fn boost<S: Lanes>(simd: S, logits: &mut [Across<S>], boosts: &[f32]) {
    for (logits, &boost) in logits.iter_mut().zip(boosts) {
        for logit in logits {
            *logit = simd.add_f32s(*logit, simd.splat_f32s(boost));
        }
    }
}

#[inline(always)]
pub fn across<S: Lanes>(floats: &[f32]) -> &[Across<S>] {
    S::as_simd_f32s(floats).0.as_chunks().0
}

#[inline(always)]
pub fn across_mut<S: Lanes>(floats: &mut [f32]) -> &mut [Across<S>] {
    S::as_mut_simd_f32s(floats).0.as_chunks_mut().0
}

pub fn lanes<S: Lanes>(values: &Across<S>) -> &[f32] {
    bytemuck::cast_slice(values)
}

pub fn lanes_mut<S: Lanes>(values: &mut Across<S>) -> &mut [f32] {
    bytemuck::cast_slice_mut(values)
}

/// Decodes the keys (0) or the values (1) of `rows` into `out`, as `[row][dim]`.
#[inline(always)]
pub fn decode<S: Lanes>(simd: S, kernel: &Kernel, rows: Rows<'_>, which: usize, out: &mut [f32]) {
    let ((data, stride), encoding) = (rows.checked(which, kernel.format), kernel.format.0[which]);
    with_element!(encoding.cache_type, E => {
        for (row, out) in out.chunks_exact_mut(encoding.dims).take(rows.len).enumerate() {
            let row = data.wrapping_add(row * stride);
            for offset in (0..stride).step_by(64) {
                simd.prefetch(row.wrapping_add(16 * stride + offset));
            }
            for (i, out) in S::as_mut_simd_f32s(out).0.iter_mut().enumerate() {
                // SAFETY: `checked` covers the row, and the vector lies within it.
                *out = unsafe { E::load(simd, row, i * S::F32_LANES) };
            }
        }
    });
}

/// `out[m] = out[m] * rescale + sum over k of a[m * strides[0] + k * strides[1]] * b[k]`.
/// Without `rescale`, `out` is overwritten. With `PAIRS`, the words of `a` and `b` are two 16-bit integers
/// each, and those of `out` are integers.
#[inline(always)]
pub fn product<S: Lanes, const PAIRS: bool>(
    simd: S,
    (a, strides): Strided<'_>,
    b: &[Across<S>],
    rescale: Option<Across<S>>,
    out: &mut [Across<S>],
) {
    let mut done = 0;
    if S::REGISTER_COUNT >= 32 {
        done += product_by::<S, PAIRS, 8>(simd, (a, strides), b, rescale, out);
    } else {
        done += product_by::<S, PAIRS, 4>(simd, (a, strides), b, rescale, out);
    }
    if done < out.len() {
        product_by::<S, PAIRS, 1>(
            simd,
            (&a[done * strides[0]..], strides),
            b,
            rescale,
            &mut out[done..],
        );
    }
}

/// [`product`] for `M` outputs at a time, in registers. Returns how many that covered.
#[inline(always)]
fn product_by<S: Lanes, const PAIRS: bool, const M: usize>(
    simd: S,
    (a, strides): Strided<'_>,
    b: &[Across<S>],
    rescale: Option<Across<S>>,
    out: &mut [Across<S>],
) -> usize {
    assert!(!b.is_empty() && (out.len() - 1) * strides[0] + (b.len() - 1) * strides[1] < a.len());
    let chunks = out.as_chunks_mut::<M>().0;
    for (chunk, out) in chunks.iter_mut().enumerate() {
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; M];
        if let Some(rescale) = rescale {
            for m in 0..M {
                for v in 0..VECTORS {
                    sums[m][v] = simd.mul_f32s(out[m][v], rescale[v]);
                }
            }
        }
        for (k, &b) in b.iter().enumerate() {
            for (m, sums) in sums.iter_mut().enumerate() {
                // SAFETY: the largest index was checked above.
                let a = unsafe { *a.get_unchecked((chunk * M + m) * strides[0] + k * strides[1]) };
                for v in 0..VECTORS {
                    sums[v] = if PAIRS {
                        let (b, sum) =
                            (simd.transmute_u32s_f32s(b[v]), simd.transmute_u32s_f32s(sums[v]));
                        simd.transmute_f32s_u32s(simd.add_pairs(
                            simd.splat_u32s(a.to_bits()),
                            b,
                            sum,
                        ))
                    } else {
                        simd.mul_add_e_f32s(simd.splat_f32s(a), b[v], sums[v])
                    };
                }
            }
        }
        *out = sums;
    }
    chunks.len() * M
}
