//! Changing which tokens a layer holds, and where they are seen: moving the rows that stay, and
//! recalling the others.

use std::cell::LazyCell;

use super::{
    arrangement::{Arrangement, Change, Origin},
    fold::Folding,
    held::{Contents, Held},
    index::{self, RowIndex},
    jobs,
    layer::Layer,
    rows::{self, Edits},
};
use crate::{
    error::Result,
    policy::{Position, fold::PositionMap, recall::BLOCK},
};

impl Layer {
    /// Holds `wanted` of the text's first `end` tokens from now on: as many positions for each
    /// head, in the order of the text. Those that are not held are recalled from the log.
    /// If that fails, the layer is as it was.
    pub fn keep(&mut self, wanted: &[Vec<Position>], end: usize) -> Result<()> {
        let heads = self.index.heads().iter().zip(wanted);
        let changes: Vec<_> = heads.map(|(held, wanted)| Change::between(held, wanted)).collect();
        self.rearrange(&Arrangement::after(&self.index, &changes, end))
    }

    pub(super) fn rearrange(&mut self, arrangement: &Arrangement) -> Result<()> {
        self.reserve(arrangement.len, 0)?;
        self.edit(&self.edits_for(arrangement)?)?;
        self.adopt(arrangement);
        Ok(())
    }

    pub(super) fn edit(&mut self, edits: &Edits) -> Result<()> {
        if edits.is_empty() {
            return Ok(());
        } else if self.is_on_kernel() {
            self.store.edit_on_host(edits);
            return Ok(());
        }
        jobs::run(
            [(&*self, ())],
            |job, layer, ()| rows::edit(job, layer.store.stored(), edits),
            |(), (), _| {},
        )
    }

    /// What puts the rows where `arrangement` has them. It reads those that come from the log.
    pub(super) fn edits_for(&self, arrangement: &Arrangement) -> Result<Edits> {
        let mut edits = Edits::default();
        for (head, moves) in arrangement.moves.iter().enumerate() {
            let mut recalled = Vec::new();
            for &(row, origin) in moves {
                match origin {
                    Origin::Row(from) => {
                        edits.from.push(self.store.number(head, from));
                        edits.to.push(self.store.number(head, row));
                    }
                    Origin::Log(at) => recalled.push((at.index(), self.store.number(head, row))),
                }
            }
            recalled.sort_unstable();
            self.gather(head, &recalled, |token, row, record| {
                self.folding.iter().for_each(|folding| folding.place(self.format(), record, token));
                edits.overwrite(row, self.format(), record);
            })?;
        }
        Ok(edits)
    }

    /// Gives `take` each of these pairs of a spilled token and a row, with that token's record.
    fn gather<Row: Copy>(
        &self,
        head: usize,
        pairs: &[(usize, Row)],
        mut take: impl FnMut(usize, Row, &mut [u8]),
    ) -> Result<()> {
        let take = |&(token, row): &_, record: &mut [u8]| take(token, row, record);
        self.log().map_or(Ok(()), |log| log.gather(head, pairs, |&(token, _)| token, take))
    }

    /// Takes on an arrangement that the rows are in already.
    pub(super) fn adopt(&mut self, arrangement: &Arrangement) {
        for (head, sums) in self.received.iter_mut().flatten().enumerate() {
            arrangement.apply(head, sums, |_| 0.0);
        }
        self.move_scores(arrangement);
        let gone = self.index.end() - arrangement.end;
        arrangement.apply_to(&mut self.index);
        self.index.reserve(self.store.capacity());
        self.forget_from(gone, arrangement.end);
    }

    pub fn held(&self) -> Held {
        let copy = self.recall.is_none().then(|| Contents {
            records: (0..self.kernel.shape.kv_heads).map(|head| self.records(head)).collect(),
            queries: self.window.as_ref().map(|window| (window.tensor().to_vec(), window.len)),
            received: self.received.clone(),
        });
        Held {
            index: self.index.clone(),
            scores: self.scores(),
            stands_for: self.stands_for(),
            copy,
        }
    }

    /// Holds what it did then, in the same order.
    pub fn return_to(&mut self, held: &Held) -> Result<()> {
        let Some(Contents { records, queries, received }) = &held.copy else {
            self.spill_rows()?;
            self.rearrange(&Arrangement::exactly(&self.index, &held.index))?;
            self.set_scores(&held.scores, &held.stands_for);
            return Ok(());
        };
        self.reset(held.index.clone())?;
        records.iter().enumerate().for_each(|(head, records)| self.write_rows(head, 0, records));
        if let (Some(window), Some((queries, len))) = (&mut self.window, queries) {
            window.tensor().write(0, queries);
            window.len = *len;
        }
        self.received.clone_from(received);
        Ok(())
    }

