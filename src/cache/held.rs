//! What a layer held at one point of the text, to come back to.
//!
//! Which rows are held depends on all that was asked before. Coming back undoes that, so that the
//! same prompt gets the same answer again.

use super::index::RowIndex;

pub struct Held {
    pub index: RowIndex,
    /// Both are `[kv head][row]`.
    pub scores: Vec<Vec<f32>>,
    pub stands_for: Vec<Vec<f32>>,
    /// There if the layer has no log to fetch its rows from.
    pub copy: Option<Contents>,
}

pub struct Contents {
    /// `[kv head]`.
    pub records: Vec<Vec<u8>>,
    /// The window's data, and how many tokens it has.
    pub queries: Option<(Vec<f32>, usize)>,
    pub received: Option<Vec<Vec<f32>>>,
}
