//! Recall for a store that ggml attends to, on any device.
//!
//! It costs one transfer each way. A node on the CPU takes the batch's queries, keys and values, and
//! gives a *parcel* of rows that go in place before the layer attends: a fixed number for each head
//! from the log, and the batch's own. The host thus has those for sketching and spilling.
//!
//! It never sees the rows held, so estimates from their sketches stand in for their logits. Flash attention has no way to
//! share out the tail's weight, so here that is left out.

use super::{
    Recall,
    head::{Arrivals, Head, read_ahead},
};
use crate::{
    cache::{
        format::Format,
        kernel::{
            Kernel, NEVER, Queries,
            ahead::NextPass,
            attended,
            lookup::Lookup,
            node,
            ops::{self, Builder},
            scan::Sketched,
        },
        locks::write,
        rows,
    },
    llama::tensor::{self, I32, Tensor},
    policy::{
        Position,
        recall::{MOST_PAGES_FOR_DEVICE, PAGE_TOKENS, faded},
    },
};

/// The most rows that a batch brings into a head.
const MOST_SLOTS: usize = 256;

/// Brings the rows that `queries` want into `store`, and the batch's `new` keys and values if it has
/// any. `decay` is what is left of a score after each token. Returns the last node that writes.
pub fn fetch<'g>(
    mut builder: Builder<'_, 'g>,
    recall: &Recall,
    queries: Tensor<'g>,
    new: Option<[Tensor<'g>; 2]>,
    store: [Tensor<'g>; 2],
    decay: f32,
) -> Tensor<'g> {
    let (g, kernel, tokens) = (builder.graph, builder.kernel.clone(), queries.shape()[2]);
    let (kv_heads, fetched) =
        (kernel.shape.kv_heads, MOST_SLOTS.min(tokens * MOST_PAGES_FOR_DEVICE * PAGE_TOKENS));
    let slots = fetched + new.map_or(0, |_| tokens);
    let parcel = Parcel::new(store.map(|tensor| tensor.strides()[1] / 4), slots * kv_heads);
    let (recall, capacity, decay) =
        (recall.clone(), store[0].shape()[1], decay.powi(tokens as i32));
    let work = Work { kernel, recall, parcel, tokens, fetched, slots, capacity, decay };
    let sent = g.chain(queries, new.into_iter().flatten());
    let node = builder.node([parcel.starts[3], 1, 1], &[sent], move |node, thread| {
        ops::share(kv_heads, thread).for_each(|head| work.run(node, head));
    });
    // ggml would transfer each view of the node by itself.
    let arrived = g.contiguous(node);
    let [keys, values, at] = [0, 1, 2].map(|i| {
        let [words, rows] = if i < 2 { [parcel.words[i], parcel.rows] } else { [parcel.rows, 1] };
        g.view(arrived, [words, rows, 1], [words * 4, words * rows * 4], parcel.starts[i] * 4)
    });
    let at = g.reinterpret(at, I32);
    rows::scatter(g, store[0], keys, at);
    rows::scatter(g, store[1], values, at)
}

/// The layout of a parcel, in words: all keys, all values, and the rows that they go to.
#[derive(Clone, Copy)]
struct Parcel {
    rows: usize,
    words: [usize; 3],
    /// Those of the three parts, and the end.
    starts: [usize; 4],
}

impl Parcel {
    /// No device wants a tensor aligned to more words.
    const ALIGNMENT: usize = 64;

    fn new([key, value]: [usize; 2], rows: usize) -> Self {
        let (words, mut starts) = ([key, value, 1], [0; 4]);
        for (i, words) in words.into_iter().enumerate() {
            starts[i + 1] = starts[i] + (words * rows).next_multiple_of(Self::ALIGNMENT);
        }
        Self { rows, words, starts }
    }

    /// Has `slot` of the running `node` take `record` to `row`.
    ///
    /// # Safety
    /// No other thread fills that slot.
    unsafe fn fill(self, node: Tensor<'_>, slot: usize, row: usize, format: Format, record: &[u8]) {
        let ([key, value], row) = (format.fields(), (row as i32).to_ne_bytes());
        for (i, bytes) in [&record[key], &record[value], &row].into_iter().enumerate() {
            // SAFETY: the caller's promise.
            let words =
                unsafe { node::output(node, self.starts[i] + slot * self.words[i], self.words[i]) };
            let (used, padding) = bytemuck::cast_slice_mut(words).split_at_mut(bytes.len());
            used.copy_from_slice(bytes);
            padding.fill(0);
        }
    }
}

struct Work {
    kernel: Kernel,
    recall: Recall,
    parcel: Parcel,
    tokens: usize,
    /// A head's slots of the parcel: those for fetched rows, which come first, and all.
    fetched: usize,
    slots: usize,
    capacity: usize,
    decay: f32,
}

impl Work {
    fn run(&self, node: Tensor<'_>, index: usize) {
        let (format, shape) = (self.kernel.format, self.kernel.shape);
        // SAFETY: nothing writes to a node's source while it runs.
        let sent: &[f32] = bytemuck::cast_slice(unsafe { node.source(0).host_bytes() });
        let strides = [shape.dims[0], shape.dims[0] * shape.heads];
        let (data, new) = sent.split_at(strides[1] * self.tokens);
        let fill = |slot: usize, row: usize, record: &[u8]| {
            let (slot, row) = (index * self.slots + slot, index * self.capacity + row);
            // SAFETY: the slot is one of this thread's head.
            unsafe { self.parcel.fill(node, slot, row, format, record) }
        };

        let mut head = write(&self.recall.heads[index]);
        let rows = self.choose(&mut head, Queries { data, tokens: self.tokens, strides }, index);
        rows.iter().enumerate().for_each(|(slot, (row, record))| fill(slot, *row, record));

        let (mut mirror, first) = (self.recall.mirror(index), head.positions.len() - self.tokens);
        for token in 0..self.slots - self.fetched {
            let record = mirror.push(head.positions[first + token].index());
            let (keys, values) = new.split_at(shape.dims[0] * shape.kv_heads * self.tokens);
            for ((all, field), encoding) in [keys, values].iter().zip(format.fields()).zip(format.0)
            {
                let row = &all[(token * shape.kv_heads + index) * encoding.dims..][..encoding.dims];
                tensor::quantize(encoding.cache_type.kind(), row, &mut record[field]);
            }
            fill(self.fetched + token, first + token, record);
        }
    }

