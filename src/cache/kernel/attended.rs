//! Joining the parts of one token's attention, each of which covers some of a head's rows.

use std::{ops::Range, sync::RwLock};

use super::{Kernel, Queries, Rows, narrow, simd::Floats};
use crate::policy::recall::{Gains, STAND_IN, StandIns, WANTED};

/// What one step of a token leaves for the next, for each part of each KV head. Layers run one
/// after another, and so all share it.
pub type Scratch<T> = std::sync::Arc<[RwLock<T>]>;

/// The attention of one token's group of queries to some rows.
#[derive(Default)]
pub struct Attended {
    rows: Range<usize>,
    /// For each query `stride` floats, of which `dims` are its sum.
    sums: Floats,
    stride: usize,
    dims: usize,
    weights: Floats,
    /// What [`Self::stand_ins`] last gave.
    counted: StandIns,
}

impl Attended {
    /// Gives weights to part `index` of `count` of the `rows` of `kv_head`.
    pub fn weigh(
        &mut self,
        kernel: &Kernel,
        queries: Queries<'_>,
        kv_head: usize,
        rows: Rows<'_>,
        index: usize,
        count: usize,
    ) {
        self.rows = rows.len * index / count..rows.len * (index + 1) / count;
        (self.stride, self.dims) = (narrow::part_len(kernel), kernel.shape.dims[1]);
        let (rows, out) =
            (rows.slice(self.rows.clone()), self.sums.take(self.stride * kernel.shape.group()));
        out.fill(0.0);
        if rows.len > 0 {
            let scratch = &mut self.weights;
            kernel.isa.run(narrow::Weigh { kernel, queries, kv_head, rows, out, scratch });
        }
    }

    /// Sums this part's values, of the same `rows`, by their weights.
    pub fn add_values(&mut self, kernel: &Kernel, rows: Rows<'_>) {
        let (rows, weights, out) = (rows.slice(self.rows.clone()), &self.weights, &mut self.sums);
        if rows.len > 0 {
            kernel.isa.run(narrow::AddValues { kernel, rows, weights, out });
        }
    }

    /// Makes room for `rows` rows, so that attending to as many allocates nothing.
    pub fn reserve(&mut self, kernel: &Kernel, rows: usize) {
        self.weights.take(narrow::scratch_len(kernel, rows));
    }

    /// The largest logit of the group's `query`, and the sum of its weights relative to that.
    pub fn total(&self, query: usize) -> Total {
        let at = query * self.stride + self.dims;
        (self.sums[at], self.sums[at + 1])
    }

    /// What turns the weights of `query` into shares of all its attention.
    fn factor(&self, query: usize, all: Total) -> f32 {
        if self.rows.is_empty() { 0.0 } else { (self.total(query).0 - all.0).exp2() / all.1 }
    }

    /// Where `weights` has those of `query`.
    fn weights_of(&self, query: usize) -> Range<usize> {
        let start = query * self.rows.len().next_multiple_of(16);
        start..start + self.rows.len()
    }

    /// What these rows can do for the tail of `query`, whose weights come to `all`. `stands_for` is for all
    /// rows, or else empty.
    pub fn stand_ins(&mut self, query: usize, all: Total, stands_for: &[f32]) -> StandIns {
        let (factor, weights) = (self.factor(query, all), &self.weights[self.weights_of(query)]);
        let stands_for = stands_for.get(self.rows.clone()).unwrap_or_default();
        let [own] = sum(weights, weights, |weight, _| [least(factor * weight, STAND_IN)]);
        let [sampled, squares] = sum(weights, stands_for, |weight, absent| {
            // The least keeps a square from being a subnormal number, which is slow.
            let share = least(factor * weight * absent, WANTED);
            [share, (share + 1e-15) * (share + 1e-15)]
        });
        self.counted = StandIns { own, sampled, squares };
        self.counted
    }

    /// Adds to the share of each row so many times what it has just counted for in [`Self::stand_ins`]. The
    /// values are still to be added, and `all` is out of date afterwards.
    pub fn boost(&mut self, query: usize, all: Total, stands_for: &[f32], gains: Gains) {
        let own = self.counted;
        let (factor, range) = (self.factor(query, all), self.weights_of(query));
        if !factor.is_normal() {
            return;
        }
        self.sums[query * self.stride + self.dims + 1] +=
            (gains.own * own.own + gains.sampled * own.sampled) / factor;
        let [limit, most] = [STAND_IN, WANTED].map(|limit| limit / factor);
        let (weights, by_own) =
            (&mut self.weights[range], |weight| gains.own * least(weight, limit));
        match stands_for.get(self.rows.clone()) {
            None => weights.iter_mut().for_each(|weight| *weight += by_own(*weight)),
            Some(stands_for) => weights.iter_mut().zip(stands_for).for_each(|(weight, absent)| {
                *weight += by_own(*weight) + gains.sampled * least(*weight * absent, most);
            }),
        }
    }

    /// Adds these rows' share to the output of `query`, whose parts come to `all`.
    pub fn add_to(&self, query: usize, all: Total, out: &mut [f32]) {
        let (factor, sums) = (self.factor(query, all), &self.sums[query * self.stride..]);
        out.iter_mut().zip(sums).for_each(|(out, sum)| *out += factor * sum);
    }

    /// Raises `values`, which are for all rows, to the attention that `query` gave these.
    pub fn raise(&self, query: usize, all: Total, values: &mut [f32]) {
        let factor = self.factor(query, all);
        let weights = &self.weights[self.weights_of(query)];
        for (value, weight) in values[self.rows.clone()].iter_mut().zip(weights) {
            // An `if` would become a masked store, which is very slow on AMD's CPUs.
            *value = value.max(factor * weight);
        }
    }
}

/// The sums of what `terms` makes of the pairs from two lists, in a way that is vectorized.
#[inline(always)]
fn sum<const N: usize>(a: &[f32], b: &[f32], terms: impl Fn(f32, f32) -> [f32; N]) -> [f32; N] {
    let mut sums = [[0.0; 16]; N];
    let mut add = |a: &[f32], b: &[f32]| {
        for (lane, (&a, &b)) in a.iter().zip(b).enumerate() {
            sums.iter_mut().zip(terms(a, b)).for_each(|(sums, term)| sums[lane] += term);
        }
    };
    let [(a, rest_of_a), (b, rest_of_b)] = [a, b].map(<[f32]>::as_chunks::<16>);
    a.iter().zip(b).for_each(|(a, b)| add(a, b));
    add(rest_of_a, rest_of_b);
    sums.map(|sums| sums.iter().sum())
}

/// `f32::min` without its care for NaN, which keeps a loop from being vectorized well.
fn least(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

/// A softmax denominator: the largest logit in bits, and the sum of weights relative to it.
pub type Total = (f32, f32);

/// The denominator of the query head `head` over all of `parts`, and its sink.
pub fn join(kernel: &Kernel, head: usize, parts: impl IntoIterator<Item = Total>) -> Total {
    let add = |(max, sum): Total, (other, more): Total| {
        let top = max.max(other);
        (top, sum * (max - top).exp2() + more * (other - top).exp2())
    };
    parts.into_iter().filter(|part| part.1 != 0.0).fold(kernel.start(head), add)
}

/// The logarithm of a denominator, in bits.
pub fn log((max, sum): Total) -> f32 {
    max + sum.log2()
}
