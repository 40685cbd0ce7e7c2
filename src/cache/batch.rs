//! Getting the cache ready for one graph, and counting its tokens in afterwards.

use half::f16;

use super::{Cache, layer::Layer};
use crate::{
    error::{Error, Result},
    llama::{
        device::Placement,
        graph::Graph,
        tensor::{Buffer, F16, I32, Kind, Tensor},
    },
};

/// Flash attention's fast paths want the rows in multiples of this.
pub const ROW_PADDING: usize = 256;

/// The tokens that are being run.
#[derive(Default)]
pub struct Batch {
    /// 0 outside [`Cache::begin`] and [`Cache::end`], when graphs are only built to be measured.
    pub tokens: usize,
    /// Whether they recall.
    pub recall: bool,
    /// Whether llama.cpp built a graph for other tokens than these.
    mismatch: bool,
    /// All that a graph for this batch would have built in, and what the last graph has.
    needs: Vec<usize>,
    built: Vec<usize>,
}

impl Batch {
    pub fn fits_last_graph(&self) -> bool {
        self.tokens > 0 && self.needs == self.built
    }

    pub fn invalidate(&mut self) {
        self.built.clear();
    }

    /// Notes that a graph is being built for other tokens than these.
    pub fn refuse_graph(&mut self) {
        self.mismatch = true;
        self.invalidate();
    }

    pub fn note_graph(&mut self) {
        self.built.clone_from(&self.needs);
    }
}

/// What a device's layers are told about a batch. It is sent once for all of them.
pub struct Inputs {
    pub placement: Placement,
    /// For each layer of the cache the rows that the tokens go to, and last their window slots.
    indices: Upload<i32>,
    /// The causal mask of the longest layer. A shorter layer's mask starts further right in it.
    mask: Upload<f16>,
    longest: usize,
    mask_width: usize,
}

impl Inputs {
    pub fn new(placement: Placement) -> Self {
        Self {
            placement,
            indices: Upload::new(I32),
            mask: Upload::new(F16),
            longest: 0,
            mask_width: 0,
        }
    }

    /// Some devices want tensors to start at a multiple of 64 bytes.
    fn stride(tokens: usize) -> usize {
        tokens.next_multiple_of(16)
    }

    /// The first `count` indices of list `list`, for a batch of `tokens`.
    pub fn indices<'g>(
        &'g self,
        graph: Graph<'g>,
        list: usize,
        count: usize,
        tokens: usize,
    ) -> Tensor<'g> {
        graph.view(
            self.indices.tensor(),
            [count, 1, 1],
            [count * 4; 2],
            list * Self::stride(tokens) * 4,
        )
    }

    /// `[rows, tokens]`, contiguous.
    pub fn mask<'g>(&'g self, graph: Graph<'g>, layer: &Layer, tokens: usize) -> Tensor<'g> {
        let (row, offset) = (self.mask_width * 2, (self.longest - layer.len()) * 2);
        let shape = [layer.padded_len(tokens), tokens, 1];
        graph.contiguous(graph.view(self.mask.tensor(), shape, [row, row * tokens], offset))
    }

    fn fill(&mut self, layers: &[Layer], batch: &mut Batch) -> Result<()> {
        let (tokens, stride) = (batch.tokens, Self::stride(batch.tokens));
        self.indices.data.clear();
        for layer in layers {
            self.indices.data.extend((layer.len()..).take(stride).map(|row| row as i32));
        }
        if let Some(window) = &layers[0].window {
            let end = layers[0].index().end() + tokens;
            self.indices.data.extend(window.slots(end, tokens.min(window.capacity())));
        }
        self.indices.send(self.placement)?;

        let masked = layers.iter().filter(|l| l.placement == self.placement && l.device.is_some());
        if let Some(longest) = masked.clone().map(Layer::len).max() {
            self.longest = longest;
            self.mask_width = (longest + tokens).next_multiple_of(ROW_PADDING) + ROW_PADDING;
            self.mask.data.clear();
            for token in 0..tokens {
                self.mask.data.resize(token * self.mask_width + longest + token + 1, f16::ZERO);
                self.mask.data.resize((token + 1) * self.mask_width, f16::NEG_INFINITY);
            }
            self.mask.send(self.placement)?;
            batch.needs.push(self.mask_width);
            batch.needs.extend(masked.flat_map(|l| [longest - l.len(), l.padded_len(tokens)]));
        }
        batch.needs.extend([self.indices.generation, self.mask.generation]);
        Ok(())
    }
}

/// Values on the host, and their copy on a device.
struct Upload<T> {
    kind: Kind,
    data: Vec<T>,
    buffer: Option<Buffer<1>>,
    generation: usize,
}

impl<T: bytemuck::Pod> Upload<T> {
    fn new(kind: Kind) -> Self {
        Self { kind, data: Vec::new(), buffer: None, generation: 0 }
    }

    fn tensor(&self) -> Tensor<'_> {
        self.buffer.as_ref().expect("sent before the graph is built").tensors()[0]
    }

    fn send(&mut self, placement: Placement) -> Result<()> {
        if self.buffer.is_none() || self.tensor().shape()[0] < self.data.len() {
            self.generation += 1;
            self.buffer = None;
            self.buffer = Some(Buffer::new(placement, [(self.kind, [self.data.len(), 1, 1])])?);
        }
        self.tensor().write(0, &self.data);
        Ok(())
    }
}

impl Cache {
    /// Call before llama.cpp runs `tokens` more tokens. They recall if they `may`, and if any row
    /// is missing. Returns whether they will.
    pub fn begin(&mut self, tokens: usize, may: bool) -> Result<bool> {
        let recall = may && self.has_evicted() && self.layers.iter().all(|l| l.sketched() > 0);
        if self.layers.iter().any(|layer| layer.would_lose_queries(tokens)) {
            self.for_each(|_, layer| layer.count_received())?;
        }
        let batch = &mut self.batch;
        (batch.tokens, batch.recall, batch.mismatch) = (tokens, recall, false);
        batch.needs.clear();
        batch.needs.extend([tokens, usize::from(recall)]);
        for layer in &mut self.layers {
            layer.reserve(layer.len() + tokens, 0)?;
            batch.needs.push(layer.store.generation);
        }
        self.inputs.iter_mut().try_for_each(|inputs| inputs.fill(&self.layers, batch))?;
        if recall {
            self.layers.iter_mut().for_each(|layer| layer.begin_recall(tokens));
        }
        Ok(recall)
    }

    /// Call once llama.cpp has run them. The result is what kept them from fetching rows, if
    /// anything did; the cache is sound all the same.
    pub fn end(&mut self) -> Result<Option<Error>> {
        let (tokens, mut failure) = (std::mem::take(&mut self.batch.tokens), None);
        for layer in &mut self.layers {
            layer.append(tokens);
            if self.batch.recall {
                failure = failure.or(layer.end_recall());
            }
        }
        if self.batch.mismatch {
            return Err(Error::Unsupported(
                "llama.cpp split a batch; run this model with --stock".into(),
            ));
        }
        self.tasks.iter().map(|task| task.outcome()).fold(Ok(()), Result::and).map(|()| failure)
    }
}
