//! Taking back the last tokens of a batch, with all that they fetched and all that they used.

use crate::policy::Position;

/// What the tokens of a batch have changed in one KV head.
#[derive(Default)]
pub struct UndoLog {
    /// As things were before each token but the first: how many rows had given way, and the scores as
    /// `[token][row]`.
    pub marks: Vec<usize>,
    pub scores: Vec<f32>,
    /// The rows that gave way, in order, and their records.
    pub replaced: Vec<Replaced>,
    pub records: Vec<u8>,
}

/// What a row was before it gave way.
#[derive(Clone, Copy)]
pub struct Replaced {
    pub row: usize,
    pub position: Position,
    pub stands_for: f32,
}

impl UndoLog {
    pub fn with_room_for(scores: usize) -> Self {
        Self { scores: Vec::with_capacity(scores), ..Self::default() }
    }
}
