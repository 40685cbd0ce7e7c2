//! Turning keys to the positions at which a [folded](crate::policy::fold) text is seen.
//!
//! The spill file and the sketches have keys as they were written. A row that is held is turned
//! from that original, so rounding does not add up, and going back gives the same bits.

use std::{
    cell::{LazyCell, RefCell},
    collections::BTreeMap,
    sync::Arc,
};

use super::{
    Cache,
    arrangement::{Arrangement, Change},
    format::Format,
    index,
    layer::Layer,
    recall::rotation::hadamard,
    spill::{EXTENT, PAGE},
    store::Edits,
};
use crate::{
    error::Result,
    llama::{rope::Rope, tensor},
    policy::{
        Position,
        fold::{Fold, View},
        recall::BLOCK,
    },
};

thread_local! {
    static KEY: RefCell<Vec<f32>> = RefCell::default();
}

/// One layer's means of turning keys, and the view that its rows are turned for.
#[derive(Clone)]
pub struct Folding {
    pub view: View,
    rope: Arc<Rope>,
    /// For each size of shift in the view, the sine and the cosine of each pair.
    turns: Arc<BTreeMap<usize, Vec<(f32, f32)>>>,
}

impl Folding {
    pub fn new(fold: Fold, rope: Rope) -> Self {
        Self { view: fold.view(0, 0, []), rope: rope.into(), turns: Arc::default() }
    }

    /// The same, for rows that are as they were written.
    pub fn unturned(&self) -> Self {
        self.seeing(self.view.fold.view(0, 0, []))
    }

    fn seeing(&self, view: View) -> Self {
        let turn = |shift: usize| {
            let angles = self.rope.angles.iter().map(|angle| angle * shift as f64);
            (shift, angles.map(|angle| (angle.sin() as f32, angle.cos() as f32)).collect())
        };
        let turns = Arc::new(view.shifts().map(isize::unsigned_abs).map(turn).collect());
        Self { view, rope: self.rope.clone(), turns }
    }

    /// Moves a key or a query on by one of the view's shifts, or back by it.
    pub fn turn(&self, vector: &mut [f32], shift: isize) {
        if shift == 0 || self.rope.angles.is_empty() {
            return;
        }
        self.mix(vector);
        let (sign, turns) = (shift.signum() as f32, &self.turns[&shift.unsigned_abs()]);
        let turned = |[a, b]: [f32; 2], &(sin, cos): &(f32, f32)| {
            [a * cos - b * (sign * sin), a * (sign * sin) + b * cos]
        };
        let pairs = &mut vector[self.rope.offset..][..2 * turns.len()];
        if self.rope.is_interleaved {
            for (pair, turn) in pairs.as_chunks_mut().0.iter_mut().zip(turns) {
                *pair = turned(*pair, turn);
            }
        } else {
            let (low, high) = pairs.split_at_mut(turns.len());
            for ((a, b), turn) in low.iter_mut().zip(high).zip(turns) {
                [*a, *b] = turned([*a, *b], turn);
            }
        }
        self.mix(vector);
    }

    /// llama.cpp's Hadamard transform, which is its own inverse.
    fn mix(&self, vector: &mut [f32]) {
        if let size @ 1.. = self.rope.hadamard {
            vector.chunks_exact_mut(size).for_each(hadamard);
            let unit = (size as f32).sqrt().recip();
            vector.iter_mut().for_each(|value| *value *= unit);
        }
    }

    /// Turns the key of `record`, as the token at `index` wrote it, to where it is seen.
    pub fn place(&self, format: Format, record: &mut [u8], index: usize) {
        self.turn_record(format, record, self.view.shift(index));
    }

    fn turn_record(&self, format: Format, record: &mut [u8], shift: isize) {
        if shift == 0 || self.rope.angles.is_empty() {
            return;
        }
        let (kind, bytes) = (format.0[0].cache_type.kind(), &mut record[..format.0[0].bytes()]);
        KEY.with_borrow_mut(|key| {
            key.resize(format.0[0].dims, 0.0);
            tensor::dequantize(kind, bytes, key);
            self.turn(key, shift);
            tensor::quantize(kind, key, bytes);
        });
    }
}

