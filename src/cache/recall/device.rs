//! Recall for a store that ggml attends to, on any device.
//!
//! A node on the CPU takes the queries, and gives a fixed number of rows for each head and where
//! they go. `set_rows` puts them in place before the layer attends. The host never sees the rows
//! held, so estimates from their sketches stand in for their logits. Flash attention has no way to
//! share out the tail's weight, so here that is left out.

use super::{
    Recall,
    head::{Arrivals, Head},
};
use crate::{
    cache::{
        format::Format,
        graph,
        kernel::{
            Kernel, NEVER, Queries, attended,
            ops::{self, Builder},
            scan::{Lookup, Sketched},
        },
        write,
    },
    llama::{
        graph::Graph,
        tensor::{self, Tensor},
    },
    policy::{
        Position,
        recall::{MOST_ROWS, faded},
    },
};

/// The most rows that a batch brings into a head.
const MOST_SLOTS: usize = 256;

/// Brings the rows that `queries` want into `store`. `decay` is what is left of a use after
/// each token.
pub fn fetch<'g>(
    mut builder: Builder<'_, 'g>,
    recall: &Recall,
    (queries, store): (Tensor<'g>, [Tensor<'g>; 2]),
    decay: f32,
) {
    let (g, kernel, tokens) = (builder.graph, builder.kernel.clone(), queries.shape()[2]);
    let (shape, slots) = (kernel.shape, MOST_SLOTS.min(tokens * MOST_ROWS));
    let decay = decay.powi(tokens as i32);
    let work = Work { kernel, recall: recall.clone(), slots, decay };
    let floats = shape.kv_heads * slots * (shape.dims[0] + shape.dims[1] + 1);
    let node = builder.node([floats, 1, 1], &[queries], move |node, thread| {
        ops::share(shape.kv_heads, thread).for_each(|head| work.run(node, head));
    });
    deliver(g, node, store, (shape.dims, slots));
}

/// Writes what `parcel` has to `store`: all heads' keys, their values, and the rows that they go to.
fn deliver<'g>(
    g: Graph<'g>,
    parcel: Tensor<'g>,
    store: [Tensor<'g>; 2],
    ([key_dims, value_dims], slots): ([usize; 2], usize),
) {
    let kv_heads = store[0].shape()[2];
    let part = |before: usize, [a, b, c]: [usize; 3]| {
        g.view(parcel, [a, b, c], [a * 4, a * b * 4], before * kv_heads * slots * 4)
    };
    let rows = g.words(part(key_dims + value_dims, [slots, kv_heads, 1]), 0, kv_heads);
    let keys = part(0, [key_dims, slots, kv_heads]);
    graph::write(g, store, [keys, part(key_dims, [value_dims, slots, kv_heads])], rows);
}

struct Work {
    kernel: Kernel,
    recall: Recall,
    slots: usize,
    decay: f32,
}

impl Work {
    fn run(&self, node: Tensor<'_>, index: usize) {
        let (format, mut head) = (self.kernel.format, write(&self.recall.heads[index]));
        let (queries, size) = (ops::queries(node), format.record_bytes());
        head.uses.iter_mut().for_each(|used| *used = faded(*used, self.decay));
        let mut sinks = head.first_records.clone();
        if let Some(folding) = &head.folding {
            sinks.chunks_exact_mut(size).for_each(|record| folding.place(format, record, 0));
        }
        let end = head.positions[head.positions.len() - 1].index() + 1;
        let (mut arrivals, mut parcel) = (Arrivals::default(), Vec::<(usize, Vec<u8>)>::new());
        // All tokens will see the same rows. The last matters most, and so chooses first.
        for token in (0..queries.tokens).rev() {
            let mut lookups = self.weigh_held(&mut head, &sinks, queries.of_token(token), index);
            if parcel.len() == self.slots {
                continue;
            }
            let pages = head.wanted(&self.kernel, &mut lookups, (0, 1));
            head.fetch(format, (&self.recall.spill, index), &pages, &mut arrivals);
            self.weigh_arrivals(&mut arrivals, queries.of_token(token), index, &lookups);
            head.admit(&arrivals, end + 1 - queries.tokens, |arrival, row| {
                parcel.retain(|(taken, _)| *taken != row);
                let fits = parcel.len() < self.slots;
                parcel
                    .extend(fits.then(|| (row, arrivals.records[arrival * size..][..size].into())));
                fits
            });
        }

        // The slots that are left over write the text's first token to the row that has it.
        let first = head.positions.iter().position(|&position| position == Position(0));
        let spare = (first.expect("the first token is held"), &sinks[..size]);
        let ([key_dims, value_dims], total) =
            (self.kernel.shape.dims, self.kernel.shape.kv_heads * self.slots);
        for slot in 0..self.slots {
            let (row, record) = parcel.get(slot).map_or(spare, |(row, record)| (*row, record));
            let at = index * self.slots + slot;
            // SAFETY: the three ranges are apart, and belong to this thread's head.
            let [key, value, target] = unsafe {
                [
                    ops::output(node, at * key_dims, key_dims),
                    ops::output(node, total * key_dims + at * value_dims, value_dims),
                    ops::output(node, total * (key_dims + value_dims) + at, 1),
                ]
            };
            // ggml encodes these floats to the bytes that they came from.
            decode_key(format, record, key);
            tensor::dequantize(
                format.0[1].cache_type.kind(),
                &record[format.0[0].bytes()..],
                value,
            );
            target[0] = f32::from_bits(row as u32);
        }
    }

    /// The logits of one query for `records`.
    fn logits(&self, query: &[f32], records: &[u8]) -> Vec<f32> {
        let mut key = vec![0.0; query.len()];
        let logit = |record: &[u8]| {
            decode_key(self.kernel.format, record, &mut key);
            self.kernel.logit(query, &key)
        };
        records.chunks_exact(self.kernel.format.record_bytes()).map(logit).collect()
    }

    /// Counts the attention that a token is estimated to give the held rows into their uses.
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
            for (used, weight) in head.uses.iter_mut().zip(weights) {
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
            for (used, logit) in arrivals.uses.iter_mut().zip(self.logits(query, &arrivals.records))
            {
                *used = used.max(1.0 / (1.0 + (lookup.offset - logit).exp2()));
            }
        }
    }
}

pub fn decode_key(format: Format, record: &[u8], key: &mut [f32]) {
    tensor::dequantize(format.0[0].cache_type.kind(), &record[..format.0[0].bytes()], key);
}
