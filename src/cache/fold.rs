//! Turning keys to the positions at which a [folded](crate::policy::fold) text is seen.
//!
//! The log and the sketches have keys as they were written. A row that is held is turned
//! from that original, so rounding does not add up, and going back gives the same bits.

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use super::{format::Format, recall::rotation::hadamard};
use crate::{
    llama::{rope::Rope, tensor},
    policy::fold::{Fold, PositionMap},
};

thread_local! {
    static KEY: RefCell<Vec<f32>> = RefCell::default();
}

/// One layer's means of turning keys, and the map that its rows are turned for.
#[derive(Clone)]
pub struct Folding {
    pub map: PositionMap,
    rope: Arc<Rope>,
    /// For each size of shift in the map, the sine and the cosine of each pair.
    turns: Arc<BTreeMap<usize, Vec<(f32, f32)>>>,
}

impl Folding {
    pub fn new(fold: Fold, rope: Rope) -> Self {
        Self { map: fold.position_map(0, 0, []), rope: rope.into(), turns: Arc::default() }
    }

    /// The same, for rows that are as they were written.
    pub fn unturned(&self) -> Self {
        self.seeing(self.map.fold.position_map(0, 0, []))
    }

    pub fn seeing(&self, map: PositionMap) -> Self {
        let turn = |shift: usize| {
            let angles = self.rope.angles.iter().map(|angle| angle * shift as f64);
            (shift, angles.map(|angle| (angle.sin() as f32, angle.cos() as f32)).collect())
        };
        let turns = Arc::new(map.shifts().map(isize::unsigned_abs).map(turn).collect());
        Self { map, rope: self.rope.clone(), turns }
    }

    /// Moves a key or a query on by one of the map's shifts, or back by it.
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
        self.turn_record(format, record, self.map.shift(index));
    }

    pub fn turn_record(&self, format: Format, record: &mut [u8], shift: isize) {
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

/// A key that is held, and the position that it is seen at.
pub struct Seen {
    pub token: usize,
    pub position: usize,
    pub key: Vec<f32>,
}
