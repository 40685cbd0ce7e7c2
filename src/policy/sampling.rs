//! The rules of recall on a device: which rows a token attends to, and how many.
//!
//! A token attends to the *near* rows, and to a priority sample of the *far* ones (Duffield, Lund and
//! Thorup, 2007). A row's priority is the logarithm of its estimated share of the attention, plus noise.

use super::recall::{BLOCK, PROTECTED};

/// The most near rows: the attention sinks, and the latest tokens back to a whole block.
pub const NEAR: usize = 2 * BLOCK;
/// The most tokens of a batch that sample. Each has estimates of its own for every row.
pub const MOST_TOKENS: usize = 8;
/// Samples come in multiples of this.
pub const SIZE_STEP: usize = 32;

/// Where the far rows of the token at `index` end.
pub fn far_end(index: usize) -> usize {
    (index + PROTECTED.first + BLOCK).saturating_sub(NEAR) / BLOCK * BLOCK
}

/// Those of a token that has far ones.
pub fn near_rows(index: usize) -> impl Iterator<Item = usize> {
    (0..PROTECTED.first).chain(far_end(index)..=index)
}

/// Whether the token at `index` has enough far rows to fill a sample of `size`.
pub fn can_sample(index: usize, size: usize) -> bool {
    far_end(index) >= PROTECTED.first + size
}

/// The far rows that a KV head samples, on average over the layers, in a text of `tokens`.
pub fn mean_size(tokens: usize) -> usize {
    8 * tokens.next_power_of_two().isqrt()
}

/// The tokens that a device has room to sketch in a text of `tokens`. Each step means a new graph. It follows
/// from the length alone, since it changes how the estimates are rounded.
pub fn sketch_room(tokens: usize) -> usize {
    tokens.next_multiple_of(1024.max(tokens.next_power_of_two() / 32))
}

/// A number from 0 to 1 for the row at `index`. The golden ratio spreads a sample more evenly than
/// chance would.
pub fn uniform(index: usize) -> f32 {
    const GOLDEN: u32 = 0x9e37_79b9;
    let fraction = (index as u32).wrapping_mul(GOLDEN).wrapping_add(1 << 31);
    ((fraction >> 8) as f32 + 0.5) / (1 << 24) as f32
}

/// What is added to the logarithm of that row's share.
pub fn noise(index: usize) -> f32 {
    -uniform(index).ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_near_or_far_and_a_batch_finds_the_far_ones_sketched() {
        for index in (0..1000).filter(|&index| can_sample(index, SIZE_STEP)) {
            let near: Vec<usize> = near_rows(index).collect();
            assert!((65..=NEAR).contains(&near.len()), "{index}");
            let mut all = [near, (PROTECTED.first..far_end(index)).collect()].concat();
            all.sort_unstable();
            assert!(all.into_iter().eq(0..=index));
            assert!(far_end(index + MOST_TOKENS - 1) <= index / BLOCK * BLOCK);
        }
    }
}
