//! Putting the cache into llama.cpp's graph: getting it ready, attending, and counting the tokens in.

use super::{
    Cache,
    batch::AttentionMode,
    fold::Folding,
    format::Format,
    graph,
    kernel::Kernel,
    kernel::ops::Builder,
    layer::Layer,
    recall,
    recall::undo::UndoLog,
    sampling::{graph::Sampler, layers},
    signals,
    site::Site,
};
use crate::{
    error::{Error, Result},
    llama::{
        hooks::{Call, Hooks, Offer},
        tensor::Tensor,
    },
    policy::{recall::DECAY, sampling::MOST_TOKENS, sparse::Rule},
};

impl Cache {
    /// The place among our layers of the one whose rows `layer` attends to.
    pub(super) fn place(&self, layer: usize) -> Option<usize> {
        let owner = self.model.owner(layer);
        self.layers.iter().position(|layer| layer.number == owner)
    }

    /// Call before llama.cpp runs `tokens` more tokens. They get `mode` if any row is missing
    /// and can be had. Returns whether they will recall.
    pub fn begin(&mut self, tokens: usize, mode: AttentionMode) -> Result<bool> {
        self.begin_batch(tokens, mode, false)
    }

    /// The same for tokens that each attend to all of them, and so cannot recall.
    pub fn begin_picture(&mut self, tokens: usize, streams: bool) -> Result<bool> {
        self.begin_batch(
            tokens,
            if streams { AttentionMode::Streamed } else { AttentionMode::Held },
            true,
        )
    }

    fn begin_batch(
        &mut self,
        tokens: usize,
        mode: AttentionMode,
        sees_ahead: bool,
    ) -> Result<bool> {
        let samples = mode == AttentionMode::Recalled && tokens <= MOST_TOKENS;
        let samples = samples && self.layers.iter().any(|l| l.can_sample(l.index.end()));
        let can_see = self.has_evicted() && self.layers.iter().all(|l| l.sketched() > 0);
        let mode = if can_see { mode } else { AttentionMode::Held };
        if self.layers.iter().any(|layer| signals::would_lose_queries(layer, tokens)) {
            self.count_received()?;
        }
        self.layers.iter_mut().try_for_each(|layer| layer.reserve(layer.len() + tokens, 0))?;
        if samples {
            self.upload_sketches()?;
            self.log
                .iter()
                .for_each(|log| log.count_fetched(tokens * layers::rows_of_a_token(&self.layers)));
        }
        let batch = &mut self.batch;
        (batch.tokens, batch.mode, batch.samples, batch.mismatch) = (tokens, mode, samples, false);
        batch.sees_ahead = sees_ahead;
        batch.needs.clear();
        batch.needs.extend([tokens, mode as usize, usize::from(samples), usize::from(sees_ahead)]);
        batch.needs.extend(self.layers.iter().map(|layer| layer.store.generation));
        for inputs in &mut self.inputs {
            inputs.send(&self.layers, batch)?;
        }
        self.layers.iter_mut().filter(|layer| layer.is_on_kernel()).for_each(|layer| match mode {
            AttentionMode::Held => {}
            AttentionMode::Streamed | AttentionMode::Sparse => layer.begin_streaming(),
            AttentionMode::Recalled => layer.begin_recall(tokens),
        });
        Ok(mode == AttentionMode::Recalled)
    }

    /// Gives the devices the sketches of mapped rows that they lack.
    pub fn upload_sketches(&mut self) -> Result<()> {
        layers::upload_sketches(&mut self.layers)
    }

    /// Call once llama.cpp has run them. It fails if they could not read a row that they looked for.
    pub fn end(&mut self) -> Result<()> {
        let (tokens, mut failure) = (std::mem::take(&mut self.batch.tokens), None);
        for layer in &mut self.layers {
            layer.append(tokens);
            if self.batch.mode == AttentionMode::Recalled && layer.is_on_kernel() {
                layer.end_recall();
            }
            failure = failure.or(layer.take_failure());
        }
        if self.batch.mismatch {
            return Err(Error::Unsupported(
                "llama.cpp split a batch; run this model with --stock".into(),
            ));
        }
        let outcomes = self.tasks.iter().map(|task| task.outcome());
        outcomes.chain(failure.map(Err)).fold(Ok(()), Result::and)
    }

    /// Lets [`Self::take_back`] undo the recall of the batch that has begun, in the kernel's layers.
    pub fn keep_undo_logs(&mut self) {
        let heads = self.layers.iter().filter(|layer| layer.is_on_kernel()).flat_map(Layer::heads);
        for mut head in heads {
            head.undo = Some(UndoLog::with_room_for((self.batch.tokens - 1) * head.scores.len()));
        }
        self.batch.has_undo_logs = true;
    }

