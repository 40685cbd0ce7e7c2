//! A batch's attention, in pieces that the threads take as they become free.

use std::ops::Range;

use super::{
    Kernel, Rows, Source, node,
    wide::{self, Earlier},
};
use crate::llama::{
    tensor::Tensor,
    threads::{Thread, Tickets},
};

/// A multiple of every instruction set's tile.
const TILE: usize = 48;

/// The queries in a piece.
#[derive(Clone, Copy)]
pub enum Size {
    /// Fewer, if the threads need more pieces.
    AtMost(usize),
    /// However many threads there are, for work whose result depends on it.
    About(usize),
}

pub struct Pieces {
    kernel: Kernel,
    /// The queries of a KV head, and how many of them make a piece.
    queries: usize,
    piece: usize,
    tickets: Tickets,
}

/// Some queries of one KV head, in a running node. No other thread has them.
pub struct Piece<'a> {
    pub kernel: &'a Kernel,
    pub head: usize,
    /// Whether it is the first of its head to be taken.
    pub is_first: bool,
    node: Tensor<'a>,
    range: Range<usize>,
}

impl Pieces {
    pub fn new(kernel: Kernel, tokens: usize, threads: usize, size: Size) -> Self {
        let queries = tokens * kernel.shape.group();
        let tiles = queries.div_ceil(TILE) * kernel.shape.kv_heads;
        let piece = match size {
            Size::AtMost(most) => TILE * (tiles / (4 * threads)).clamp(1, most / TILE),
            Size::About(usual) => queries.div_ceil(queries.div_ceil(usual)).next_multiple_of(TILE),
        };
        Self { kernel, queries, piece, tickets: Tickets::default() }
    }

    pub fn run(&self, node: Tensor<'_>, thread: Thread, work: impl Fn(&Piece<'_>)) {
        let per_head = self.queries.div_ceil(self.piece);
        let pieces = per_head * self.kernel.shape.kv_heads;
        self.tickets.take(thread, pieces, 1, |Range { start: ticket, .. }| {
            // A head's last queries see the most rows, and go first.
            let (head, place) = (ticket / per_head, ticket % per_head);
            let start = (per_head - 1 - place) * self.piece;
            let range = start..self.queries.min(start + self.piece);
            work(&Piece { kernel: &self.kernel, head, is_first: place == 0, node, range });
        });
    }
}

impl<'a> Piece<'a> {
    /// The head's rows in the store, which end with the batch's own.
    pub fn rows(&self) -> Rows<'a> {
        node::rows(self.node, self.head, node::queries(self.node).tokens)
    }

    /// Its queries, in order.
    pub fn queries(&self) -> impl Iterator<Item = &'a [f32]> {
        node::queries(self.node).of_group(self.kernel.shape, self.head, self.range.clone())
    }

    /// The tokens of the batch from that of its first query on.
    pub fn tokens_left(&self) -> usize {
        node::queries(self.node).tokens - self.range.start / self.kernel.shape.group()
    }

    /// Writes its outputs, for attention to any `earlier` rows and to `rows`, which end as
    /// [`Self::rows`] do.
    pub fn attend(&self, earlier: Option<Earlier<'_>>, rows: Rows<'_>) {
        let (queries, heads) = (node::queries(self.node), self.kernel.shape.heads);
        let mut emit = |token: usize, head: usize, values: &[f32]| {
            // SAFETY: each query is in one piece, and each piece has one ticket.
            unsafe { node::output(self.node, (token * heads + head) * values.len(), values.len()) }
                .copy_from_slice(values);
        };
        let source = Source { head: self.head, rows };
        wide::attend(self.kernel, queries, earlier, source, self.range.clone(), &mut emit);
    }
}
