//! The sketches of one KV head: about a bit for each dimension of every key.
//!
//! A key `k` is kept as its block's mean `m`, the signs of `r = rotate(k - m)`, and the number
//! `scale = |r|_2^2 / |r|_1`. Then `q . m + scale * (rotate(q) . signs)` estimates `q . k` without
//! bias (RaBitQ; Gao and Long, 2024). The scale with the least error would not do: it shrinks
//! just the large logits that matter.
//!
//! Of the values, only each block's mean is kept.

use std::ops::Range;

use super::rotation::Rotation;
use crate::policy::recall::BLOCK;

/// Means and scales are signed bytes, up to this many steps.
const STEPS: f32 = 127.0;

/// Blocks of sketches, for the text's first [`Self::len`] tokens. The last may be partly filled.
pub struct Sketches {
    /// Of a key, and of a value.
    pub dims: [usize; 2],
    bytes: Vec<u8>,
    len: usize,
}

/// One block, laid out for the scan.
pub struct Block<'a> {
    /// A column for every 8 dimensions, with a byte for each row at its [`place`].
    pub signs: &'a [[u8; BLOCK]],
    /// Signed bytes: one for each row, and one for each dimension of a key and of a value.
    pub scales: &'a [u8; BLOCK],
    pub mean: &'a [u8],
    pub mean_value: &'a [u8],
    /// What one step of each is worth.
    pub scale_step: f32,
    pub mean_step: f32,
    pub value_step: f32,
}

impl<'a> Block<'a> {
    /// The one that `bytes` start with.
    #[inline(always)]
    pub fn new(bytes: &'a [u8], dims: [usize; 2]) -> Self {
        let (columns, rest) =
            bytes[..Sketches::block_bytes(dims)].split_at((dims[0].div_ceil(8) + 1) * BLOCK);
        let (scales, signs) = columns.as_chunks().0.split_last().expect("there are scales");
        let (mean, rest) = rest.split_at(dims[0]);
        let (mean_value, steps) = rest.split_at(dims[1]);
        let [scale_step, mean_step, value_step] = bytemuck::pod_read_unaligned(steps);
        Self { signs, scales, mean, mean_value, scale_step, mean_step, value_step }
    }
}

/// Where a column has the byte of `row`. Taking the same byte of each 32-bit word then gives 16
/// rows in order, whatever the width of a vector.
pub fn place(row: usize) -> usize {
    row % 16 * 4 + row / 16
}

impl Sketches {
    pub fn new(dims: [usize; 2]) -> Self {
        Self { dims, bytes: Vec::new(), len: 0 }
    }

    #[inline(always)]
    pub fn block_bytes([key, value]: [usize; 2]) -> usize {
        (key.div_ceil(8) + 1) * BLOCK + key + value + 3 * size_of::<f32>()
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

    /// Those of the [`Block`] at `index`, and of all after it.
    pub fn bytes_from(&self, index: usize) -> &[u8] {
        &self.bytes[index * Self::block_bytes(self.dims)..]
    }

    /// Those of `tokens`, which are whole blocks, if it has them.
    pub fn of_tokens(&self, tokens: Range<usize>) -> Option<&[u8]> {
        let size = tokens.len() / BLOCK * Self::block_bytes(self.dims);
        (tokens.end <= self.len).then(|| &self.bytes_from(tokens.start / BLOCK)[..size])
    }

    /// Adds what [`Self::of_tokens`] gave, after whole blocks.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.len += bytes.len() / Self::block_bytes(self.dims) * BLOCK;
    }

    /// Adds a block of up to [`BLOCK`] `keys`, as `[row][dim]`, after whole ones. It overwrites them.
    /// `values` are those that are to count toward the block's mean.
    pub fn push(&mut self, keys: &mut [f32], values: &[f32], rotation: &Rotation) {
        let (dims, rows) = (self.dims[0], keys.len() / self.dims[0]);
        assert!(self.len.is_multiple_of(BLOCK) && (1..=BLOCK).contains(&rows));
        // The mean is rounded first, so that its error ends up in the residuals.
        let (mut mean, units) = (mean_of(keys, dims), rotation.units());
        mean.iter_mut().zip(units).for_each(|(mean, unit)| *mean /= unit);
        let (mean, mean_step) = to_steps(&mean);
        let rounded: Vec<f32> = mean
            .iter()
            .zip(units)
            .map(|(&mean, unit)| f32::from(mean) * mean_step * unit)
            .collect();
        let (mean_value, value_step) = to_steps(&mean_of(values, self.dims[1]));

        let (mut signs, mut scales) = (vec![[0_u8; BLOCK]; dims.div_ceil(8)], [0.0; BLOCK]);
        for (row, key) in keys.chunks_exact_mut(dims).enumerate() {
            key.iter_mut().zip(&rounded).for_each(|(value, mean)| *value -= mean);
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

        self.bytes.reserve_exact(Self::block_bytes(self.dims));
        self.bytes.extend_from_slice(signs.as_flattened());
        self.bytes.extend_from_slice(bytemuck::cast_slice(&scales));
        self.bytes.extend_from_slice(bytemuck::cast_slice(&mean));
        self.bytes.extend_from_slice(bytemuck::cast_slice(&mean_value));
        self.bytes.extend_from_slice(bytemuck::bytes_of(&[scale_step, mean_step, value_step]));
        self.len += rows;
    }
}

fn mean_of(rows: &[f32], dims: usize) -> Vec<f32> {
    let (mut mean, count) = (vec![0.0; dims], (rows.len() / dims) as f32);
    for row in rows.chunks_exact(dims) {
        mean.iter_mut().zip(row).for_each(|(mean, value)| *mean += value / count);
    }
    mean
}

fn to_steps(values: &[f32]) -> (Vec<i8>, f32) {
    let step = values.iter().fold(1e-20, |max: f32, value| max.max(value.abs())) / STEPS;
    (values.iter().map(|value| (value / step).round() as i8).collect(), step)
}
