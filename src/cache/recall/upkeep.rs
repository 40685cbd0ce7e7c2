//! Keeping a layer's sketches and uses in step with its rows, between graphs.

use std::cell::LazyCell;

use super::{Recall, head::Head, rotation::Rotation};
use crate::{
    cache::{
        Cache, arrangement::Arrangement, jobs, layer::Layer, read, rows, signals::Measure,
        spill::EXTENT,
    },
    error::{Error, Result},
    llama::threads,
    policy::{
        recall::{ARRIVAL, BLOCK, DECAY, PROTECTED, QUERIES, SKETCH_STEP, faded},
        scorers::Reduce,
    },
};

impl Cache {
    /// Brings the sketches and the spill file up to date, after which any row but the protected
    /// ones can give way. The sketches get room for a text of `horizon` tokens. The first
    /// ones are fitted to the queries of at most the latest `queries` tokens.
    pub fn back_up(&mut self, horizon: usize, queries: usize) -> Result<()> {
        while self.has_spill() {
            // A device's rows come an extent at a time, so that the host never has many of them.
            let on_devices = self.layers.iter().filter(|layer| layer.device.is_some());
            let next = on_devices.map(|layer| (layer.spilled() + 1).next_multiple_of(EXTENT)).min();
            let end = self.layers[0].index.end();
            let until = next.map_or(end, |next| next.min(end));
            self.mirror_until(until)?;
            let back_up = |layer: &mut Layer| layer.back_up(until, horizon, queries);
            threads::for_each(self.threads, self.layers.iter_mut(), back_up)?;
            if until == end {
                break;
            }
        }
        Ok(())
    }

    /// Has the host hold what devices have not spilled of the first `until` tokens.
    fn mirror_until(&self, until: usize) -> Result<()> {
        let lacking = self.layers.iter().filter_map(|layer| {
            let (recall, tokens) = (layer.recall.as_ref()?, layer.spilled()..until);
            let lacks = !tokens.is_empty() && !recall.mirror(0).has(&tokens);
            lacks.then_some((layer, (recall, layer.format(), tokens)))
        });
        jobs::run(
            lacking,
            |job, layer, (.., tokens)| {
                let first = tokens.start + layer.len() - layer.index.end();
                rows::download(job, layer.store.tensors(), first..first + tokens.len())
            },
            |(recall, format, tokens), found, results| {
                let [keys, values] = [0, 1].map(|i| {
                    let bytes: &[u8] = bytemuck::cast_slice(&results[found[i].clone()]);
                    bytes.chunks_exact(format.0[i].padded().bytes())
                });
                let mut rows = keys.zip(values).map(<[_; 2]>::from);
                for mut mirror in recall.mirrors() {
                    for (token, row) in tokens.clone().zip(&mut rows) {
                        let record = mirror.push(token);
                        for (field, row) in format.fields().into_iter().zip(row) {
                            record[field.clone()].copy_from_slice(&row[..field.len()]);
                        }
                    }
                }
            },
        )
    }

    /// Counts into the uses the latest `tokens` tokens, which were run without recall.
    pub fn weigh_latest(&mut self, tokens: usize) -> Result<()> {
        if tokens == 0 || !self.has_spill() {
            return Ok(());
        }
        let all =
            self.measure(|_, _| Some(Measure::Attention(tokens.min(QUERIES), Reduce::Max)))?;
        // It is not known which of those queries gave a row most, so it counts as the middle one's.
        let [decay, since] = [tokens, tokens.min(QUERIES) / 2].map(|age| DECAY.powf(age as f32));
        let heads = self.layers.iter().flat_map(Layer::heads);
        for (mut head, attention) in heads.zip(all.into_iter().flatten().flatten()) {
            for (used, now) in head.uses.iter_mut().zip(attention) {
                *used = faded(*used, decay).max(now * since);
            }
        }
        Ok(())
    }
}

