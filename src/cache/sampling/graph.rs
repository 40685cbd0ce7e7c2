//! One layer's attention to a sample of its rows, in ggml's own operations.
//!
//! A *set* is one token in one KV head. Its group of queries shares the rows that are picked.

use std::ops::Range;

use super::sketches::{HIDDEN, Sketched};
use crate::{
    cache::kernel::Kernel,
    llama::{
        graph::Graph,
        layers::Shape,
        tensor::{F32, Tensor},
    },
    policy::{
        recall::BLOCK,
        sampling::{NEAR, far_end, near_rows},
    },
};

/// The least share that a row is estimated to have, so that any far row comes before a hidden one.
const LEAST_SHARE: f32 = 1e-30;

/// What the graph is told of `tokens`, as words of 32 bits: their near rows for each of `kv_heads`,
/// what is added to the logits of those, and what is added to each of so many `blocks` of sketches.
pub fn lists(tokens: Range<usize>, kv_heads: usize, blocks: usize) -> [Vec<i32>; 3] {
    let mask = |seen: usize, all: usize| {
        (0..all).map(move |at| if at < seen { 0 } else { HIDDEN.to_bits().cast_signed() })
    };
    let padded = |token| near_rows(token).map(|row| row as i32).chain([0; NEAR]).take(NEAR);
    [
        Vec::from_iter(tokens.clone().flat_map(padded)).repeat(kv_heads),
        tokens.clone().flat_map(|token| mask(near_rows(token).count(), NEAR)).collect(),
        tokens.flat_map(|token| mask(far_end(token) / BLOCK, blocks)).collect(),
    ]
}

/// The lengths of those [`lists`].
pub fn lengths(tokens: usize, kv_heads: usize, blocks: usize) -> [usize; 3] {
    [NEAR * tokens * kv_heads, NEAR * tokens, blocks * tokens]
}

/// The most that a batch of `tokens` takes on the device, in a layer of `rows` rows with samples of `size`.
pub fn scratch_bytes(shape: Shape, rows: usize, size: usize, tokens: usize) -> usize {
    let gathered = (NEAR + size) * shape.kv_heads * (shape.dims[0] + 2 * shape.dims[1]);
    tokens * (2 * rows * (shape.heads + shape.kv_heads) + gathered) * size_of::<f32>()
}

