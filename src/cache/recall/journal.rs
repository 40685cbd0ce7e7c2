//! Taking back the last tokens of a batch, with all that they fetched and all that they used.

use super::head::Head;
use crate::{
    cache::{Cache, layer::Layer},
    policy::Position,
};

/// What the tokens of a batch have changed in one KV head.
#[derive(Default)]
pub struct Journal {
    /// As things were before each token but the first: how many rows had given way, and the uses as
    /// `[token][row]`.
    marks: Vec<usize>,
    uses: Vec<f32>,
    /// The rows that gave way, in order, with the tokens that they had, and those tokens' records.
    pub replaced: Vec<(usize, Position)>,
    pub records: Vec<u8>,
}

impl Head {
    /// Call before the batch's `token` changes anything. A layer that shares the rows comes second.
    pub fn mark_token(&mut self, token: usize) {
        if let Some(journal) = self.journal.as_mut().filter(|own| own.marks.len() + 1 == token) {
            journal.marks.push(journal.replaced.len());
            journal.uses.extend_from_slice(&self.uses);
        }
    }
}

impl Cache {
    /// Lets [`Self::take_back`] undo the recall of the batch that has begun, in the kernel's layers.
    pub fn keep_journals(&mut self) {
        let heads =
            self.layers.iter().filter(|layer| layer.device.is_none()).flat_map(Layer::heads);
        for mut head in heads {
            let uses = Vec::with_capacity((self.batch.tokens - 1) * head.uses.len());
            head.journal = Some(Journal { uses, ..Journal::default() });
        }
        self.batch.has_journals = true;
    }

    /// Forgets the last `count` tokens of the last batch, which are not all of it.
    pub fn take_back(&mut self, count: usize) {
        if std::mem::take(&mut self.batch.has_journals) {
            self.layers.iter_mut().for_each(|layer| layer.undo_recall(count));
        }
        for layer in self.layers.iter_mut().filter(|_| count > 0) {
            assert!(layer.truncate(layer.index.end() - count), "nothing is evicted in between");
        }
    }
}

impl Layer {
    fn undo_recall(&mut self, count: usize) {
        let (Some(recall), size) = (self.recall.clone(), self.record_bytes()) else { return };
        for (index, mut head) in recall.heads().enumerate() {
            let Some(journal) = head.journal.take().filter(|_| count > 0) else { continue };
            let (mark, rows) = (journal.marks.len() - count, head.uses.len());
            let replaced = journal.replaced.iter().zip(journal.records.chunks_exact(size));
            for (&(row, position), record) in replaced.skip(journal.marks[mark]).rev() {
                self.write_rows(index, row, record);
                head.hold(row, position);
            }
            head.uses.copy_from_slice(&journal.uses[mark * rows..][..rows]);
            head.report(|row, position| self.index.replace(index, row, position));
        }
    }
}
