//! What to keep: budgets, their allocation to layers, scores and selection.
//!
//! Everything here is a pure function on slices. Nothing knows of llama.cpp.

pub mod allocation;
pub mod best;
pub mod budget;
pub mod draft;
pub mod fold;
pub mod method;
pub mod recall;
pub mod retrieval;
pub mod sampling;
pub mod scorers;
pub mod select;
pub mod sparse;

/// A token's place in the text. A *row*, its place in a store, changes with eviction; this never does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u32);

impl Position {
    /// The position of the token at `index` in the text.
    pub fn at(index: usize) -> Self {
        Self(index as u32)
    }

    /// The number of tokens before this one.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The same cases on every run, and few enough to be quick.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}