    /// Holds every token from now on, in order and as it was written. The layer must be complete.
    pub(super) fn hold_all(&mut self) -> Result<()> {
        let (end, heads) = (self.index.end(), self.kernel.shape.kv_heads);
        self.spill_rows()?;
        self.reserve(end, 0)?;
        let mut records = vec![0; end * self.record_bytes()];
        for head in 0..heads {
            self.read_tokens(head, 0, &mut records)?;
            self.write_rows(head, 0, &records);
        }
        self.index = RowIndex::new(heads);
        self.index.append(end);
        self.folding = self.folding.as_ref().map(Folding::unturned);
        self.forget_from(usize::MAX, end);
        Ok(())
    }

    /// Turns the rows for `map`. After a failure they are as they were.
    pub fn refold(&mut self, map: &PositionMap) -> Result<()> {
        let Some(old) = self.folding.as_ref().filter(|old| old.map != *map) else {
            return Ok(());
        };
        let new = old.seeing(map.clone());
        let (format, size, mut records) = (self.format(), self.record_bytes(), Vec::new());
        let mut edits = Edits::with_room_for(self.len() * self.index.heads().len(), format);
        // But for the attention sinks, a block is seen as a whole.
        let shifts_of = |token: usize| [old.map.shift(token), map.shift(token)];
        let lasts = (0..self.index.end()).step_by(BLOCK).map(|first| first + BLOCK - 1);
        let blocks: Vec<_> = lasts.map(shifts_of).collect();
        let shifts = |token| if token < BLOCK { shifts_of(token) } else { blocks[token / BLOCK] };
        for (head, positions) in self.index.heads().iter().enumerate() {
            let (held, mut spilled) = (LazyCell::new(|| self.records(head)), Vec::new());
            let mut place = |row: usize, record: &mut [u8]| {
                new.turn_record(format, record, shifts(positions[row].index())[1]);
                edits.overwrite(self.store.number(head, row), format, record);
            };
            for row in index::in_order(positions) {
                let token = positions[row].index();
                let [from, to] = shifts(token);
                if from != to && from != 0 && token < self.spilled() {
                    spilled.push((token, row));
                } else if from != to {
                    // It is as it was written, or has yet to be spilled.
                    records.clear();
                    records.extend_from_slice(&held[row * size..][..size]);
                    old.turn_record(format, &mut records, -from);
                    place(row, &mut records);
                }
            }
            self.gather(head, &spilled, |_, row, record| place(row, record))?;
        }
        self.edit(&edits)?;
        self.folding = Some(new);
        // Its queries saw the rows as they were.
        self.window.iter_mut().for_each(|window| window.len = 0);
        Ok(())
    }

    /// Evicts the tokens that are down-weighted in `map`, since attention gives every held row its full
    /// weight. The latest of the others take their rows.
    pub fn drop_down_weighted(&mut self, map: &PositionMap) -> Result<()> {
        let end = self.index.end();
        // A block is down-weighted or not as a whole.
        let down_weighted: Vec<bool> =
            (0..end).step_by(BLOCK).map(|first| map.is_down_weighted(first)).collect();
        let is_down_weighted = |at: &Position| down_weighted[at.index() / BLOCK];
        if self.recall.is_none() || !self.index.heads().iter().flatten().any(is_down_weighted) {
            return Ok(());
        }
        let change = |held: &Vec<Position>| {
            let gone: Vec<usize> =
                (0..held.len()).filter(|&row| is_down_weighted(&held[row])).collect();
            let mut is_held = vec![false; end];
            held.iter().for_each(|at| is_held[at.index()] = true);
            let blocks = (0..down_weighted.len()).rev().filter(|&block| !down_weighted[block]);
            let latest =
                blocks.flat_map(|block| (block * BLOCK..end.min((block + 1) * BLOCK)).rev());
            let absent = latest.filter(|&token| !is_held[token]).map(Position::at);
            let mut fetched: Vec<Position> = absent.take(gone.len()).collect();
            fetched.reverse();
            Change { gone, fetched }
        };
        let changes: Vec<Change> = self.index.heads().iter().map(change).collect();
        self.rearrange(&Arrangement::after(&self.index, &changes, end))
    }
}
