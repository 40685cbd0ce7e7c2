//! Spreading a key over all of its dimensions, so that each sign says as much as any other.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A factor outside these comes from a dimension that is unused.
const LIMITS: std::ops::Range<f32> = 1e-4..1e4;

/// A pair of linear maps, one for keys and one for queries, that keeps their dot products.
///
/// Keys are first multiplied by a *balance*, and queries divided by it. Both then go through
/// random sign flips and a Hadamard transform, twice: on their first and on their last dimensions,
/// so that the head size need not be a power of two.
pub struct Rotation {
    balance: Vec<f32>,
    /// The usual size of each dimension of a key. A block's mean is rounded in these units, so that
    /// a huge dimension takes no bits from the others.
    pub units: Vec<f32>,
    flips: [Vec<f32>; 2],
}

impl Rotation {
    /// `balance` has a positive number for each dimension.
    pub fn new(balance: Vec<f32>) -> Self {
        let (mut random, size) = (ChaCha8Rng::seed_from_u64(0), 1_usize << balance.len().ilog2());
        let unit = (size as f32).sqrt().recip();
        let mut flip = |_| if random.random() { unit } else { -unit };
        let flips = [(); 2].map(|()| (0..size).map(&mut flip).collect());
        Self { flips, units: vec![1.0; balance.len()], balance }
    }

    /// The rotation that gives the least error for `queries` and `keys` like these, each
    /// `[row][dim]`. It evens out dimensions that are large in one and small in the other.
    /// RoPE will turn what is large in one dimension now into its partner later.
    pub fn fitted(partners: &[usize], queries: &[f32], keys: &[f32]) -> Self {
        let (queries, keys) = (powers(partners, queries, false), powers(partners, keys, true));
        let balance = queries.iter().zip(keys).map(|(query, key)| (query / key).sqrt().sqrt());
        Self::new(
            balance.map(|factor| if LIMITS.contains(&factor) { factor } else { 1.0 }).collect(),
        )
    }

    pub fn fit_units(&mut self, partners: &[usize], keys: &[f32]) {
        let powers = powers(partners, keys, false);
        let mut sorted = powers.clone();
        sorted.sort_by(f32::total_cmp);
        // A dimension that is small in these keys need not stay so.
        let floor = sorted[sorted.len() / 2].max(1e-12);
        self.units = powers.iter().map(|power| power.max(floor).sqrt()).collect();
    }

    pub fn units(&self) -> &[f32] {
        &self.units
    }

    pub fn balance(&self) -> &[f32] {
        &self.balance
    }

    pub fn apply_to_key(&self, key: &mut [f32]) {
        key.iter_mut().zip(&self.balance).for_each(|(value, factor)| *value *= factor);
        self.rotate(key);
    }

    pub fn apply_to_query(&self, query: &mut [f32]) {
        query.iter_mut().zip(&self.balance).for_each(|(value, factor)| *value /= factor);
        self.rotate(query);
    }

    /// What both get after the balance, which is the same for all heads of a size.
    pub fn rotate(&self, vector: &mut [f32]) {
        let size = self.flips[0].len();
        for (flips, start) in self.flips.iter().zip([0, vector.len() - size]) {
            let part = &mut vector[start..][..size];
            part.iter_mut().zip(flips).for_each(|(value, flip)| *value *= flip);
            hadamard(part);
        }
    }
}

/// The mean square of each dimension and its partner, about their means if `centred`.
fn powers(partners: &[usize], rows: &[f32], centred: bool) -> Vec<f32> {
    let (dims, count) = (partners.len(), (rows.len() / partners.len()) as f32);
    let power = |dim: usize| {
        let values = rows.iter().skip(dim).step_by(dims);
        let centre = if centred { values.clone().sum::<f32>() / count } else { 0.0 };
        values.map(|value| (value - centre).powi(2)).sum::<f32>() / count
    };
    partners.iter().enumerate().map(|(dim, &partner)| (power(dim) + power(partner)) / 2.0).collect()
}

/// The fast Walsh-Hadamard transform, unscaled, of 4 values or a greater power of two.
pub fn hadamard(values: &mut [f32]) {
    // With a size that the compiler knows, the first levels stay in registers.
    match values.len() {
        ..16 => in_groups::<4>(values),
        16..64 => in_groups::<16>(values),
        _ => in_groups::<64>(values),
    }
}

#[inline(always)]
fn in_groups<const N: usize>(values: &mut [f32]) {
    let groups = values.as_chunks_mut::<N>().0;
    for group in groups.iter_mut() {
        let fours = group.as_chunks_mut::<4>().0;
        for four in fours.iter_mut() {
            let [a, b, c, d] = *four;
            *four = [(a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)];
        }
        [1, 2, 4, 8].into_iter().for_each(|half| butterflies(fours, half));
    }
    (0..groups.len().ilog2()).for_each(|level| butterflies(groups, 1 << level));
}

/// Sums and differences of the vectors that are `half` apart.
#[inline(always)]
fn butterflies<const N: usize>(vectors: &mut [[f32; N]], half: usize) {
    for pair in vectors.chunks_exact_mut(2 * half) {
        let (low, high) = pair.split_at_mut(half);
        for (low, high) in low.iter_mut().zip(high) {
            let (a, b) = (*low, *high);
            *low = std::array::from_fn(|i| a[i] + b[i]);
            *high = std::array::from_fn(|i| a[i] - b[i]);
        }
    }
}
