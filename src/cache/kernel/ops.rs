//! The kernel as nodes of llama.cpp's graph, on ggml's threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Kernel, Queries, Rows, Source, narrow, wide};
use crate::{
    Result,
    cache::spill::Spill,
    llama::{
        graph::Graph,
        tensor::Tensor,
        threads::{Task, Thread},
    },
};

/// A multiple of every instruction set's tile.
const TILE: usize = 48;
/// The most tiles that share a pass over K and V.
const TILES: usize = 4;

/// Adds the kernel's nodes to a graph.
pub struct Builder<'a, 'g> {
    pub graph: Graph<'g>,
    pub kernel: &'a Kernel,
    pub threads: usize,
    /// Must keep the nodes' work for as long as the graph may run.
    pub tasks: &'a mut Vec<Task<'static>>,
}

impl<'g> Builder<'_, 'g> {
    /// Attends to a store in host memory, which already has the batch's own rows. `new_rows` says
    /// where they are, and so how long the store is: the same graph serves every length.
    pub fn attend(
        mut self,
        queries: Tensor<'g>,
        [keys, values]: [Tensor<'g>; 2],
        new_rows: Tensor<'g>,
    ) -> Tensor<'g> {
        let sources = [queries, keys, values, new_rows];
        let (kernel, [_, heads, tokens]) = (self.kernel.clone(), queries.shape());
        let output = [kernel.shape.dims[1] * heads, tokens, 1];
        if tokens > 1 {
            let work = Batch::new(kernel, tokens, self.threads);
            return self.node(output, &sources, move |node, thread| work.run(node, thread, None));
        }
        // The fewest parts that give every thread as many.
        let shares = |parts: &usize| (parts * kernel.shape.kv_heads).is_multiple_of(self.threads);
        let count = (1..self.threads).find(shares).unwrap_or(self.threads);
        let shape =
            [narrow::part_len(&kernel), kernel.shape.group(), kernel.shape.kv_heads * count];
        let first = kernel.clone();
        let parts = self.node(shape, &sources, move |node, thread| {
            parts(&first, node, thread);
            Ok(())
        });
        self.node(output, &[parts], move |node, thread| {
            merge(&kernel, node, thread);
            Ok(())
        })
    }

    /// Attends to all of `spill`, and then to the batch's own rows, which may be on any device.
    pub fn recall(
        mut self,
        queries: Tensor<'g>,
        [keys, values]: [Tensor<'g>; 2],
        spill: Spill,
    ) -> Tensor<'g> {
        let [_, heads, tokens] = queries.shape();
        let output = [self.kernel.shape.dims[1] * heads, tokens, 1];
        let work = Batch::new(self.kernel.clone(), tokens, self.threads);
        self.node(output, &[queries, keys, values], move |node, thread| {
            work.run(node, thread, Some(&spill))
        })
    }

    fn node(
        &mut self,
        shape: [usize; 3],
        sources: &[Tensor<'g>],
        work: impl Fn(Tensor<'_>, Thread) -> Result<()> + Send + Sync + 'static,
    ) -> Tensor<'g> {
        let task = Task::new(work);
        // SAFETY: `tasks` keeps it.
        let node = unsafe { self.graph.custom(shape, sources, &task) };
        self.tasks.push(task);
        node
    }
}

/// The queries of a running node, and the rows of `kv_head` that it attends to.
fn inputs(node: Tensor<'_>, kv_head: usize, in_store: bool) -> (Queries<'_>, Rows<'_>) {
    let [queries, keys, values] = [0, 1, 2].map(|index| node.source(index));
    let (tokens, [_, head, token]) = (queries.shape()[2], queries.strides());
    // SAFETY: nothing writes to a node's sources while it runs.
    unsafe {
        let data = bytemuck::cast_slice(queries.host_bytes());
        let before = match in_store {
            true => bytemuck::cast_slice::<u8, i32>(node.source(3).host_bytes())[0] as usize,
            false => 0,
        };
        let rows = Rows::of([keys, values], kv_head, before + tokens);
        (Queries { data, tokens, strides: [head / 4, token / 4] }, rows)
    }
}

