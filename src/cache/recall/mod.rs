//! Recall: at each token, reading back from the log the rows that the token looks for.
//!
//! Every key leaves a [`sketch`] in memory. A token's queries scan the sketches, and the rows that
//! would get much attention are fetched before the layer attends. They take the places of the rows
//! that score least. [`crate::policy::recall`] has the rules.

mod draw;
pub mod head;
pub mod kernel;
pub mod rotation;
pub mod sketch;
pub mod streamed;
#[cfg(test)]
pub mod tests;
pub mod undo;
mod upkeep;

use std::sync::{Arc, RwLock, RwLockWriteGuard};

use self::head::Head;
use super::{locks::write, log::LayerLog};
use crate::{llama::layers::Shape, policy::recall::BLOCK};

/// What new sketches are made for.
#[derive(Clone, Copy)]
pub struct SketchFit {
    /// The tokens that they get room for.
    pub horizon: usize,
    /// The first ones are fitted to the queries of at most so many of the latest tokens.
    pub queries: usize,
}

/// What a layer needs to recall. A graph's nodes have clones, which share the heads.
#[derive(Clone)]
pub struct Recall {
    pub log: LayerLog,
    heads: Arc<[RwLock<Head>]>,
}

impl Recall {
    pub fn new(log: LayerLog, shape: Shape) -> Self {
        let head = |_| RwLock::new(Head::new(shape.dims));
        Self { log, heads: (0..shape.kv_heads).map(head).collect() }
    }

    pub fn heads(&self) -> impl Iterator<Item = RwLockWriteGuard<'_, Head>> {
        self.heads.iter().map(write)
    }
}

/// The bytes that a layer's sketches of `tokens` tokens take.
pub fn sketch_bytes(shape: Shape, tokens: usize) -> usize {
    tokens.div_ceil(BLOCK) * Head::block_bytes(shape.dims) * shape.kv_heads
}
