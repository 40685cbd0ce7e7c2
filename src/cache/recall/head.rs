//! What recall knows of one KV head: which rows to read, and which give way to them.

use std::ops::Range;

use super::{
    rotation::Rotation,
    sketch::Sketches,
    undo::{Replaced, UndoLog},
};
use crate::{
    cache::{
        fold::Folding,
        format::Format,
        kernel::{
            Kernel,
            ahead::NextPass,
            lookup::Lookup,
            scan::{self, Sketched},
        },
        log::{BLOCK_TOKENS, LayerLog},
    },
    error::Error,
    policy::{
        Position,
        best::Best,
        recall::{ARRIVAL, BLOCK, MOST_PAGES, MOST_ROWS, PAGE_TOKENS, PROTECTED, WANTED},
    },
};

/// Pages of the log, by the estimate for their most wanted row.
pub type Pages = Best<MOST_PAGES>;

/// [`LayerLog::read_ahead`] for `pages` of `head`.
pub fn read_ahead(log: &LayerLog, head: usize, pages: &Pages) {
    for (page, _) in pages.iter() {
        log.read_ahead(head, page * PAGE_TOKENS..(page + 1) * PAGE_TOKENS);
    }
}

/// The most values that [`bits_where`] takes.
const LINE: usize = u64::BITS as usize;

/// A bit for each of `values` that passes `test`. This compiles to a few vector instructions.
fn bits_where(values: &[f32], test: impl Fn(f32) -> bool) -> u64 {
    let bits = |values: &[f32]| {
        let bit = |bits: u32, (at, &value): (usize, &f32)| bits | u32::from(test(value)) << at;
        u64::from(values.iter().enumerate().fold(0, bit))
    };
    match values.as_chunks::<32>() {
        ([low, high], []) => bits(low) | bits(high) << 32,
        _ => values.chunks(32).rev().fold(0, |all, half| all << 32 | bits(half)),
    }
}

/// Where a batch finds the rows of the tokens before it.
#[derive(Clone, Copy, Default)]
pub struct Split {
    /// The first so many are in the log.
    pub spilled: usize,
    /// The others are in the store, from this row on.
    pub first_row: usize,
}

pub struct Head {
    pub sketches: Sketches,
    /// Fixed when the first keys are sketched.
    pub rotation: Option<Rotation>,
    /// The layer's, for the graph that is running.
    pub folding: Option<Folding>,
    /// The same, if that graph streams or recalls.
    pub split: Split,
    /// For each row, how much it has been attended to of late.
    pub scores: Vec<f32>,
    /// For each row of the last [sample](super::draw), how many absent ones it stands for; 0 for others.
    pub stands_for: Vec<f32>,
    /// The token in each row, since [`Self::begin`]. While a graph runs this is ahead of the layer's index.
    pub positions: Vec<Position>,
    /// The rows that the index has yet to hear of.
    changed: Vec<usize>,
    /// The same as a set: a bit for each token of each block of sketches.
    held: Vec<u64>,
    /// There during and after a batch of which some tokens may be taken back.
    pub undo: Option<UndoLog>,
    /// Why rows could not be fetched. The graph runs to its end, and its result is thrown away.
    pub failure: Option<Error>,
}

/// Rows on their way in from the log.
#[derive(Default)]
pub struct Arrivals {
    pub records: Vec<u8>,
    pub positions: Vec<Position>,
    pub scores: Vec<f32>,
}

impl Head {
    pub fn new(dims: [usize; 2]) -> Self {
        Self {
            sketches: Sketches::new(dims),
            rotation: None,
            folding: None,
            split: Split::default(),
            scores: Vec::new(),
            stands_for: Vec::new(),
            positions: Vec::new(),
            changed: Vec::new(),
            held: Vec::new(),
            undo: None,
            failure: None,
        }
    }

    /// The bytes of a block of sketches, with what goes along with it.
    pub fn block_bytes(dims: [usize; 2]) -> usize {
        Sketches::block_bytes(dims) + size_of::<u64>()
    }

    pub fn rotation(&self) -> &Rotation {
        self.rotation.as_ref().expect("a layer recalls once it has sketches")
    }

    pub fn allocated(&self) -> usize {
        self.sketches.allocated() + self.held.capacity() * size_of::<u64>()
    }

    /// Allocates for the sketches of `tokens` tokens, and no more.
    pub fn fit(&mut self, tokens: usize) {
        let blocks = tokens.div_ceil(BLOCK).max(self.sketches.blocks());
        self.sketches.fit(blocks);
        if self.held.capacity() != blocks {
            self.held = Vec::with_capacity(blocks);
        }
    }

