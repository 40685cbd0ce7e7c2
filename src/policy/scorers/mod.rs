//! One file for each way to score rows. A scorer only scores: the engine gathers the [`Signal`]
//! that it asks for, and [`select`](super::select) chooses.

pub mod h2o;
pub mod keydiff;
pub mod snapkv;
pub mod spans;
pub mod streamingllm;
pub mod tova;

use super::select::{Protected, Scored};

/// How the attention weights that a row gets, from several queries of several heads, become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduce {
    Max,
    /// The sum over queries of the mean over the KV head's group.
    Sum,
}

/// What a scorer needs to know of each row of each KV head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// Its position alone.
    None,
    /// The causal attention that it gets from the latest `queries` tokens.
    Attention { queries: usize, reduce: Reduce },
    /// The attention that it has had from every token, as a [`Reduce::Sum`].
    Received,
    /// The cosine between its key and the mean of its head's normalised keys.
    KeyCosine,
    /// Its score, which [recall](super::recall) keeps track of.
    Recent,
}

/// A way to score rows.
pub struct Scorer {
    pub signal: Signal,
    pub protected: Protected,
    /// None if the signal is the score.
    pub score: Option<Score>,
}

/// A method that does not protect the attention sinks finds them by their scores, given so many rows to
/// spare. Without the sinks, a model writes gibberish.
const SPARE: usize = 8;

impl Scorer {
    /// The fewest rows that a layer gets.
    pub fn least_rows(&self) -> usize {
        self.protected.rows() + if self.protected.first == 0 { SPARE } else { 0 }
    }
}

/// Turns the signal into scores, in place: `[kv head][row]`, in the order of the text, which has this
/// many tokens.
pub type Score = fn(&mut [Vec<Scored>], usize);

/// Scores for the positions 0, 1, 2 and so on.
#[cfg(test)]
pub fn scored(scores: &[f32]) -> Vec<Scored> {
    let at = |(index, &score)| Scored { position: super::Position::at(index), score };
    scores.iter().enumerate().map(at).collect()
}