impl Layer {
    /// Turns the rows for `view`. After a failure they are as they were.
    pub fn refold(&mut self, view: &View) -> Result<()> {
        let Some(old) = self.folding.as_ref().filter(|old| old.view != *view) else {
            return Ok(());
        };
        let new = old.seeing(view.clone());
        let (format, size, mut records) = (self.format(), self.record_bytes(), Vec::new());
        let mut edits = Edits::with_room_for(self.len() * self.index.heads().len(), format);
        // But for the attention sinks, a block is seen as a whole.
        let shifts_of = |token: usize| [old.view.shift(token), view.shift(token)];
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
                let is_at_hand = from == 0 && self.device.is_none();
                if from != to && !is_at_hand && token < self.spilled() {
                    spilled.push((token, row));
                } else if from != to {
                    // It is as it was written, or has yet to be spilled.
                    records.clear();
                    records.extend_from_slice(&held[row * size..][..size]);
                    old.turn_record(format, &mut records, -from);
                    place(row, &mut records);
                }
            }
            let is_close = |(a, _): &(usize, _), (b, _): &(usize, _)| {
                (b - a) * size <= PAGE && a / EXTENT == b / EXTENT
            };
            for run in spilled.chunk_by(is_close) {
                let first = run[0].0;
                records.resize((run[run.len() - 1].0 + 1 - first) * size, 0);
                self.read_tokens(head, first, &mut records)?;
                for &(token, row) in run {
                    place(row, &mut records[(token - first) * size..][..size]);
                }
            }
        }
        self.edit(&edits)?;
        self.folding = Some(new);
        // Its queries saw the rows as they were.
        self.window.iter_mut().for_each(|window| window.len = 0);
        Ok(())
    }

    /// Evicts the tokens that are faint in `view`, since attention gives every held row its full
    /// weight. The latest of the others take their rows.
    pub fn drop_faint(&mut self, view: &View) -> Result<()> {
        let end = self.index.end();
        // A block is faint or not as a whole.
        let faint: Vec<bool> = (0..end).step_by(BLOCK).map(|first| view.is_faint(first)).collect();
        let is_faint = |at: &Position| faint[at.index() / BLOCK];
        if self.recall.is_none() || !self.index.heads().iter().flatten().any(is_faint) {
            return Ok(());
        }
        let change = |held: &Vec<Position>| {
            let gone: Vec<usize> = (0..held.len()).filter(|&row| is_faint(&held[row])).collect();
            let mut is_held = vec![false; end];
            held.iter().for_each(|at| is_held[at.index()] = true);
            let blocks = (0..faint.len()).rev().filter(|&block| !faint[block]);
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

/// A key that is held, and the position that it is seen at.
pub struct Seen {
    pub token: usize,
    pub position: usize,
    pub key: Vec<f32>,
}

impl Layer {
    /// Those of the last KV head.
    pub fn seen_keys(&self) -> Vec<Seen> {
        let (format, head) = (self.format(), self.index.heads().len() - 1);
        let seen = |(at, record): (&Position, &[u8])| {
            let (token, mut key) = (at.index(), vec![0.0; format.0[0].dims]);
            format.decode(record, 0, &mut key);
            let position = self.folding.as_ref().map_or(token, |Folding { view, .. }| {
                view.fold.written_at(token).saturating_add_signed(view.shift(token))
            });
            Seen { token, position, key }
        };
        let records = self.records(head);
        self.index.heads()[head].iter().zip(records.chunks(self.record_bytes())).map(seen).collect()
    }
}

impl Cache {
    /// Whether the rows are turned for `view`.
    pub fn sees(&self, view: &View) -> bool {
        self.layers.iter().flat_map(|layer| &layer.folding).all(|folding| folding.view == *view)
    }
}