    /// Takes on the rows `held`, and after them the `new` tokens of a batch. There will be at most
    /// `capacity` rows before the next eviction.
    pub fn begin(&mut self, held: &[Position], new: Range<usize>, capacity: usize) {
        // Between two graphs that recall, rows are only appended, or else `forget_rows` is called.
        if self.positions.len() != held.len() || self.held.len() != self.sketches.blocks() {
            self.positions.clear();
            self.positions.extend_from_slice(held);
            self.held.clear();
            self.held.resize(self.sketches.blocks(), 0);
            held.iter().for_each(|&position| self.mark(position, true));
        }
        debug_assert_eq!(self.positions, held);
        self.positions.reserve_exact(capacity - held.len());
        self.changed.reserve(MOST_ROWS);
        for position in new.map(Position::at) {
            self.positions.push(position);
            self.mark(position, true);
        }
        self.scores.resize(self.positions.len(), ARRIVAL);
        self.stands_for.resize(self.positions.len(), 0.0);
    }

    /// Notes that `row` now has the token at `position`.
    pub fn hold(&mut self, row: usize, position: Position) {
        self.mark(self.positions[row], false);
        self.mark(position, true);
        self.positions[row] = position;
        self.changed.push(row);
    }

    /// Tells `hear` of each row that has got another token since the last call, and of that token.
    pub fn report(&mut self, mut hear: impl FnMut(usize, Position)) {
        self.changed.drain(..).for_each(|row| hear(row, self.positions[row]));
    }

    /// Call when the layer's rows have moved or gone.
    pub fn forget_rows(&mut self) {
        self.positions.clear();
        self.held.clear();
    }

    fn mark(&mut self, position: Position, held: bool) {
        if let Some(word) = self.held.get_mut(position.index() / BLOCK) {
            let bit = 1 << (position.index() % BLOCK);
            *word = if held { *word | bit } else { *word & !bit };
        }
    }

    /// Whether the token at `index` has a sketch, and no row.
    fn lacks(&self, index: usize) -> bool {
        index < self.sketches.len() && self.held[index / BLOCK] >> (index % BLOCK) & 1 == 0
    }

    /// [`scan::scan`], with each key where it is seen, and down-weighted alike. It is the queries that are turned.
    pub fn scan(
        &self,
        kernel: &Kernel,
        rows: Sketched<'_>,
        lookups: &mut [Lookup],
        bar: f32,
        found: scan::Found<'_>,
    ) {
        let Some(folding) = &self.folding else {
            return scan::scan(kernel, rows, lookups, bar, found);
        };
        let penalty = folding.map.penalty();
        for run in folding.map.runs(rows.blocks.start * BLOCK..rows.blocks.end * BLOCK) {
            for lookup in &mut *lookups {
                lookup.turn(self.rotation(), -run.shift, |query| folding.turn(query, -run.shift));
                lookup.penalty = if run.is_down_weighted { penalty } else { 0.0 };
            }
            let blocks = run.tokens.start / BLOCK..run.tokens.end / BLOCK;
            scan::scan(kernel, Sketched { blocks, ..rows.clone() }, lookups, bar, found);
        }
    }

    /// The pages in part `index` of `count` of the text whose rows `lookups` want most. Each
    /// one's offset is the logarithm of its softmax denominator, and its tail gets the other rows that
    /// are not held.
    pub fn wanted(
        &self,
        kernel: &Kernel,
        lookups: &mut [Lookup],
        index: usize,
        count: usize,
        next: NextPass,
    ) -> Pages {
        let (blocks, bar, mut pages) = (self.sketches.blocks(), WANTED.log2(), Pages::default());
        let blocks = blocks * index / count..blocks * (index + 1) / count;
        let absent = Sketched { sketches: &self.sketches, blocks, except: &self.held, next };
        self.scan(kernel, absent, lookups, bar, &mut |block, estimates| {
            let bar = pages.bar().unwrap_or(bar);
            let mut rows = bits_where(estimates, |estimate| estimate > bar);
            while rows != 0 {
                let row = rows.trailing_zeros() as usize;
                rows &= rows - 1;
                pages.raise((block * BLOCK + row) / PAGE_TOKENS, estimates[row]);
            }
        });
        pages
    }

