//! Getting the cache ready for one graph, and counting its tokens in afterwards.

use super::Cache;
use crate::error::{Error, Result};

/// Flash attention's fast paths want the rows in multiples of this.
pub const ROW_PADDING: usize = 256;

/// What tokens see of the rows that are not held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sight {
    /// None.
    #[default]
    Held,
    /// All, as they are [streamed](super::recall::streamed) from the spill file. Only the kernel can.
    Streamed,
    /// Those that they look for.
    Recalled,
}

/// The tokens that are being run.
#[derive(Default)]
pub struct Batch {
    /// 0 outside [`Cache::begin`] and [`Cache::end`], when graphs are only built to be measured.
    pub tokens: usize,
    pub sight: Sight,
    /// Whether the heads have noted what recall changes, so that it can be taken back.
    pub has_journals: bool,
    /// Whether llama.cpp built a graph for other tokens than these.
    mismatch: bool,
    /// All that a graph for this batch would have built in, and what the last graph has.
    needs: Vec<usize>,
    built: Vec<usize>,
}

impl Batch {
    pub fn fits_last_graph(&self) -> bool {
        self.tokens > 0 && self.needs == self.built
    }

    pub fn invalidate(&mut self) {
        self.built.clear();
    }

    /// Notes that a graph is being built for other tokens than these.
    pub fn refuse_graph(&mut self) {
        self.mismatch = true;
        self.invalidate();
    }

    pub fn note_graph(&mut self) {
        self.built.clone_from(&self.needs);
    }
}

impl Cache {
    /// Call before llama.cpp runs `tokens` more tokens. They get `sight` if any row is missing
    /// and can be had. Returns whether they will recall.
    pub fn begin(&mut self, tokens: usize, sight: Sight) -> Result<bool> {
        let can_see = self.has_evicted() && self.layers.iter().all(|l| l.sketched() > 0);
        let sight = if can_see { sight } else { Sight::Held };
        if self.layers.iter().any(|layer| layer.would_lose_queries(tokens)) {
            self.count_received()?;
        }
        let batch = &mut self.batch;
        (batch.tokens, batch.sight, batch.mismatch) = (tokens, sight, false);
        batch.needs.clear();
        batch.needs.extend([tokens, sight as usize]);
        for layer in &mut self.layers {
            layer.reserve(layer.len() + tokens, 0)?;
            batch.needs.push(layer.store.generation);
        }
        for inputs in &mut self.inputs {
            inputs.send(&self.layers, tokens, &mut batch.needs)?;
        }
        self.layers.iter_mut().for_each(|layer| match sight {
            Sight::Held => {}
            Sight::Streamed => layer.begin_streaming(),
            Sight::Recalled => layer.begin_recall(tokens),
        });
        Ok(sight == Sight::Recalled)
    }

    /// Call once llama.cpp has run them. It fails if they could not read a row that they looked for.
    pub fn end(&mut self) -> Result<()> {
        let (tokens, mut failure) = (std::mem::take(&mut self.batch.tokens), None);
        for layer in &mut self.layers {
            layer.append(tokens);
            if self.batch.sight == Sight::Recalled {
                layer.end_recall();
            }
            failure = failure.or(layer.take_failure());
        }
        if self.batch.mismatch {
            return Err(Error::Unsupported(
                "llama.cpp split a batch; run this model with --stock".into(),
            ));
        }
        let outcomes = self.tasks.iter().map(|task| task.outcome());
        outcomes.chain(failure.map(Err)).fold(Ok(()), Result::and)
    }
}
