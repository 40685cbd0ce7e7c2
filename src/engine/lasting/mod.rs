//! The lasting cache: storing a sequence's blocks and checkpoints, and starting from another's.
//!
//! Nothing here is needed for a right answer. What cannot be stored, or fails to open, is read again.

mod adopt;
mod names;
mod store;

pub use self::{
    adopt::{LEAST_GAIN, adopt, open_blocks, resume},
    store::{embeddings, park, stops, store_blocks, store_checkpoint, store_question},
};
