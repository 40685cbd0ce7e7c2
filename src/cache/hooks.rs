//! Putting the cache into llama.cpp's graph.

use super::{
    Cache, batch::Sight, fold::Folding, format::Format, graph, kernel::Kernel,
    kernel::ops::Builder, recall,
};
use crate::{
    llama::{
        hooks::{Call, Hooks, Offer},
        tensor::Tensor,
    },
    policy::recall::DECAY,
};

impl Cache {
    /// The place among our layers of the one whose rows `layer` attends to.
    fn place(&self, layer: usize) -> Option<usize> {
        let owner = self.model.owner(layer);
        self.layers.iter().position(|layer| layer.number == owner)
    }
}

// SAFETY: a graph refers to the stores, the windows, the inputs and the tasks. The first three are
// only replaced along with a number in `Batch::needs`, and the tasks along with the graph.
unsafe impl Hooks for Cache {
    fn identify(&self, identity: &mut Vec<u64>) {
        identity.push(self.id);
    }

    fn is_stock(&self) -> bool {
        self.layers.is_empty()
    }

    fn claim(&mut self, offer: &Offer) -> bool {
        let dims = [offer.key_dims as usize, offer.value_dims as usize];
        let record = Format::new(self.types, dims).map_or(0, Format::record_bytes);
        let bytes = offer.cells as usize * offer.kv_heads as usize * record;
        let ours = self.place(offer.layer as usize).is_some();
        self.full_bytes += bytes;
        self.stock_bytes += if ours { 0 } else { bytes };
        ours
    }

    fn share(&mut self, layer: usize, _: usize) -> bool {
        self.place(layer).is_some()
    }

    fn attend<'g>(&'g mut self, call: Call<'g>) -> Option<Tensor<'g>> {
        let place = self.place(call.layer)?;
        // Learned here, since LongRoPE's frequencies depend on the context.
        if let (Some(fold), folding @ None) = (self.fold, &mut self.layers[place].folding) {
            *folding = Some(Folding::new(fold, call.rope()));
        }
        let (g, layer, [dims, heads, tokens]) =
            (call.graph, &self.layers[place], call.queries.shape());
        let output = [layer.kernel.shape.dims[1] * heads, tokens, 1];
        if tokens != self.batch.tokens {
            // Only the shape matters to a graph that is built to be measured.
            self.batch.refuse_graph();
            return Some(call.placeholder(layer.kernel.shape.dims[1]));
        }
        if call.layer == self.layers[0].number {
            self.batch.note_graph();
            self.tasks.clear();
        }

        let inputs = self.inputs.iter().find(|inputs| inputs.placement == layer.placement)?;
        let (at, owner) = (inputs.new_rows(g, place, tokens), call.layer == layer.number);
        if owner {
            self.tap.note_start(place, g);
        }
        let new_rows = call.new_rows.filter(|_| owner);
        let [streamed, recall] = [Sight::Streamed, Sight::Recalled]
            .map(|sight| layer.recall.as_ref().filter(|_| self.batch.sight == sight));
        if let Some(rows) = new_rows {
            if let Some(window) = &layer.window {
                let count = tokens.min(window.capacity());
                let latest = g.part(
                    call.queries,
                    [dims, heads, count],
                    (tokens - count) * call.queries.strides()[2],
                );
                let slots = inputs.slots(g, count);
                let ring = g.part(window.tensor(), [dims, window.capacity(), heads], 0);
                g.push(g.set_rows(ring, g.swap(latest), slots));
            }
            // Otherwise they come with the rows that are fetched.
            if recall.is_none() || layer.device.is_none() {
                self.tap.note_written(place, graph::append(g, layer.store.tensors(), rows, at)[1]);
            }
        }

        let softmax = self.model.softmax[call.layer].clone().unwrap_or_default();
        let shape = crate::llama::layers::Shape { heads, ..layer.kernel.shape };
        let kernel = Kernel { softmax, shape, ..layer.kernel.clone() };
        let (threads, scratch, tasks) = (self.threads, &self.attended, &mut self.tasks);
        let builder = Builder { graph: g, kernel: &kernel, threads, scratch, tasks };
        let store @ [keys, values] = layer.store.tensors();
        let sources = [call.queries, keys, values, at];
        // Uses fade once for each token, however many layers share the cache.
        let decay = if owner { DECAY } else { 1.0 };
        let result = g.push(match (recall, &layer.device) {
            (None, None) => match streamed {
                Some(state) => recall::streamed::attend(builder, state, sources),
                None => builder.attend(sources),
            },
            (Some(state), None) => {
                recall::kernel::attend(builder, (state, &self.scanned), sources, decay)
            }
            (state, Some(_)) => {
                if let Some(state) = state {
                    let batch = (call.queries, new_rows);
                    let written = recall::device::fetch(builder, state, batch, store, decay);
                    new_rows.inspect(|_| self.tap.note_written(place, written));
                }
                let mask = inputs.mask(g, place, [layer.attended_rows(tokens), tokens]);
                graph::attend(g, &kernel, call.queries, store, mask, call.sinks)
            }
        });
        self.tap.note_read(place, result, owner);
        Some(if result.shape() == output { result } else { g.push(g.reshape(result, output)) })
    }

    fn can_reuse(&self) -> bool {
        self.layers.is_empty() || self.batch.fits_last_graph()
    }

    fn watches(&self, node: Tensor<'_>) -> bool {
        self.tap.watches(node)
    }

    fn computed(&mut self, node: Tensor<'_>) {
        self.tap.computed(node, &mut self.layers);
    }
}
