//! Measuring quality, speed and memory beside stock llama.cpp and the published methods.

#![allow(missing_docs)]

pub mod bench;
mod contender;
mod facts;
mod haystack;
pub mod kl;
pub mod layers;
pub mod longbench;
pub mod needle;
pub mod perplexity;
pub mod shared;
pub mod summary;
pub mod tasks;

pub use contender::Contender;
