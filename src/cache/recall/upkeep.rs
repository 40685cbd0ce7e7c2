//! Keeping a layer's sketches and scores in step with its rows, between graphs.

use std::cell::LazyCell;

use super::{
    Recall, SketchFit,
    head::{Head, Split},
    rotation::Rotation,
    undo::Replaced,
};
use crate::{
    cache::{arrangement::Arrangement, layer::Layer, locks::read, log::BLOCK_TOKENS},
    error::{Error, Result},
    policy::recall::{ARRIVAL, BLOCK, PROTECTED, SKETCH_STEP},
};

impl Layer {
    pub(in crate::cache) fn heads(
        &self,
    ) -> impl Iterator<Item = std::sync::RwLockWriteGuard<'_, Head>> {
        self.recall.iter().flat_map(Recall::heads)
    }

    /// The tokens that have a sketch.
    pub fn sketched(&self) -> usize {
        self.recall.as_ref().map_or(0, |recall| read(&recall.heads[0]).sketches.len())
    }

    /// The bytes that are allocated for sketches.
    pub fn sketch_bytes(&self) -> usize {
        let on_device = self.device_sketches.as_ref().map_or(0, |sketches| sketches.size);
        on_device + self.heads().map(|head| head.allocated()).sum::<usize>()
    }

    /// Brings the sketches up to date.
    pub(in crate::cache) fn sketch_all(&mut self, fit: SketchFit) -> Result<()> {
        let until = self.index.end();
        if let Some(log) = self.log() {
            // A write into a page reads it first, and the last block is sketched again as it fills.
            let is_due = self.sketched() < until / SKETCH_STEP * SKETCH_STEP;
            let first = if is_due { self.sketched() / BLOCK * BLOCK } else { log.len };
            let tokens = first.min(log.len.saturating_sub(1))..log.len.min(first + BLOCK);
            (0..self.kernel.shape.kv_heads).for_each(|head| log.read_ahead(head, tokens.clone()));
        }
        let before = self.sketch_bytes();
        let latest = LazyCell::new(|| self.queries_by_head(fit.queries));
        let outcome = self.heads().enumerate().try_for_each(|(index, mut head)| {
            head.fit(fit.horizon.max(self.index.end()));
            self.sketch(index, &mut head, until, || &latest[index])
        });
        drop(latest);
        self.store.meter.replace(before, self.sketch_bytes());
        outcome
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
    pub fn scores(&self) -> Vec<Vec<f32>> {
        self.heads().map(|head| head.scores.clone()).collect()
    }

    /// The same for how many absent rows each stands for.
    pub fn stands_for(&self) -> Vec<Vec<f32>> {
        self.heads().map(|head| head.stands_for.clone()).collect()
    }

    pub fn set_scores(&mut self, scores: &[Vec<f32>], stands_for: &[Vec<f32>]) {
        for ((mut head, scores), stands_for) in self.heads().zip(scores).zip(stands_for) {
            head.scores.clone_from(scores);
            head.stands_for.clone_from(stands_for);
        }
    }

    /// For each head, what its sketches were fitted with, once there are any.
    pub fn balances(&self) -> Vec<Vec<f32>> {
        self.heads().filter_map(|head| Some(head.rotation.as_ref()?.balance().into())).collect()
    }

    pub fn set_balances(&mut self, balances: Vec<Vec<f32>>) {
        for (mut head, balance) in self.heads().zip(balances) {
            head.rotation = (!balance.is_empty()).then(|| Rotation::new(balance));
        }
    }

    /// Takes its sketches from the stored blocks of the log, as far as those have them. They begin
    /// at `offset` of each block's appendix, which is moved on to the next layer's.
    pub(in crate::cache) fn load_sketches(&mut self, offset: &mut usize, horizon: usize) {
        let Some(recall) = &self.recall else { return };
        let (before, size) = (self.sketch_bytes(), Head::stored_bytes(self.kernel.shape.dims));
        let mut bytes = vec![0; size];
        for mut head in self.heads() {
            head.fit(horizon.max(self.index.end()));
            for block in 0..self.spilled() / BLOCK_TOKENS {
                if !recall.log.whole.read_appendix(block, *offset, &mut bytes) || !head.load(&bytes)
                {
                    break;
                }
            }
            *offset += size;
        }
        self.store.meter.replace(before, self.sketch_bytes());
    }

    /// Gives each row a score: its own, or that of a new row.
    pub(in crate::cache) fn cover_scores(&mut self) {
        for mut head in self.heads() {
            let Head { scores, stands_for, .. } = &mut *head;
            for (values, new) in [(scores, ARRIVAL), (stands_for, 0.0)] {
                values.resize(self.len(), new);
                values.reserve_exact(self.store.capacity().saturating_sub(self.len()));
            }
        }
    }

    /// Moves the scores along with the rows. A row that only fills a gap has none.
    pub(in crate::cache) fn move_scores(&mut self, arrangement: &Arrangement) {
        for (index, mut head) in self.heads().enumerate() {
            arrangement.apply(index, &mut head.scores, |_| 0.0);
            arrangement.apply(index, &mut head.stands_for, |_| 0.0);
        }
    }

    /// Frees the room for scores beyond the store's.
    pub(in crate::cache) fn shrink_scores(&mut self) {
        for mut head in self.heads() {
            head.scores.shrink_to(self.store.capacity());
            head.stands_for.shrink_to(self.store.capacity());
        }
    }

    /// Forgets the sketches and the spilled rows of the tokens from `end` on.
    pub(in crate::cache) fn cut_recall(&mut self, end: usize) {
        self.cover_scores();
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
            recall.log.len = recall.log.len.min(end);
        }
        self.device_sketches.iter_mut().for_each(|sketches| sketches.truncate(end));
    }

    /// Lets go of the sketches and the log.
    pub(in crate::cache) fn drop_recall(&mut self) {
        let before = self.sketch_bytes();
        self.recall = None;
        self.store.meter.replace(before, self.sketch_bytes());
        self.device_sketches.iter_mut().for_each(|sketches| sketches.truncate(0));
    }

    /// Call before a graph that recalls for `tokens` more tokens.
    pub(in crate::cache) fn begin_recall(&mut self, tokens: usize) {
        let end = self.index.end();
        for (mut head, held) in self.heads().zip(self.index.heads()) {
            head.folding.clone_from(&self.folding);
            head.split.spilled = self.spilled();
            head.begin(held, end..end + tokens, self.store.capacity());
        }
    }

    /// Call after that graph, once its tokens are counted in.
    pub(in crate::cache) fn end_recall(&mut self) {
        for (index, mut head) in self.recall.iter().flat_map(Recall::heads).enumerate() {
            head.report(|row, position| self.index.replace(index, row, position));
        }
    }

    /// What kept the last graph from reading the log.
    pub(in crate::cache) fn take_failure(&mut self) -> Option<Error> {
        self.heads().fold(None, |first, mut head| first.or(head.failure.take()))
    }

    /// Call before a graph that streams.
    pub(in crate::cache) fn begin_streaming(&mut self) {
        let spilled = self.spilled();
        let split = Split { spilled, first_row: self.len() - (self.index.end() - spilled) };
        for mut head in self.heads() {
            head.folding.clone_from(&self.folding);
            head.split = split;
        }
    }

    pub(in crate::cache) fn undo_recall(&mut self, count: usize) {
        let (Some(recall), size) = (self.recall.clone(), self.record_bytes()) else { return };
        for (index, mut head) in recall.heads().enumerate() {
            let Some(undo) = head.undo.take().filter(|_| count > 0) else { continue };
            let (mark, rows) = (undo.marks.len() - count, head.scores.len());
            let replaced = undo.replaced.iter().zip(undo.records.chunks_exact(size));
            for (&Replaced { row, position, stands_for }, record) in
                replaced.skip(undo.marks[mark]).rev()
            {
                self.write_rows(index, row, record);
                head.hold(row, position);
                head.stands_for[row] = stands_for;
            }
            head.scores.copy_from_slice(&undo.scores[mark * rows..][..rows]);
            head.report(|row, position| self.index.replace(index, row, position));
        }
    }
}
