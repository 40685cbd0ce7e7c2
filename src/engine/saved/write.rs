//! Writing a sequence's state.

use std::path::Path;

use super::{container::Writer, header::Header, recall};
use crate::{
    cache::{layer::Layer, log::BLOCK_TOKENS},
    engine::sequence::Sequence,
    error::Result,
    files::{self, Access},
    llama::context::{Extent, Snapshot},
};

/// Writes all of `seq` to `path`, whole or not at all, with what the caller has to `attach`.
pub fn save(seq: &mut Sequence, path: &Path, attach: impl FnOnce(&mut Header)) -> Result<()> {
    seq.roll_back()?;
    seq.cache.count_received()?;
    let mut header = Header { tokens: seq.tokens.clone(), ..Header::of(seq) };
    attach(&mut header);
    let mut llama = seq.runner.snapshot(Extent::Whole);
    // After stored blocks, llama.cpp has seen no token yet.
    if llama.tokens == 0 && !seq.tokens.is_empty() {
        llama.bytes.clear();
    }
    files::write_atomically(path, Access::Private, |out| {
        let mut out = Writer::start(out, path)?;
        State { header, llama, first: 0, has_checkpoints: true }.write(seq, &mut out)?;
        out.finish()
    })
}

/// What is to be written of a sequence.
pub struct State {
    pub header: Header,
    pub llama: Snapshot,
    /// The first token whose rows are. The reader has the earlier ones.
    pub first: usize,
    pub has_checkpoints: bool,
}

impl State {
    /// About the most bytes that it takes.
    pub fn bytes(&self, seq: &Sequence) -> u64 {
        let rows = |layer: &Layer| {
            let records = self.records(layer).len() * layer.token_bytes();
            let lists = 6 * (layer.len() + BLOCK_TOKENS) + layer.format().0[0].dims;
            records + 4 * lists * layer.index().heads().len()
        };
        let llama: usize = self.snapshots(seq).map(|snapshot| snapshot.bytes.len()).sum();
        (4096 + llama + seq.cache.layers.iter().map(rows).sum::<usize>()) as u64
    }

    fn snapshots<'a>(&'a self, seq: &'a Sequence) -> impl Iterator<Item = &'a Snapshot> {
        let earlier = seq.checkpoints.iter().filter(|_| self.has_checkpoints);
        [&self.llama].into_iter().chain(earlier.flat_map(|checkpoint| &checkpoint.forgetful))
    }

    /// The tokens that `layer` has records written for, or else its rows.
    fn records(&self, layer: &Layer) -> std::ops::Range<usize> {
        if self.header.complete { self.first..layer.index().end() } else { 0..layer.len() }
    }

    pub fn write(mut self, seq: &Sequence, out: &mut Writer<'_>) -> Result<()> {
        self.header.checkpoints =
            self.snapshots(seq).skip(1).map(|snapshot| snapshot.tokens).collect();
        out.section(&serde_json::to_vec(&self.header).expect("the header is plain data"))?;
        self.snapshots(seq).try_for_each(|snapshot| out.section(&snapshot.bytes))?;
        seq.cache.layers.iter().try_for_each(|layer| self.write_layer(layer, out))?;
        let bookmark = seq.bookmark().filter(|_| self.has_checkpoints);
        for (place, layer) in seq.cache.layers.iter().enumerate().filter(|_| self.header.recall) {
            out.section(&recall::encode(layer, bookmark.map(|bookmark| &bookmark.held[place])))?;
        }
        Ok(())
    }

    fn write_layer(&self, layer: &Layer, out: &mut Writer<'_>) -> Result<()> {
        out.words(layer.index().heads().iter().flatten().map(|at| at.0))?;
        out.words(layer.received.iter().flatten().flatten().map(|sum| sum.to_bits()))?;
        let (all, mut records) = (self.records(layer), Vec::new());
        for head in 0..layer.index().heads().len() {
            for first in all.clone().step_by(BLOCK_TOKENS) {
                records.resize(BLOCK_TOKENS.min(all.end - first) * layer.record_bytes(), 0);
                if self.header.complete {
                    layer.read_tokens(head, first, &mut records)?;
                } else {
                    layer.read_rows(head, first, &mut records);
                }
                out.bytes(&records)?;
            }
        }
        Ok(())
    }
}
