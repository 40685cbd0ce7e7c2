//! The sketches of one KV head: about a bit for each dimension of every key.
//!
//! A key `k` is kept as its block's mean `m`, the signs of `r = rotate(k - m)`, and the number
//! `scale = |r|_2^2 / |r|_1`. Then `q . m + scale * (rotate(q) . signs)` estimates `q . k` without
//! bias (RaBitQ; Gao and Long, 2024). The scale with the least error would not do: it shrinks
//! just the large logits that matter.

use super::rotation::Rotation;
use crate::policy::recall::BLOCK;

/// Means and scales are signed bytes, up to this many steps.
const STEPS: f32 = 127.0;

/// Blocks of sketches, for the text's first [`Self::len`] tokens. The last may be partly filled.
pub struct Sketches {
    dims: usize,
    bytes: Vec<u8>,
    len: usize,
}

/// One block, laid out for the scan.
pub struct Block<'a> {
    /// A column for every 8 dimensions, with a byte for each row at its [`place`].
    pub signs: &'a [[u8; BLOCK]],
    /// Signed bytes: one for each row, and one for each dimension.
    pub scales: &'a [u8; BLOCK],
    pub mean: &'a [u8],
    /// What one step of each is worth.
    pub scale_step: f32,
    pub mean_step: f32,
}

/// Where a column has the byte of `row`. Taking the same byte of each 32-bit word then gives 16
/// rows in order, whatever the width of a vector.
pub fn place(row: usize) -> usize {
    row % 16 * 4 + row / 16
}

impl Sketches {
    pub fn new(dims: usize) -> Self {
        Self { dims, bytes: Vec::new(), len: 0 }
    }

    pub fn block_bytes(dims: usize) -> usize {
        (dims.div_ceil(8) + 1) * BLOCK + dims + 2 * size_of::<f32>()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn blocks(&self) -> usize {
        self.len.div_ceil(BLOCK)
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity()
    }

    /// Allocates for exactly `blocks` blocks, or for those that it has.
    pub fn fit(&mut self, blocks: usize) {
        let size = blocks * Self::block_bytes(self.dims);
        self.bytes.reserve_exact(size.saturating_sub(self.bytes.len()));
        self.bytes.shrink_to(size);
    }

    /// Keeps the whole blocks among the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) {
        self.len = self.len.min(tokens) / BLOCK * BLOCK;
        self.bytes.truncate(self.blocks() * Self::block_bytes(self.dims));
    }

    #[inline(always)]
    pub fn block(&self, index: usize) -> Block<'_> {
        let size = Self::block_bytes(self.dims);
        let (columns, rest) = self.bytes[index * size..][..size].split_at(size - self.dims - 8);
        let (scales, signs) = columns.as_chunks().0.split_last().expect("there are scales");
        let (mean, steps) = rest.split_at(self.dims);
        let [scale_step, mean_step] = bytemuck::pod_read_unaligned(steps);
        Block { signs, scales, mean, scale_step, mean_step }
    }

    /// Adds a block of up to [`BLOCK`] `keys`, as `[row][dim]`, after whole ones. It overwrites them.
    pub fn push(&mut self, keys: &mut [f32], rotation: &Rotation) {
        let (dims, rows) = (self.dims, keys.len() / self.dims);
        assert!(self.len.is_multiple_of(BLOCK) && (1..=BLOCK).contains(&rows));
        let mut mean = vec![0.0; dims];
        for key in keys.chunks_exact(dims) {
            mean.iter_mut().zip(key).for_each(|(mean, value)| *mean += value / rows as f32);
        }
        // The mean is rounded first, so that its error ends up in the residuals.
        let (mean, mean_step) = to_steps(&mean);

        let (mut signs, mut scales) = (vec![[0_u8; BLOCK]; dims.div_ceil(8)], [0.0; BLOCK]);
        for (row, key) in keys.chunks_exact_mut(dims).enumerate() {
            key.iter_mut().zip(&mean).for_each(|(value, &m)| *value -= f32::from(m) * mean_step);
            rotation.apply_to_key(key);
            let (mut squares, mut magnitudes) = ([0.0; 8], [0.0; 8]);
            for (column, eight) in signs.iter_mut().zip(key.chunks(8)) {
                for (bit, &value) in eight.iter().enumerate() {
                    column[place(row)] |= u8::from(value > 0.0) << bit;
                    squares[bit] += value * value;
                    magnitudes[bit] += value.abs();
                }
            }
            let magnitude = magnitudes.iter().sum::<f32>().max(f32::MIN_POSITIVE);
            scales[row] = squares.iter().sum::<f32>() / magnitude;
        }
        let (scales, scale_step) = to_steps(&scales);

        self.bytes.reserve_exact(Self::block_bytes(dims));
        self.bytes.extend_from_slice(signs.as_flattened());
        self.bytes.extend_from_slice(bytemuck::cast_slice(&scales));
        self.bytes.extend_from_slice(bytemuck::cast_slice(&mean));
        self.bytes.extend_from_slice(bytemuck::bytes_of(&[scale_step, mean_step]));
        self.len += rows;
    }
}

fn to_steps(values: &[f32]) -> (Vec<i8>, f32) {
    let step = values.iter().fold(1e-20, |max: f32, value| max.max(value.abs())) / STEPS;
    (values.iter().map(|value| (value / step).round() as i8).collect(), step)
}