impl Layer {
    pub(super) fn heads(&self) -> impl Iterator<Item = std::sync::RwLockWriteGuard<'_, Head>> {
        self.recall.iter().flat_map(Recall::heads)
    }

    /// The tokens that have a sketch.
    pub fn sketched(&self) -> usize {
        self.recall.as_ref().map_or(0, |recall| read(&recall.heads[0]).sketches.len())
    }

    /// The bytes that are allocated for sketches.
    pub fn sketch_bytes(&self) -> usize {
        self.heads().map(|head| head.allocated()).sum()
    }

    /// [`Cache::back_up`] for the first `until` tokens.
    fn back_up(&mut self, until: usize, horizon: usize, queries: usize) -> Result<()> {
        if let Some(spill) = self.spill() {
            // A write into a page reads it first, and the last block is sketched again as it fills.
            let is_due = self.sketched() < until / SKETCH_STEP * SKETCH_STEP;
            let first = if is_due { self.sketched() / BLOCK * BLOCK } else { spill.len };
            let tokens = first.min(spill.len.saturating_sub(1))..spill.len.min(first + BLOCK);
            (0..self.kernel.shape.kv_heads).for_each(|head| spill.read_ahead(head, tokens.clone()));
        }
        let before = self.sketch_bytes();
        let latest = LazyCell::new(|| self.queries_by_head(queries));
        // Sketching first takes the new keys from memory.
        let outcome = self.heads().enumerate().try_for_each(|(index, mut head)| {
            head.fit(horizon.max(self.index.end()));
            self.sketch(index, &mut head, until, || &latest[index])
        });
        drop(latest);
        self.store.meter.replace(before, self.sketch_bytes());
        outcome.and_then(|()| self.spill_until(until))
    }

    fn sketch<'a>(
        &self,
        index: usize,
        head: &mut Head,
        until: usize,
        queries: impl Fn() -> &'a [f32],
    ) -> Result<()> {
        let end = until / SKETCH_STEP * SKETCH_STEP;
        if head.sketches.len() >= end {
            return Ok(());
        }
        // A block that was not full gets a new mean.
        head.sketches.truncate(end);
        let ([dims, value_dims], size) = (self.kernel.shape.dims, self.record_bytes());
        let (mut records, mut keys, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for first in (head.sketches.len()..end).step_by(BLOCK) {
            records.resize(BLOCK.min(end - first) * size, 0);
            self.read_tokens(index, first, &mut records)?;
            keys.resize(records.len() / size * dims, 0.0);
            for (record, key) in records.chunks_exact(size).zip(keys.chunks_exact_mut(dims)) {
                self.kernel.format.decode(record, 0, key);
            }
            // The attention sinks are never in a tail.
            let others = &records[PROTECTED.first.saturating_sub(first) * size..];
            values.resize(others.len() / size * value_dims, 0.0);
            for (record, value) in
                others.chunks_exact(size).zip(values.chunks_exact_mut(value_dims))
            {
                self.kernel.format.decode(record, 1, value);
            }
            if first == 0 {
                head.first_records = records[..PROTECTED.first * size].into();
            }
            let ordinary = &keys[PROTECTED.first * dims..];
            let fitted = || Rotation::fitted(&self.partners, queries(), ordinary);
            let rotation = head.rotation.get_or_insert_with(fitted);
            if first == 0 {
                // From keys that every first block has, so that loading gives the same units.
                rotation
                    .fit_units(&self.partners, &keys[PROTECTED.first * dims..SKETCH_STEP * dims]);
            }
            head.sketches.push(&mut keys, &values, rotation);
        }
        Ok(())
    }

    /// At most the latest `most` that the window has, as `[kv head][query of its group][dim]`.
    pub(in crate::cache) fn queries_by_head(&self, most: usize) -> Vec<Vec<f32>> {
        let shape = self.kernel.shape;
        let Some(window) = &self.window else { return vec![Vec::new(); shape.kv_heads] };
        let count = window.len.min(most);
        let data = self.latest_queries(window, count);
        let queries = window.queries(&data, count);
        let of_head = |head| (0..count).flat_map(move |t| queries.get(t, head, shape.dims[0]));
        let group = |index: usize| index * shape.group()..(index + 1) * shape.group();
        (0..shape.kv_heads).map(|index| group(index).flat_map(of_head).copied().collect()).collect()
    }

    /// `[kv head][row]`.
    pub fn uses(&self) -> Vec<Vec<f32>> {
        self.heads().map(|head| head.uses.clone()).collect()
    }

    /// Gives each row a use: its own, or that of a new row.
    pub(in crate::cache) fn cover_uses(&mut self) {
        for mut head in self.heads() {
            head.uses.resize(self.len(), ARRIVAL);
            head.uses.reserve_exact(self.store.capacity().saturating_sub(self.len()));
        }
    }

    /// Moves the uses along with the rows. A row that only fills a gap has none.
    pub(in crate::cache) fn move_uses(&mut self, arrangement: &Arrangement) {
        for (index, mut head) in self.heads().enumerate() {
            arrangement.apply(index, &mut head.uses, |_| 0.0);
        }
    }

    /// Frees the room for uses beyond the store's.
    pub(in crate::cache) fn shrink_uses(&mut self) {
        self.heads().for_each(|mut head| head.uses.shrink_to(self.store.capacity()));
    }

    /// Forgets the sketches and the spilled rows of the tokens from `end` on.
    pub(in crate::cache) fn cut_recall(&mut self, end: usize) {
        self.bookmark.take_if(|bookmark| bookmark.end() > end);
        self.cover_uses();
        let before = self.sketch_bytes();
        for mut head in self.heads() {
            head.forget_rows();
            if end == 0 {
                *head = Head::new(self.kernel.shape.dims);
            } else if head.sketches.len() > end {
                // After a short way back the room is soon needed again, and allocating it anew
                // would leave holes in the heap as large as the sketches.
                let is_far_back = end < head.sketches.len() / 8 * 7;
                head.sketches.truncate(end);
                if is_far_back {
                    head.fit(end);
                }
            }
        }
        self.store.meter.replace(before, self.sketch_bytes());
        if let Some(recall) = &mut self.recall {
            recall.spill.truncate(end);
            recall.mirrors().for_each(|mut mirror| mirror.keep(0..end));
        }
    }

    /// Lets go of the sketches and the spill file.
    pub(in crate::cache) fn drop_recall(&mut self) {
        self.store.meter.replace(self.sketch_bytes(), 0);
        (self.recall, self.bookmark) = (None, None);
    }

    /// Call before a graph that recalls for `tokens` more tokens.
    pub(in crate::cache) fn begin_recall(&mut self, tokens: usize) {
        let end = self.index.end();
        for (mut head, held) in self.heads().zip(self.index.heads()) {
            head.folding.clone_from(&self.folding);
            head.begin(held, end..end + tokens, self.store.capacity());
        }
    }

    /// Call after that graph, once its tokens are counted in.
    pub(in crate::cache) fn end_recall(&mut self) {
        for (index, mut head) in self.recall.iter().flat_map(Recall::heads).enumerate() {
            head.report(|row, position| self.index.replace(index, row, position));
        }
    }

    /// What kept the last graph from reading the spill file.
    pub(in crate::cache) fn take_failure(&mut self) -> Option<Error> {
        self.heads().fold(None, |first, mut head| first.or(head.failure.take()))
    }
}