    /// Forgets the last `count` tokens of the last batch, which are not all of it.
    pub fn take_back(&mut self, count: usize) {
        if std::mem::take(&mut self.batch.has_undo_logs) {
            self.layers.iter_mut().for_each(|layer| layer.undo_recall(count));
        }
        for layer in self.layers.iter_mut().filter(|_| count > 0) {
            assert!(layer.truncate(layer.index.end() - count), "nothing is evicted in between");
        }
    }

    /// Whether the batch that has begun attends to every earlier row, or reads sparsely. Either way, it
    /// does not matter which rows are held.
    pub fn sees_all(&self) -> bool {
        let streams = matches!(self.batch.mode, AttentionMode::Streamed | AttentionMode::Sparse);
        !self.batch.samples && (!self.has_evicted() || streams)
    }
}

// SAFETY: a graph refers to the stores, their sketches, the windows, the inputs and the tasks. The first four are
// only replaced along with a number in `Batch::needs`, and the tasks along with the graph.
unsafe impl Hooks for Cache {
    fn identify(&self, identity: &mut Vec<u64>) {
        identity.push(self.id);
    }

    fn is_stock(&self) -> bool {
        self.layers.is_empty()
    }

    fn claim(&mut self, offer: &Offer) -> bool {
        let record = Format::new(self.types, offer.shape()).map_or(0, Format::record_bytes);
        let bytes = offer.cells as usize * offer.kv_heads as usize * record;
        let ours = self.place(offer.layer as usize).is_some();
        self.full_bytes += bytes;
        self.stock_bytes += if ours { 0 } else { bytes };
        self.stock_device_bytes += if ours || offer.placement().is_cpu() { 0 } else { bytes };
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

        let inputs = self.inputs.iter().find(|inputs| inputs.placement == layer.placement())?;
        let (at, owner) = (inputs.new_rows(g, place, tokens), call.layer == layer.number);
        if owner {
            self.tap.note_start(place, g);
        }
        let call = if layer.is_offloaded && layer.is_on_kernel() { call.on_host() } else { call };
        let new_rows = call.new_rows.filter(|_| owner);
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
            self.tap.note_written(
                place,
                graph::append(g, layer.format(), layer.store.tensors(), rows, at),
            );
        }

        let mut softmax = self.model.softmax[call.layer].clone().unwrap_or_default();
        if self.batch.sees_ahead {
            std::sync::Arc::make_mut(&mut softmax).sees_ahead = true;
        }
        let shape = crate::llama::layers::Shape { heads, ..layer.kernel.shape };
        let may_round = self.batch.mode == AttentionMode::Sparse;
        let kernel = Kernel { softmax, shape, may_round, ..layer.kernel.clone() };
        let (threads, scratch, tasks) = (self.threads, &self.attended, &mut self.tasks);
        let builder = Builder { graph: g, kernel: &kernel, threads, scratch, tasks };
        let store @ [keys, values] = layer.store.tensors();
        let sources = [call.queries, keys, values, at];
        // Scores fade once for each token, however many layers share the cache.
        let decay = if owner { DECAY } else { 1.0 };
        let samples = self.batch.samples && layer.can_sample(layer.index.end());
        let (queries, sinks) = (call.queries, call.sinks);
        let mask = || inputs.mask(g, place, [layer.attended_rows(tokens), tokens]);
        let result = g.push(match (layer.site, &layer.device_sketches) {
            (Site::Kernel, _) => match (&layer.recall, self.batch.mode) {
                (None, _) | (_, AttentionMode::Held) => builder.attend(sources),
                (Some(state), AttentionMode::Recalled) => {
                    recall::kernel::attend(builder, state, &self.scanned, sources, decay)
                }
                (Some(state), mode) => {
                    let rule =
                        (mode == AttentionMode::Sparse).then(|| Rule::of_tile(layer.tile_sample));
                    recall::streamed::attend(builder, state, sources, rule)
                }
            },
            (Site::Mapped, Some(sketches)) if samples => {
                let (sketched, size) = (sketches.tensors(), layer.sample_size);
                let lists =
                    inputs.for_sampling(g, tokens, shape.kv_heads, sketched.means.shape()[1]);
                Sampler { graph: g, kernel: &kernel, store, sketched, lists, sinks, size }
                    .attend(queries)
            }
            (Site::Mapped, _) => graph::attend_staged(g, &kernel, queries, store, mask(), sinks),
            (Site::Device, _) => graph::attend(g, &kernel, queries, store, mask(), sinks),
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
