//! What a device's layers are told about a batch, in one transfer.
//!
//! No layer's length is built into the graph, so the same one serves while they grow and are evicted.

use half::f16;

use super::{
    batch::{Batch, ROW_PADDING},
    layer::Layer,
    sampling::graph::{lengths, lists},
    window::Window,
};
use crate::{
    error::Result,
    llama::{
        device::Placement,
        graph::Graph,
        tensor::{Buffer, F16, F32, I32, Tensor},
    },
};

/// The rows in a piece of a mask.
const PIECE: usize = ROW_PADDING;

pub struct Inputs {
    pub placement: Placement,
    /// Lists of numbers. Each layer of the cache has two: the rows that the tokens go to, and how
    /// many rows each token sees of each piece of its mask. Then come the three that all layers sample by,
    /// and the tokens' window slots.
    numbers: Vec<i32>,
    starts: Vec<usize>,
    buffer: Option<Buffer<1>>,
    /// Counts allocations: a graph that was built on an earlier one must not run again.
    generation: usize,
    /// For each number of rows that are seen, that piece.
    pieces: Option<Buffer<1>>,
}

impl Inputs {
    pub fn new(placement: Placement) -> Self {
        let (numbers, starts) = Default::default();
        Self { placement, numbers, starts, buffer: None, generation: 0, pieces: None }
    }

    /// The rows that `tokens` tokens go to in the layer at `place`.
    pub fn new_rows<'g>(&'g self, g: Graph<'g>, place: usize, tokens: usize) -> Tensor<'g> {
        self.list(g, 2 * place, tokens)
    }

    /// The window slots of the last `count` tokens.
    pub fn slots<'g>(&'g self, g: Graph<'g>, count: usize) -> Tensor<'g> {
        self.list(g, self.starts.len() - 1, count)
    }

    /// The causal mask of the layer at `place`: `[rows, tokens]`, contiguous.
    pub fn mask<'g>(
        &'g self,
        g: Graph<'g>,
        place: usize,
        [rows, tokens]: [usize; 2],
    ) -> Tensor<'g> {
        let [pieces] = self.pieces.as_ref().expect("sent before the graph is built").tensors();
        let seen = self.list(g, 2 * place + 1, rows.div_ceil(PIECE) * tokens);
        let words = g.get_rows(g.reinterpret(pieces, F32), seen);
        let row = rows.next_multiple_of(PIECE) * 2;
        let mask = g.view(g.reinterpret(words, F16), [rows, tokens, 1], [row, row * tokens], 0);
        if rows.is_multiple_of(PIECE) { mask } else { g.contiguous(mask) }
    }

    /// The [`lists`] that a layer of `kv_heads` and so many `blocks` of sketches samples by.
    pub fn for_sampling<'g>(
        &'g self,
        g: Graph<'g>,
        tokens: usize,
        kv_heads: usize,
        blocks: usize,
    ) -> [Tensor<'g>; 3] {
        let lengths = lengths(tokens, kv_heads, blocks);
        [0, 1, 2].map(|list| self.list(g, self.starts.len() - 4 + list, lengths[list]))
    }

    fn list<'g>(&'g self, g: Graph<'g>, list: usize, count: usize) -> Tensor<'g> {
        let [all] = self.buffer.as_ref().expect("sent before the graph is built").tensors();
        g.view(all, [count, 1, 1], [count * 4; 2], self.starts[list] * 4)
    }

    /// Sends them for `batch`, and adds to its needs what a graph would have built in.
    pub fn send(&mut self, layers: &[Layer], batch: &mut Batch) -> Result<()> {
        let Batch { tokens, samples, sees_ahead, ref mut needs, .. } = *batch;
        if layers.iter().all(|layer| layer.placement() != self.placement) {
            return Ok(());
        }
        self.numbers.clear();
        self.starts.clear();
        let (end, mut kv_heads, mut blocks) = (layers[0].index().end(), 0, 0);
        for layer in layers {
            let (len, is_here) = (layer.len(), layer.placement() == self.placement);
            self.push((len..len + tokens).filter(|_| is_here));
            let sketches = layer
                .device_sketches
                .as_ref()
                .filter(|_| is_here && samples && layer.can_sample(end));
            if let Some(sketches) = sketches {
                let [_, own_blocks, own_heads] = sketches.tensors().means.shape();
                assert!(blocks == 0 || blocks == own_blocks, "all layers have as much room");
                (kv_heads, blocks) = (kv_heads.max(own_heads), own_blocks);
                needs.push(layer.sample_size);
            }
            let is_masked = is_here && !layer.is_on_kernel() && sketches.is_none();
            let rows = if is_masked { layer.attended_rows(tokens) } else { 0 };
            let seen = |all: usize| {
                (0..rows).step_by(PIECE).map(move |at| all.saturating_sub(at).min(PIECE))
            };
            self.push(
                (1..=tokens).flat_map(|nth| seen(len + if sees_ahead { tokens } else { nth })),
            );
            if rows > 0 && self.pieces.is_none() {
                self.pieces = Some(pieces(self.placement)?);
            }
            needs.push(rows);
        }
        let sampled = if blocks > 0 {
            lists(end..end + tokens, kv_heads, blocks)
        } else {
            Default::default()
        };
        sampled.into_iter().for_each(|list| self.push(list.into_iter().map(|word| word as usize)));
        let slots = |window: &Window| window.slots(end + tokens, tokens.min(window.capacity()));
        self.push(layers[0].window.iter().flat_map(slots).map(|slot| slot as usize));

        let len = self.numbers.len();
        let buffer = match self.buffer.take().filter(|kept| kept.tensors()[0].shape()[0] >= len) {
            Some(kept) => kept,
            None => {
                self.generation += 1;
                Buffer::new(self.placement, [(I32, [len, 1, 1])])?
            }
        };
        self.buffer.insert(buffer).tensors()[0].write(0, &self.numbers);
        needs.push(self.generation);
        Ok(())
    }

    fn push(&mut self, list: impl Iterator<Item = usize>) {
        self.numbers.resize(self.numbers.len().next_multiple_of(self.placement.alignment() / 4), 0);
        self.starts.push(self.numbers.len());
        self.numbers.extend(list.map(|number| number as i32));
    }
}

fn pieces(placement: Placement) -> Result<Buffer<1>> {
    let buffer = Buffer::new(placement, [(F16, [PIECE, PIECE + 1, 1])])?;
    let value = |i: usize| if i % PIECE < i / PIECE { f16::ZERO } else { f16::NEG_INFINITY };
    buffer.tensors()[0].write(0, &(0..PIECE * (PIECE + 1)).map(value).collect::<Vec<_>>());
    Ok(buffer)
}
