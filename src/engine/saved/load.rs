//! Loading a saved session.

use std::path::Path;

use super::{ENGINE, Header, container::Reader};
use crate::{
    cache::{
        format::{CacheType, Format},
        index::RowIndex,
        layer::Layer,
        spill::EXTENT,
    },
    engine::Session,
    error::{Error, Result},
    event::{Event, Observer},
    llama::{
        Token,
        context::{Extent, Snapshot},
        model::Model,
    },
    policy::{Position, recall::PROTECTED},
};

/// A file that is whole and of the right model, and has not changed any session yet.
pub struct Saved {
    header: Header,
    rest: Reader,
}

impl Saved {
    pub fn open(path: &Path, model: &Model) -> Result<Self> {
        Self::read(Reader::open(path)?, model)
    }

    pub(super) fn read(mut rest: Reader, model: &Model) -> Result<Self> {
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
        if !header.tokens.iter().all(|&token| model.vocab().contains(token)) {
            return Err(rest.damaged());
        }
        Ok(Self { header, rest })
    }

    pub fn tokens(&self) -> &[Token] {
        &self.header.tokens
    }

    pub fn attachment(&self) -> &serde_json::Value {
        &self.header.attachment
    }
}

impl Session {
    /// Takes on the cache of `saved`. Where that cannot be done the session ends up empty, and
    /// the observer hears why.
    pub(crate) fn restore(&mut self, mut saved: Saved, observer: Observer<'_>) -> Result<()> {
        self.clear()?;
        let obstacle = match self.obstacle(&saved.header) {
            None => self
                .restore_cache(&mut saved)
                .err()
                .map(|error| format!("could not be restored ({error})")),
            Some(obstacle) => Some(obstacle.to_owned()),
        };
        if let Some(obstacle) = obstacle {
            self.clear()?;
            let path = saved.rest.path.display();
            let _ = observer(Event::Notice(&format!(
                "the cache in {path} {obstacle}, so its text will be read again"
            )));
        }
        self.tell(observer);
        Ok(())
    }

