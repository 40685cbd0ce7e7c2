//! Joining the parts of one token's attention, each of which covers some of a head's rows.

use std::{ops::Range, sync::RwLock};

use super::{Kernel, Queries, Rows, narrow, simd::Floats};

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

    /// The sum of the shares of `all` that `query` gives these rows, each counted up to `limit`.
    pub fn clipped(&self, query: usize, all: Total, limit: f32) -> f32 {
        let (factor, mut sums) = (self.factor(query, all), [0.0; 16]);
        let (lines, rest) = self.weights[self.weights_of(query)].as_chunks::<16>();
        let mut add = |weights: &[f32]| {
            sums.iter_mut()
                .zip(weights)
                .for_each(|(sum, weight)| *sum += least(factor * weight, limit));
        };
        lines.iter().for_each(|line| add(line));
        add(rest);
        sums.iter().sum()
    }

    /// Adds to each of those shares `gain` times what [`Self::clipped`] counts of it. The values are
    /// still to be added, and `all` is out of date afterwards.
    pub fn boost(&mut self, query: usize, all: Total, limit: f32, gain: f32) {
        let (factor, range) = (self.factor(query, all), self.weights_of(query));
        if factor.is_normal() {
            self.sums[query * self.stride + self.dims + 1] +=
                gain * self.clipped(query, all, limit) / factor;
            let limit = limit / factor;
            self.weights[range]
                .iter_mut()
                .for_each(|weight| *weight += gain * least(*weight, limit));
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