/// All that a layer's sample is made from.
pub struct Sampler<'a, 'g> {
    pub graph: Graph<'g>,
    pub kernel: &'a Kernel,
    /// K and V of every token, in order.
    pub store: [Tensor<'g>; 2],
    pub sketched: Sketched<'g>,
    /// The [`lists`], each as one row of I32.
    pub lists: [Tensor<'g>; 3],
    pub sinks: Option<Tensor<'g>>,
    /// The far rows that each set takes.
    pub size: usize,
}

pub struct Sample<'g> {
    /// `[rows, tokens, kv heads]`: the near ones, and then those that were picked.
    pub rows: Tensor<'g>,
    /// `[rows, group, sets]`: the attention that they get.
    pub weights: Tensor<'g>,
}

impl<'g> Sampler<'_, 'g> {
    /// The attention of `queries`, which are `[dims, heads, tokens]`, in that order.
    pub fn attend(&self, queries: Tensor<'g>) -> Tensor<'g> {
        let (g, shape, tokens) = (self.graph, self.kernel.shape, queries.shape()[2]);
        let Sample { rows, weights } = self.sample(queries);
        let outputs = g.dot(g.contiguous(g.transpose(self.gather(1, rows))), weights);
        let by_head = g.reshape(outputs, [shape.dims[1] * shape.group(), tokens, shape.kv_heads]);
        g.packed(g.swap(by_head))
    }

    pub fn sample(&self, queries: Tensor<'g>) -> Sample<'g> {
        let (g, [dims, _, tokens]) = (self.graph, queries.shape());
        let (group, kv_heads) = (self.kernel.shape.group(), self.kernel.shape.kv_heads);
        let by_token = g.reshape(g.packed(queries), [dims * group, kv_heads, tokens]);
        let by_head = g.packed(g.swap(g.scale(by_token, self.kernel.softmax.scale)));
        let queries = g.reshape(by_head, [dims, group, tokens * kv_heads]);

        let near = g.reshape(self.lists[0], [NEAR, tokens, kv_heads]);
        let mask = g.reshape(g.reinterpret(self.lists[1], F32), [NEAR, 1, tokens]);
        let near_logits = g.add(self.capped(g.dot(self.gather(0, near), queries)), mask);
        let (picked, bias) = self.pick(self.shares(queries, near_logits));
        let far_logits = g.add(self.capped(g.dot(self.gather(0, picked), queries)), bias);

        // ggml has a sink for each matrix, so each query gets a matrix to itself.
        let (logits, count) = (g.join(near_logits, far_logits), group * tokens * kv_heads);
        let sinks = self.sinks.map(|sinks| {
            let all = g.repeat(g.reshape(sinks, [group, 1, kv_heads]), [group, tokens, kv_heads]);
            g.reshape(all, [count, 1, 1])
        });
        let weights = g.softmax(g.reshape(logits, [NEAR + self.size, 1, count]), 1.0, sinks);
        Sample { rows: g.join(near, picked), weights: g.reshape(weights, logits.shape()) }
    }

    /// The keys (0) or the values (1) of `rows`, as `[dims, rows, sets]` floats on the device.
    fn gather(&self, which: usize, rows: Tensor<'g>) -> Tensor<'g> {
        let (g, [count, tokens, kv_heads]) = (self.graph, rows.shape());
        let (all, dims) = (self.store[which], self.kernel.shape.dims[which]);
        let all = g.part(all, [dims, all.shape()[1], kv_heads], 0);
        let found = g.get_rows(all, g.reshape(rows, [count * tokens, kv_heads, 1]));
        g.reshape(found, [dims, count, tokens * kv_heads])
    }

    fn capped(&self, logits: Tensor<'g>) -> Tensor<'g> {
        let (g, cap) = (self.graph, self.kernel.softmax.softcap);
        if cap > 0.0 { g.scale(g.tanh(g.scale(logits, cap.recip())), cap) } else { logits }
    }

    /// What hides the blocks that are not far from each token, with `shape`.
    fn hidden(&self, shape: [usize; 3]) -> Tensor<'g> {
        self.graph.reshape(self.graph.reinterpret(self.lists[2], F32), shape)
    }

    /// `[rows, 1, sets]`: the logarithm of each row's estimated share of its set's attention.
    fn shares(&self, queries: Tensor<'g>, near_logits: Tensor<'g>) -> Tensor<'g> {
        let (g, Sketched { signs, means, balance, rotation, .. }) = (self.graph, self.sketched);
        let ([dims, group, sets], [_, rows, kv_heads]) = (queries.shape(), signs.shape());
        let (blocks, tokens) = (rows / BLOCK, sets / kv_heads);
        let queries = g.reshape(queries, [dims, group * tokens, kv_heads]);
        let by_means = g.reshape(g.dot(means, queries), [blocks, group, sets]);
        let by_means = g.add(by_means, self.hidden([blocks, 1, tokens]));
        let by_signs = g.dot(signs, g.dot(rotation, g.multiply(queries, balance)));
        let estimates = g.add_in_place(
            g.reshape(by_signs, [BLOCK, blocks * group, sets]),
            g.reshape(by_means, [1, blocks * group, sets]),
        );
        let estimates = self.capped(g.reshape(estimates, [rows, group, sets]));
        let spare = g.part(estimates, [NEAR, group, sets], (rows - NEAR) * size_of::<f32>());
        let all = g.after(g.copy(near_logits, spare), estimates);
        g.log(g.column_mean(g.softmax(all, 1.0, None)), LEAST_SHARE)
    }

    /// The far rows of highest priority, as `[size, tokens, kv heads]`, and what is added to the logit
    /// of each. One that only its noise has brought in counts for those that were passed over.
    fn pick(&self, shares: Tensor<'g>) -> (Tensor<'g>, Tensor<'g>) {
        let (g, [rows, _, sets]) = (self.graph, shares.shape());
        let kv_heads = self.kernel.shape.kv_heads;
        let blocks = rows / BLOCK * sets / kv_heads;
        let noisy = g.reshape(g.add(shares, self.sketched.noise), [BLOCK, blocks, kv_heads]);
        let priorities = g.add_in_place(noisy, self.hidden([1, blocks, 1]));
        let picked = g.top_k(g.reshape(priorities, [rows, sets, 1]), self.size);
        let of_picked = |all: Tensor<'g>| g.get_rows(g.reshape(all, [1, rows, sets]), picked);
        let minus_least = g.column_max(g.scale(of_picked(priorities), -1.0));
        let bias = g.relu(g.scale(g.add(of_picked(shares), minus_least), -1.0));
        (
            g.reshape(picked, [self.size, sets / kv_heads, kv_heads]),
            g.reshape(bias, [self.size, 1, sets]),
        )
    }
}