/// The `len` floats of a running node's output that start at `index * len`.
///
/// # Safety
/// No other thread takes the same ones.
unsafe fn output(node: Tensor<'_>, index: usize, len: usize) -> &mut [f32] {
    assert!((index + 1) * len * size_of::<f32>() <= node.size());
    // SAFETY: in bounds, aligned as ggml aligns all tensors, and the caller's alone.
    unsafe { std::slice::from_raw_parts_mut(node.host_data().cast::<f32>().add(index * len), len) }
}

/// `thread`'s share of `count` things.
fn share(count: usize, thread: Thread) -> std::ops::Range<usize> {
    count * thread.index / thread.count..count * (thread.index + 1) / thread.count
}

fn parts(kernel: &Kernel, node: Tensor<'_>, thread: Thread) {
    let [len, group, total] = node.shape();
    let count = total / kernel.shape.kv_heads;
    for index in share(total, thread) {
        let (queries, rows) = inputs(node, index / count, true);
        // SAFETY: the threads' shares do not overlap.
        let out = unsafe { output(node, index, len * group) };
        narrow::part(kernel, queries, (index / count, rows), (index % count, count), out);
    }
}

fn merge(kernel: &Kernel, node: Tensor<'_>, thread: Thread) {
    let [len, group, total] = node.source(0).shape();
    let count = total / kernel.shape.kv_heads;
    // SAFETY: nothing writes to a node's sources while it runs.
    let all: &[f32] = bytemuck::cast_slice(unsafe { node.source(0).host_bytes() });
    for head in share(kernel.shape.heads, thread) {
        let part =
            |part| &all[((head / group * count + part) * group + head % group) * len..][..len];
        // SAFETY: the threads' shares do not overlap.
        let out = unsafe { output(node, head, kernel.shape.dims[1]) };
        narrow::merge(kernel, head, (0..count).map(part), out);
    }
}

/// A batch's attention, in pieces that the threads take as they become free.
struct Batch {
    kernel: Kernel,
    /// The queries of a KV head, and how many of them make a piece.
    queries: usize,
    piece: usize,
    tickets: AtomicUsize,
}

impl Batch {
    fn new(kernel: Kernel, tokens: usize, threads: usize) -> Self {
        let queries = tokens * kernel.shape.group();
        let tiles = queries.div_ceil(TILE) * kernel.shape.kv_heads;
        let piece = TILE * (tiles / (4 * threads)).clamp(1, TILES);
        Self { kernel, queries, piece, tickets: AtomicUsize::new(0) }
    }

    fn run(&self, node: Tensor<'_>, thread: Thread, spill: Option<&Spill>) -> Result<()> {
        let (shape, per_head) = (self.kernel.shape, self.queries.div_ceil(self.piece));
        let pieces = per_head * shape.kv_heads;
        let mut outcome = Ok(());
        loop {
            let ticket = self.tickets.fetch_add(1, Relaxed);
            // Each thread draws one ticket too many, and the last to do so resets the counter.
            if ticket + 1 == pieces + thread.count {
                self.tickets.store(0, Relaxed);
            }
            if ticket >= pieces {
                return outcome;
            }
            // A head's last queries see the most rows, and go first.
            let (head, start) =
                (ticket / per_head, (per_head - 1 - ticket % per_head) * self.piece);
            let (queries, held) = inputs(node, head, spill.is_none());
            let mut emit = |token: usize, head: usize, values: &[f32]| {
                // SAFETY: each query is in one piece, and each piece has one ticket.
                unsafe { output(node, token * shape.heads + head, values.len()) }
                    .copy_from_slice(values);
            };
            let (source, range) =
                (Source { head, spill, held }, start..self.queries.min(start + self.piece));
            outcome = outcome.and(wide::attend(&self.kernel, queries, source, range, &mut emit));
        }
    }
}
