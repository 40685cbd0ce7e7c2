//! Taking on a state that was written.

use std::{path::Path, sync::Arc};

use super::{container::Reader, header::Header, recall};
use crate::{
    cache::{held::Held, index::RowIndex, layer::Layer, log::BLOCK_TOKENS, site::Site},
    disk::entry::Entry,
    engine::{
        plan::Mode,
        relocate::relocate,
        sequence::{Checkpoint, Sequence},
    },
    error::{Error, Result},
    event::Observer,
    llama::{
        context::{Extent, Snapshot},
        model::Model,
        projector,
    },
    notice::Notice,
    policy::{Position, recall::PROTECTED},
};

/// A state that is whole and of the right model, and has not changed any sequence yet.
pub struct Saved {
    pub header: Header,
    /// Empty for one that has nothing but stored blocks.
    pub rest: Reader,
}

impl Saved {
    pub fn open(path: &Path, model: &Model) -> Result<Self> {
        Self::read(Reader::open(path)?, model)
    }

    pub fn read(mut rest: Reader, model: &Model) -> Result<Self> {
        let header: Header =
            serde_json::from_slice(&rest.section()?).map_err(|_| rest.damaged())?;
        if !model.fingerprint.is_model(&header.fingerprint) {
            let name = header.model.replace(char::is_control, " ");
            let problem = format!(
                "was saved with another model ({name}), not with {}",
                model.path().display()
            );
            return Err(Error::file(
                &rest.path,
                format!("{problem}; use that model, or another file"),
            ));
        }
        if !header
            .tokens
            .iter()
            .all(|&token| model.vocab().contains(token) || projector::is_row(token))
        {
            return Err(rest.damaged());
        }
        Ok(Self { header, rest })
    }

    /// Replaces `seq` with it. Where its cache cannot be used, `seq` ends up empty, and the observer hears why.
    pub fn import(mut self, seq: &mut Sequence, observer: Observer<'_>) -> Result<()> {
        seq.clear()?;
        // It would have one only to store from.
        if seq.plan.mode == Mode::KeepAll {
            seq.cache.close_log();
        }
        let obstacle = self.header.obstacle(seq).map(str::to_owned).or_else(|| {
            let Header { tokens, rows, quantized, fold, .. } = &self.header;
            let end = tokens.len();
            (end > 0).then(|| seq.set_budgets(end, end))?;
            let outgrown =
                |(&rows, &most): (&usize, &usize)| rows < end || end > most + seq.plan.step();
            let quantized =
                *quantized || fold.is_some() || rows.iter().zip(&seq.budgets).any(outgrown);
            let outcome = seq
                .set_quantized(seq.plan.quantizes() && quantized)
                .and_then(|()| self.restore(seq, Vec::new()));
            outcome.err().map(|error| format!("could not be restored ({error})"))
        });
        seq.lineage.is_imported = true;
        if obstacle.is_some() || seq.tokens.is_empty() {
            seq.clear()?;
        }
        if let Some(obstacle) = obstacle {
            Notice::CacheUnused { path: self.rest.path, obstacle }.tell(observer);
        }
        seq.notices.tell(observer);
        Ok(())
    }

    /// Fills `seq`, which is empty. The rows of the first tokens are in `blocks`, and are left there.
    pub fn restore(&mut self, seq: &mut Sequence, blocks: Vec<Arc<Entry>>) -> Result<()> {
        let end = self.header.tokens.len();
        if self.rest.left() > 0 || blocks.is_empty() {
            let llama = Snapshot { tokens: end, bytes: self.rest.section()? };
            // Without layers of its own, llama.cpp goes on from any position, and its state only
            // serves to check how it has rotated the rows.
            let is_checked = self.header.fold.is_none() && !llama.bytes.is_empty();
            if seq.plan.stock || seq.is_forgetful() || is_checked {
                seq.runner.restore(&llama, Extent::Whole)?;
            }
        }
        for &tokens in &self.header.checkpoints {
            let forgetful = Some(Snapshot { tokens, bytes: self.rest.section()? });
            seq.checkpoints.push(Checkpoint { tokens, forgetful, held: Vec::new() });
        }
        if !seq.awaits_quantizing() {
            relocate(seq, end.max(seq.planned.end), Site::Device)?;
        }
        let (stored, log) = (blocks.len() * BLOCK_TOKENS, seq.cache.log.clone());
        blocks.into_iter().enumerate().for_each(|(block, entry)| seq.cache.seal(block, entry));
        let places = 0..seq.cache.layers.len();
        let as_saved = places
            .map(|place| self.restore_layer(seq, place, stored))
            .collect::<Result<Vec<_>>>()?;
        if self.header.recall && log.is_some() {
            let mut bookmark = Vec::new();
            for (layer, as_saved) in seq.cache.layers.iter_mut().zip(as_saved) {
                let state = self.rest.section()?;
                if as_saved {
                    bookmark
                        .push(recall::decode(layer, &state).ok_or_else(|| self.rest.damaged())?);
                }
            }
            set_bookmark(seq, bookmark);
        }
        seq.tokens.clone_from(&self.header.tokens);
        seq.turn_start = end;
        seq.retrieved.aim(&seq.model, seq.plan.reach.fold, &seq.tokens);
        if seq.keeps_sketches() && stored > 0 {
            seq.cache.load_sketches(seq.horizon());
        }
        // The other sketches follow from the keys.
        if seq.cache.has_evicted() { seq.flush() } else { Ok(()) }
    }