    /// Reads the rows of `pages` that are not held. They start with the score of a new row.
    pub fn fetch(
        &mut self,
        format: Format,
        log: &LayerLog,
        head: usize,
        pages: &Pages,
        into: &mut Arrivals,
    ) {
        let (size, Arrivals { records, positions, scores }) = (format.record_bytes(), into);
        records.clear();
        records.reserve(MOST_ROWS * size);
        positions.clear();
        positions.reserve(MOST_ROWS);
        for first in pages.iter().map(|(page, _)| page * PAGE_TOKENS) {
            let start = positions.len();
            records.resize((start + PAGE_TOKENS) * size, 0);
            if let Err(error) = log.read(head, first, &mut records[start * size..]) {
                self.failure = Some(error);
                break;
            }
            for row in (0..PAGE_TOKENS).filter(|row| self.lacks(first + row)) {
                let from = (start + row) * size;
                if let Some(folding) = &self.folding {
                    folding.place(format, &mut records[from..][..size], first + row);
                }
                records.copy_within(from..from + size, positions.len() * size);
                positions.push(Position::at(first + row));
            }
        }
        records.truncate(positions.len() * size);
        scores.clear();
        scores.resize(MOST_ROWS, ARRIVAL);
        scores.truncate(positions.len());
        log.whole.count_fetched(positions.len());
    }

    /// Lets `arrivals` take the rows that score less than their own, in a text of `end` tokens.
    /// `put` is to copy an arrival into a row.
    pub fn admit(&mut self, arrivals: &Arrivals, end: usize, mut put: impl FnMut(usize, usize)) {
        let (mut best, mut idle) =
            (Best::<MOST_ROWS>::default(), Best::<MOST_ROWS>::at_most(arrivals.scores.len()));
        arrivals.scores.iter().enumerate().for_each(|(arrival, &used)| best.offer(arrival, used));
        let Some((_, most)) = best.iter().next() else { return };
        // Only what has a sketch, and is in the log, can be found again.
        let safe = self.sketches.len().min(self.split.spilled);
        let movable = PROTECTED.first..safe.min(end.saturating_sub(PROTECTED.last));
        let mut bar = most;
        for (line, scores) in self.scores.chunks(LINE).enumerate() {
            let mut rows = bits_where(scores, |used| used < bar);
            while rows != 0 {
                let row = line * LINE + rows.trailing_zeros() as usize;
                rows &= rows - 1;
                if movable.contains(&self.positions[row].index()) {
                    idle.offer(row, -self.scores[row]);
                    bar = idle.bar().map_or(most, |score| -score);
                }
            }
        }
        for ((arrival, used), (row, _)) in best.iter().zip(idle.iter()) {
            if self.scores[row] < used {
                put(arrival, row);
                let stands_for = std::mem::take(&mut self.stands_for[row]);
                if let Some(undo) = &mut self.undo {
                    undo.replaced.push(Replaced { row, position: self.positions[row], stands_for });
                }
                self.hold(row, arrivals.positions[arrival]);
                self.scores[row] = used;
            }
        }
    }

    /// Call before the batch's `token` changes anything. A layer that shares the rows comes second.
    pub fn mark_token(&mut self, token: usize) {
        if let Some(undo) = self.undo.as_mut().filter(|own| own.marks.len() + 1 == token) {
            undo.marks.push(undo.replaced.len());
            undo.scores.extend_from_slice(&self.scores);
        }
    }

    /// The bytes that a block of the log has for it, after the rows: the rotation, and the sketches.
    pub fn stored_bytes(dims: [usize; 2]) -> usize {
        2 * dims[0] * size_of::<f32>() + BLOCK_TOKENS / BLOCK * Sketches::block_bytes(dims)
    }

    /// Those of `block`, if it has been sketched.
    pub fn stored(&self, block: usize) -> Option<Vec<u8>> {
        let sketches = self.sketches.of_tokens(block * BLOCK_TOKENS..(block + 1) * BLOCK_TOKENS)?;
        let [balance, units] = [self.rotation().balance(), self.rotation().units()];
        Some([bytemuck::cast_slice(balance), bytemuck::cast_slice(units), sketches].concat())
    }

    /// Appends the sketches in what was [stored](Self::stored), unless they have another rotation.
    pub fn load(&mut self, stored: &[u8]) -> bool {
        let sketches = BLOCK_TOKENS / BLOCK * Sketches::block_bytes(self.sketches.dims);
        let (rotation, sketches) = stored.split_at(stored.len() - sketches);
        let mut balance: Vec<f32> = bytemuck::pod_collect_to_vec(rotation);
        let units = balance.split_off(balance.len() / 2);
        let own = self.rotation.get_or_insert_with(|| Rotation::new(balance.clone()));
        if self.sketches.len() == 0 {
            own.units.clone_from(&units);
        }
        let fits = own.balance() == balance && own.units == units;
        if fits {
            self.sketches.extend(sketches);
        }
        fits
    }
}
