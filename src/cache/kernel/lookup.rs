//! A query, made ready for the [sketches](super::estimate).
//!
//! It becomes a table for each 4 dimensions, of its dot product with all 16 patterns of signs.

use super::{
    Kernel,
    simd::{Floats, Table},
};
use crate::cache::recall::rotation::Rotation;

/// The largest entry of a table. Those of [`COLUMNS`] columns of signs then add up within a byte.
const TOP: f32 = 31.0;
pub const COLUMNS: usize = 4;

#[derive(Default)]
pub struct Lookup {
    /// Scaled, so that logits come out in bits.
    given: Vec<f32>,
    pub(super) tables: Tables,
    /// Those of an earlier turn. A scan comes back to it after each passage that is retrieved.
    spare: Tables,
    /// Both are taken from each of its logits.
    pub offset: f32,
    pub penalty: f32,
    /// The sum of the weights that scans found to be below their bar, to within 4%.
    pub tail: f32,
    /// The sum of their blocks' mean values, by those weights.
    pub tail_values: Floats,
    /// The scan's own: the logits of a few blocks.
    pub(super) scratch: Floats,
}

#[derive(Default)]
pub(super) struct Tables {
    /// The number of the turn that they are for, if any.
    turn: Option<isize>,
    /// For the means, in their units.
    pub query: Floats,
    rotated: Vec<f32>,
    /// For each column of signs: for its low 4 bits, and for its high ones.
    pub entries: Vec<[Table; 2]>,
    /// A sum of entries stands for `sum * step + least`.
    pub step: f32,
    pub least: f32,
}

impl Lookup {
    /// Becomes the lookup for `query`, with no offset and no tail. Only the first call allocates.
    pub fn set(&mut self, kernel: &Kernel, rotation: &Rotation, query: &[f32]) {
        let scale = kernel.query_scale();
        self.given.clear();
        self.given.extend(query.iter().map(|value| value * scale));
        (self.offset, self.penalty, self.tail, self.spare.turn) = (0.0, 0.0, 0.0, None);
        self.tail_values.take(kernel.shape.dims[1]).fill(0.0);
        self.tables.fill(&self.given, rotation, 0, |_| {});
    }

    /// Looks for what `turn` makes of the query that was set. Turns of the same `number` are alike.
    pub fn turn(&mut self, rotation: &Rotation, number: isize, turn: impl FnOnce(&mut [f32])) {
        if self.tables.turn != Some(number) {
            std::mem::swap(&mut self.tables, &mut self.spare);
        }
        if self.tables.turn != Some(number) {
            self.tables.fill(&self.given, rotation, number, turn);
        }
    }
}

impl Tables {
    fn fill(
        &mut self,
        given: &[f32],
        rotation: &Rotation,
        number: isize,
        turn: impl FnOnce(&mut [f32]),
    ) {
        let query = self.query.take(given.len());
        query.copy_from_slice(given);
        turn(query);
        self.rotated.clear();
        self.rotated.extend_from_slice(query);
        rotation.apply_to_query(&mut self.rotated);
        query.iter_mut().zip(rotation.units()).for_each(|(value, unit)| *value *= unit);
        self.rotated.resize(query.len().next_multiple_of(8), 0.0);

        let (fours, mut largest, mut total) = (self.rotated.as_chunks::<4>().0, 1e-20, 0.0);
        for [a, b, c, d] in fours.iter().map(|four| four.map(f32::abs)) {
            let size = a + b + c + d;
            (largest, total) = (if size > largest { size } else { largest }, total + size);
        }
        (self.turn, self.step, self.least) = (Some(number), largest * 2.0 / TOP, -total);
        self.entries.resize(fours.len() / 2, Default::default());
        let unit = 2.0 / self.step;
        for (entries, four) in self.entries.as_flattened_mut().iter_mut().zip(fours) {
            *entries = Table([table(four.map(|value| value * unit)); 4]);
        }
    }
}

/// Inlined, it would be vectorized across tables, which is far slower.
#[inline(never)]
fn table(four: [f32; 4]) -> [u8; 16] {
    let mut entries = [0.0_f32; 16];
    for (bit, value) in four.into_iter().enumerate() {
        for (pattern, entry) in entries.iter_mut().enumerate() {
            let term = if pattern >> bit & 1 == 1 { 1.0 } else { -1.0 } * value;
            *entry += if term > 0.0 { term } else { 0.0 };
        }
    }
    // Adding 2^23 leaves the nearest integer in the lowest bits.
    entries.map(|entry| (entry + 8_388_608.0).to_bits() as u8 & 31)
}