    /// Returns whether the layer at `place` now holds the rows that were saved.
    fn restore_layer(&mut self, seq: &mut Sequence, place: usize, stored: usize) -> Result<bool> {
        let Self { header, rest } = self;
        let (end, rows, budget) = (header.tokens.len(), header.rows[place], seq.budgets[place]);
        let (has_log, plain, plan) = (seq.cache.log.is_some(), seq.awaits_quantizing(), &seq.plan);
        let layer = &mut seq.cache.layers[place];
        // Quantizing starts a new log, which needs the rows in order. So does a device that recalls.
        let plain = plain || (plan.mode == Mode::Recall && layer.site() != Site::Kernel);
        let heads = layer.index().heads().len();
        let mut lists = || (0..heads).map(|_| rest.words(rows)).collect::<Result<Vec<_>>>();
        let index = RowIndex::from_rows(convert(lists()?, Position), end);
        let mut received =
            header.received.then(&mut lists).transpose()?.map(|l| convert(l, f32::from_bits));
        let mut index = index.ok_or_else(|| rest.damaged())?;
        // A sequence that keeps more than the saved one did gets all rows, and one that keeps
        // much less gets the first and the latest. The next turn recalls what it needs.
        let unfit = has_log && (rows > budget + plan.chunk || !index.holds(PROTECTED));
        let unordered = plain && index.tail() < end;
        let budget = if plain { end } else { budget };
        let replaced = header.complete && ((rows < end && budget >= end) || unfit || unordered);
        if replaced {
            let first = plan.scorer().map_or(0, |scorer| scorer.protected.first).min(end);
            let kept = (0..first).chain((end.saturating_sub(budget) + first).min(end)..end);
            let positions = vec![kept.map(Position::at).collect(); heads];
            index = RowIndex::from_rows(positions, end).ok_or_else(|| rest.damaged())?;
            received = received.map(|_| vec![vec![0.0; index.len()]; heads]);
        }
        layer.reset(index)?;
        layer.received = received;
        layer.set_spilled(stored);

        let format = layer.format().with_types(header.record_types(place));
        for head in 0..heads {
            let mut next = |count: usize| {
                Ok(format.recode(rest.bytes(count * format.record_bytes())?, layer.format()))
            };
            let records = if header.complete { pick_rows(layer, head, next)? } else { next(rows)? };
            layer.write_rows(head, 0, &records);
        }
        layer.set_spilled(end);
        Ok(!replaced)
    }
}

fn set_bookmark(seq: &mut Sequence, held: Vec<Held>) {
    let tokens = held.first().map_or(0, |first| first.index.end());
    let is_whole =
        held.len() == seq.cache.layers.len() && held.iter().all(|one| one.index.end() == tokens);
    if is_whole && tokens > 0 {
        let place = seq.checkpoints.partition_point(|checkpoint| checkpoint.tokens < tokens);
        if seq.checkpoints.get(place).is_none_or(|there| there.tokens != tokens) {
            seq.checkpoints.insert(place, Checkpoint { tokens, ..Checkpoint::default() });
        }
        seq.checkpoints[place].held = held;
    }
}

fn convert<T>(lists: Vec<Vec<u32>>, from_word: fn(u32) -> T) -> Vec<Vec<T>> {
    lists.into_iter().map(|list| list.into_iter().map(from_word).collect()).collect()
}

/// Returns the records of the rows that `head` holds. Those that its log lacks come from `next`, a block at
/// a time, and go into the log.
fn pick_rows(
    layer: &Layer,
    head: usize,
    mut next: impl FnMut(usize) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let (size, end) = (layer.record_bytes(), layer.index().end());
    let mut rows: Vec<(usize, usize)> =
        layer.index().heads()[head].iter().map(|at| at.index()).zip(0..).collect();
    rows.sort_unstable();
    let (mut picked, mut rows) = (vec![0; rows.len() * size], rows.into_iter().peekable());
    let mut block = vec![0; BLOCK_TOKENS * size];
    for first in (0..end).step_by(BLOCK_TOKENS) {
        let is_in_block = |&(at, _): &(usize, usize)| at < first + BLOCK_TOKENS;
        if first >= layer.spilled() {
            block = next(BLOCK_TOKENS.min(end - first))?;
            layer.write_spilled(head, first, &block)?;
        } else if rows.peek().is_some_and(is_in_block) {
            layer.read_tokens(head, first, &mut block)?;
        }
        while let Some((at, row)) = rows.next_if(is_in_block) {
            picked[row * size..][..size].copy_from_slice(&block[(at - first) * size..][..size]);
        }
    }
    Ok(picked)
}