    fn obstacle(&self, header: &Header) -> Option<&'static str> {
        let layers = &self.cache.layers;
        let end = header.tokens.len();
        let wanted: usize =
            self.plan.budgets(end, end).into_iter().map(|budget| budget.min(end)).sum();
        let held =
            header.rows.iter().fold(0, |sum: usize, &rows| sum.saturating_add(rows.min(end)));
        // A budget that is a share of the prompt has grown a little with the answer.
        let wants_more = self.keeps_every_row() || held < wanted - wanted / 10;
        let same_choice = header.complete || header.method == self.plan.method.to_string();
        let is_too_coarse = |place: usize| {
            let keys = |types: [CacheType; 2]| types[0];
            let stays_exact =
                self.plan.packs() && keys(self.plan.packed_types[place]) == CacheType::F16;
            stays_exact && keys(header.record_types(place)) != CacheType::F16
        };
        Some(if header.engine != ENGINE {
            "is from another version of llama.cpp"
        } else if header.weights != self.model.fingerprint.weights {
            "is from another quantization of this model"
        } else if header.types != self.plan.types || (header.packed && !self.plan.can_pack()) {
            "has other cache types"
        } else if header.stock != self.plan.stock || header.rows.len() != layers.len() {
            "differs in --stock"
        } else if (0..layers.len()).any(is_too_coarse) {
            "has keys that were rounded more than this model's can bear"
        } else if header.tokens.len() > self.plan.reach.limit {
            "is longer than the context"
        } else if header.long_rope != self.model.uses_long_rope(self.plan.table_cells()) {
            "may be from a -c under which this model rotates its keys differently"
        } else if header.fold != self.plan.reach.fold_of(end) {
            "differs in how its text goes past the model's trained context"
        } else if !same_choice
            || header.received != layers.iter().any(|layer| layer.received.is_some())
        {
            "is from another method"
        } else if !header.complete && (wants_more || header.fold.is_some()) {
            "lacks the rows that were evicted"
        } else {
            return None;
        })
    }

    fn restore_cache(&mut self, saved: &mut Saved) -> Result<()> {
        let Saved { header, rest } = saved;
        let end = header.tokens.len();
        if end == 0 {
            return Ok(());
        }
        let llama = Snapshot { tokens: end, bytes: rest.section()? };
        // Of a folded text, llama.cpp may have no cell left, and needs none unless it has layers.
        if header.fold.is_none() || self.runner.context().is_forgetful() {
            self.runner.restore(&llama, Extent::Whole)?;
        }
        for &tokens in &header.checkpoints {
            self.checkpoints.push(Snapshot { tokens, bytes: rest.section()? });
        }
        self.set_budgets(end, end);
        let outgrown =
            |(&rows, &most): (&usize, &usize)| rows < end || end > most + self.plan.step();
        let packed = header.packed
            || header.fold.is_some()
            || header.rows.iter().zip(&self.budgets).any(outgrown);
        self.set_packed(self.plan.packs() && packed)?;
        self.open_spill()?;
        let (spills, plain) = (self.cache.has_spill(), self.awaits_packing());

        let mut as_saved = Vec::new();
        let (plan, cache) = (&self.plan, &mut self.cache);
        for (place, layer) in cache.layers.iter_mut().enumerate() {
            let (rows, budget) = (header.rows[place], self.budgets[place]);
            let heads = layer.index().heads().len();
            let mut lists = || (0..heads).map(|_| rest.words(rows)).collect::<Result<Vec<_>>>();
            let index = RowIndex::from_rows(convert(lists()?, Position), end);
            let mut received =
                header.received.then(&mut lists).transpose()?.map(|l| convert(l, f32::from_bits));
            let mut index = index.ok_or_else(|| rest.damaged())?;
            // A session that keeps more than the saved one did gets all rows, and one that keeps
            // much less gets the first and the latest. The next turn recalls what it needs.
            let unfit = spills && (rows > budget + plan.chunk || !index.holds(PROTECTED));
            // Packing starts a new spill file, which needs the rows in order.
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
            as_saved.push(!replaced);
            layer.reset(index)?;
            layer.received = received;

            let stored = layer.format().with_types(header.record_types(place));
            for head in 0..heads {
                let records = match header.complete {
                    true => pick_rows((rest, stored), layer, head)?,
                    false => {
                        stored.recode(rest.bytes(rows * stored.record_bytes())?, layer.format())
                    }
                };
                layer.write_rows(head, 0, &records);
            }
            layer.set_spilled(if spills { end } else { 0 });
        }
        for (layer, as_saved) in cache.layers.iter_mut().zip(as_saved) {
            let state = if header.recall && spills { rest.section()? } else { break };
            let words: Vec<u32> =
                state.as_chunks().0.iter().map(|&w| u32::from_le_bytes(w)).collect();
            if as_saved {
                layer.set_recall_state(&words).ok_or_else(|| rest.damaged())?;
            }
        }
        self.tokens.clone_from(&header.tokens);
        self.turn_start = end;
        self.focus_on(&header.tokens);
        // Sketches are not saved, since they follow from the keys.
        if self.cache.has_evicted() { self.back_up() } else { Ok(()) }
    }
}

fn convert<T>(lists: Vec<Vec<u32>>, from_word: fn(u32) -> T) -> Vec<Vec<T>> {
    lists.into_iter().map(|list| list.into_iter().map(from_word).collect()).collect()
}

/// Reads a head's records of all tokens into the spill file, if there is one, an extent at a time.
/// Returns those of the rows that it holds.
fn pick_rows((file, stored): (&mut Reader, Format), layer: &Layer, head: usize) -> Result<Vec<u8>> {
    let (size, end) = (layer.record_bytes(), layer.index().end());
    let mut rows: Vec<(usize, usize)> =
        layer.index().heads()[head].iter().map(|at| at.index()).zip(0..).collect();
    rows.sort_unstable();
    let (mut picked, mut rows) = (vec![0; rows.len() * size], rows.into_iter().peekable());
    for first in (0..end).step_by(EXTENT) {
        let extent = file.bytes(EXTENT.min(end - first) * stored.record_bytes())?;
        let extent = stored.recode(extent, layer.format());
        layer.write_spilled(head, first, &extent)?;
        while let Some((at, row)) = rows.next_if(|&(at, _)| at < first + EXTENT) {
            picked[row * size..][..size].copy_from_slice(&extent[(at - first) * size..][..size]);
        }
    }
    Ok(picked)
}
