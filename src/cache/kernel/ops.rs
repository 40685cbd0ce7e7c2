//! The kernel as nodes of llama.cpp's graph, on ggml's threads.

use std::sync::{Arc, RwLockWriteGuard};

use super::{
    Kernel, Queries, Rows,
    ahead::NextPass,
    attended::{self, Attended, Scratch},
    node::{output, queries, rows},
    pieces::{Piece, Pieces, Size},
};
use crate::{
    cache::{
        format::Format,
        locks::{read, write},
    },
    llama::{
        graph::Graph,
        tensor::Tensor,
        threads::{Task, Thread},
    },
};

/// The most queries that share a pass over a store.
const PIECE: Size = Size::AtMost(192);

/// Adds the kernel's nodes to a graph.
pub struct Builder<'a, 'g> {
    pub graph: Graph<'g>,
    pub kernel: &'a Kernel,
    pub threads: usize,
    /// Has room for as many parts of each KV head as there are threads.
    pub scratch: &'a Scratch<Attended>,
    /// Must keep the nodes' work for as long as the graph may run.
    pub tasks: &'a mut Vec<Task<'static>>,
}

impl<'g> Builder<'_, 'g> {
    /// Attends to a store in host memory, which already has the batch's own rows. `sources` are the
    /// queries, the keys, the values, and the numbers of those rows. These say how long the store
    /// is, so the same graph serves every length.
    pub fn attend(mut self, sources: [Tensor<'g>; 4]) -> Tensor<'g> {
        let (kernel, [_, heads, tokens]) = (self.kernel.clone(), sources[0].shape());
        let shape = [kernel.shape.dims[1] * heads, tokens, 1];
        if tokens > 1 {
            return self.in_pieces(sources, PIECE, |piece| piece.attend(None, piece.rows()));
        }
        let parts = Arc::new(self.parts(self.parts_of_a_head()));
        self.step_over_parts(&sources, parts.count, {
            let parts = parts.clone();
            move |step, part| {
                parts.weigh(step, part, step.rows().pass(1));
                parts.part(step, part).add_values(&parts.kernel, step.rows());
            }
        });
        self.node(shape, &sources, move |node, thread| {
            for head in share(kernel.shape.kv_heads, thread) {
                // SAFETY: the threads' shares do not overlap.
                unsafe { parts.merge(Step { node, head, token: 0 }, None, |_, _, _| {}) };
            }
        })
    }

    /// A node that does `work` for pieces of the queries of each KV head.
    pub fn in_pieces(
        mut self,
        sources: [Tensor<'g>; 4],
        size: Size,
        work: impl Fn(&Piece<'_>) + Send + Sync + 'static,
    ) -> Tensor<'g> {
        let (kernel, [_, heads, tokens]) = (self.kernel.clone(), sources[0].shape());
        let shape = [kernel.shape.dims[1] * heads, tokens, 1];
        let pieces = Pieces::new(kernel, tokens, self.threads, size);
        self.node(shape, &sources, move |node, thread| pieces.run(node, thread, &work))
    }

    /// The fewest that give every thread as many.
    pub fn parts_of_a_head(&self) -> usize {
        let shares =
            |parts: &usize| (parts * self.kernel.shape.kv_heads).is_multiple_of(self.threads);
        (1..self.threads).find(shares).unwrap_or(self.threads)
    }

    pub fn parts(&self, count: usize) -> Parts {
        Parts { kernel: self.kernel.clone(), scratch: self.scratch.clone(), count }
    }

    /// Schedules a node that does `work` for each of `count` parts of each KV head of one token.
    pub fn step_over_parts(
        &mut self,
        sources: &[Tensor<'g>],
        count: usize,
        work: impl Fn(Step<'_>, usize) + Send + Sync + 'static,
    ) {
        let (graph, total) = (self.graph, self.kernel.shape.kv_heads * count);
        graph.push(self.node([1; 3], sources, move |node, thread| {
            for index in share(total, thread) {
                work(Step { node, head: index / count, token: 0 }, index % count);
            }
        }));
    }

    pub fn node(
        &mut self,
        shape: [usize; 3],
        sources: &[Tensor<'g>],
        work: impl Fn(Tensor<'_>, Thread) + Send + Sync + 'static,
    ) -> Tensor<'g> {
        let task = Task::new(move |node, thread| {
            work(node, thread);
            Ok(())
        });
        // SAFETY: `tasks` keeps it.
        let node = unsafe { self.graph.custom(shape, sources, &task) };
        self.tasks.push(task);
        node
    }
}

/// `thread`'s share of `count` things.
pub fn share(count: usize, thread: Thread) -> std::ops::Range<usize> {
    count * thread.index / thread.count..count * (thread.index + 1) / thread.count
}

/// One token of a running node, in one KV head.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub node: Tensor<'a>,
    pub head: usize,
    pub token: usize,
}

impl<'a> Step<'a> {
    pub fn queries(self) -> Queries<'a> {
        queries(self.node).of_token(self.token)
    }

    /// Those that the token sees, which end with its own.
    pub fn rows(self) -> Rows<'a> {
        rows(self.node, self.head, self.token + 1)
    }

    /// A pass over the keys of another `head`, if there is one.
    pub fn keys_of(self, head: usize) -> NextPass {
        let keys = self.node.source(1);
        let at =
            |head: usize| NextPass::at(keys.host_data().wrapping_add(head * keys.strides()[2]));
        if head < keys.shape()[2] { at(head) } else { NextPass::default() }
    }

    /// Puts `record` in a row of the head.
    ///
    /// # Safety
    /// None of the head's [`Self::rows`] are in use, on any thread.
    pub unsafe fn overwrite(self, format: Format, row: usize, record: &[u8]) {
        for (field, source) in format.fields().into_iter().zip(1..=format.stored().len()) {
            let (tensor, bytes) = (self.node.source(source), &record[field]);
            let ([_, rows, heads], [_, stride, matrix]) = (tensor.shape(), tensor.strides());
            assert!(self.head < heads && row < rows && bytes.len() <= stride);
            // SAFETY: in bounds; the rest is the caller's promise.
            unsafe {
                let target = tensor.host_data().add(self.head * matrix + row * stride);
                target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
    }
}

/// One token's attention, in `count` parts for each KV head.
pub struct Parts {
    pub kernel: Kernel,
    scratch: Scratch<Attended>,
    pub count: usize,
}

impl Parts {
    pub fn of(
        &self,
        step: Step<'_>,
    ) -> impl Iterator<Item = impl std::ops::Deref<Target = Attended>> {
        self.scratch[step.head * self.count..][..self.count].iter().map(read)
    }

    pub fn part(&self, step: Step<'_>, part: usize) -> RwLockWriteGuard<'_, Attended> {
        write(&self.scratch[step.head * self.count + part])
    }

    pub fn weigh(&self, step: Step<'_>, part: usize, next: NextPass) {
        let (kernel, rows) = (&self.kernel, step.rows().before(next));
        self.part(step, part).weigh(kernel, step.queries(), step.head, rows, part, self.count);
    }

    /// The softmax denominator of the group's `query`, over all parts and `more`.
    pub fn total(&self, step: Step<'_>, query: usize, more: Option<&Attended>) -> attended::Total {
        let parts = self.of(step).map(|part| part.total(query));
        let head = step.head * self.kernel.shape.group() + query;
        attended::join(&self.kernel, head, parts.chain(more.map(|more| more.total(query))))
    }

    /// Writes the outputs of the head's group, over all parts and `more`. `merged` hears of each
    /// query, its denominator and its output.
    ///
    /// # Safety
    /// No other thread does so for the same step.
    pub unsafe fn merge(
        &self,
        step: Step<'_>,
        more: Option<&Attended>,
        mut merged: impl FnMut(usize, attended::Total, &mut [f32]),
    ) {
        let (shape, dims) = (self.kernel.shape, self.kernel.shape.dims[1]);
        for query in 0..shape.group() {
            let index = step.token * shape.heads + step.head * shape.group() + query;
            // SAFETY: the caller's promise.
            let out = unsafe { output(step.node, index * dims, dims) };
            let all = self.total(step, query, more);
            out.fill(0.0);
            self.of(step).for_each(|part| part.add_to(query, all, out));
            more.inspect(|more| more.add_to(query, all, out));
            merged(query, all, out);
        }
    }
}
