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
    /// What [`narrow::part`] gave: for each query `stride` floats, of which `dims` are its sum.
    sums: Floats,
    stride: usize,
    dims: usize,
    weights: Floats,
}

impl Attended {
    /// Attends to part `index` of `count` of the `rows` of `kv_head`.
    pub fn set(
        &mut self,
        kernel: &Kernel,
        queries: Queries<'_>,
        (kv_head, rows): (usize, Rows<'_>),
        (index, count): (usize, usize),
    ) {
        self.rows = rows.len * index / count..rows.len * (index + 1) / count;
        (self.stride, self.dims) = (narrow::part_len(kernel), kernel.shape.dims[1]);
        let (rows, sums) =
            (rows.slice(self.rows.clone()), self.sums.take(self.stride * kernel.shape.group()));
        narrow::part(kernel, queries, (kv_head, rows), sums, &mut self.weights);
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

    /// Adds these rows' share to the output of `query`, whose parts come to `all`.
    pub fn add_to(&self, query: usize, all: Total, out: &mut [f32]) {
        let (factor, sums) = (self.factor(query, all), &self.sums[query * self.stride..]);
        out.iter_mut().zip(sums).for_each(|(out, sum)| *out += factor * sum);
    }

    /// Raises `values`, which are for all rows, to the attention that `query` gave these.
    pub fn raise(&self, query: usize, all: Total, values: &mut [f32]) {
        let factor = self.factor(query, all);
        let weights = &self.weights[query * self.rows.len().next_multiple_of(16)..];
        for (value, weight) in values[self.rows.clone()].iter_mut().zip(weights) {
            *value = if factor * weight > *value { factor * weight } else { *value };
        }
    }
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
