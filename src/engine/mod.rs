//! One sequence of tokens on one model: reading a prompt, evicting, recalling and generating.

mod attended;
pub mod detokenize;
mod draft;
pub mod evict;
pub mod fit;
pub mod footprint;
mod generate;
mod guesser;
mod hidden;
pub mod lasting;
pub mod pictures;
pub mod plan;
pub mod prefill;
mod quantize;
pub mod reach;
mod relocate;
mod retrieved;
mod rewind;
mod runner;
pub mod saved;
pub mod sequence;
mod session;
mod settings;
mod step;
pub mod usage;

pub use self::{
    generate::{Completion, FinishReason, Generation, Next, Timings},
    hidden::Logits,
    prefill::{PrefillState, Reading},
    session::Session,
    settings::{Drafting, Prefill, Settings},
    usage::CacheUsage,
};