    /// A row and a record for each of a head's slots for fetched rows.
    fn choose(&self, head: &mut Head, queries: Queries<'_>, index: usize) -> Vec<(usize, Vec<u8>)> {
        let (format, size) = (self.kernel.format, self.kernel.format.record_bytes());
        head.scores.iter_mut().for_each(|used| *used = faded(*used, self.decay));
        let mut sinks = head.first_records.clone();
        if let Some(folding) = &head.folding {
            sinks.chunks_exact_mut(size).for_each(|record| folding.place(format, record, 0));
        }
        let end = head.positions[head.positions.len() - 1].index() + 1;
        let (mut arrivals, mut rows) = (Arrivals::default(), Vec::<(usize, Vec<u8>)>::new());
        // All tokens will see the same rows. The last matters most, and so chooses first.
        for token in (0..queries.tokens).rev() {
            let mut lookups = self.weigh_held(head, &sinks, queries.of_token(token), index);
            if rows.len() == self.fetched {
                continue;
            }
            let pages = head.wanted(
                &self.kernel,
                &mut lookups,
                0,
                1,
                MOST_PAGES_FOR_DEVICE,
                NextPass::default(),
            );
            read_ahead(&self.recall.log, index, &pages);
            head.fetch(format, &self.recall.log, index, &pages, &mut arrivals);
            self.weigh_arrivals(&mut arrivals, queries.of_token(token), index, &lookups);
            head.admit(&arrivals, end + 1 - queries.tokens, |arrival, row| {
                rows.retain(|(taken, _)| *taken != row);
                let fits = rows.len() < self.fetched;
                rows.extend(fits.then(|| (row, arrivals.records[arrival * size..][..size].into())));
                fits
            });
        }
        // The slots that are left over write the text's first token to the row that has it.
        let first = head.positions.iter().position(|&position| position == Position(0));
        rows.resize(self.fetched, (first.expect("the first token is held"), sinks[..size].into()));
        rows
    }

    /// The logits of one query for `records`.
    fn logits(&self, query: &[f32], records: &[u8]) -> Vec<f32> {
        let mut key = vec![0.0; query.len()];
        let logit = |record: &[u8]| {
            self.kernel.format.decode(record, 0, &mut key);
            self.kernel.logit(query, &key)
        };
        records.chunks_exact(self.kernel.format.record_bytes()).map(logit).collect()
    }

    /// Counts the attention that a token is estimated to give the held rows into their scores.
    /// Returns its lookups, each with the offset that this gives. `sinks` are the first records.
    fn weigh_held(
        &self,
        head: &mut Head,
        sinks: &[u8],
        queries: Queries<'_>,
        index: usize,
    ) -> Vec<Lookup> {
        let (kernel, group) = (&self.kernel, self.kernel.shape.group());
        let (mut lookups, mut estimates) = (Vec::new(), Vec::new());
        for query_head in index * group..(index + 1) * group {
            let (query, mut lookup) =
                (queries.get(0, query_head, kernel.shape.dims[0]), [Lookup::default()]);
            lookup[0].set(kernel, head.rotation(), query);
            estimates.clear();
            let all = Sketched::all(&head.sketches);
            head.scan(kernel, all, &mut lookup, f32::NEG_INFINITY, &mut |_, block| {
                estimates.extend_from_slice(block);
            });
            estimates.truncate(head.sketches.len());
            // The attention sinks decide the denominator, and are too odd for their sketches.
            let sinks = self.logits(query, sinks);
            estimates.iter_mut().zip(sinks).for_each(|(estimate, exact)| *estimate = exact);

            let logit = |position: &Position| *estimates.get(position.index()).unwrap_or(&NEVER);
            let logits = head.positions.iter().map(logit);
            let max = logits.clone().fold(NEVER, f32::max);
            let weights: Vec<f32> = logits.map(|logit| (logit - max).exp2()).collect();
            let [mut lookup] = lookup;
            lookup.offset =
                attended::log(attended::join(kernel, query_head, [(max, weights.iter().sum())]));
            let factor = (max - lookup.offset).exp2();
            for (used, weight) in head.scores.iter_mut().zip(weights) {
                *used = used.max(weight * factor);
            }
            lookups.push(lookup);
        }
        lookups
    }

    fn weigh_arrivals(
        &self,
        arrivals: &mut Arrivals,
        queries: Queries<'_>,
        index: usize,
        lookups: &[Lookup],
    ) {
        for (lookup, query_head) in lookups.iter().zip(index * lookups.len()..) {
            let query = queries.get(0, query_head, self.kernel.shape.dims[0]);
            for (used, logit) in
                arrivals.scores.iter_mut().zip(self.logits(query, &arrivals.records))
            {
                *used = used.max(1.0 / (1.0 + (lookup.offset - logit).exp2()));
            }
        }
    }
}
