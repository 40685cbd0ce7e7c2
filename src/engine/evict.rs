//! Bringing each layer back to its budget: score, select, keep.

use super::Session;
use crate::{
    Result,
    cache::layer::Layer,
    policy::{
        scorers::{Scorer, Signal, Text},
        select::select,
    },
};

/// The rows that are scored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Those in memory. With a spill file, the neighbours that they lend to can be fetched, which
    /// is the read-ahead.
    Held,
    /// Every row ever written: the recall at a new turn.
    Everything,
    /// Those in memory from before this position. The later ones are a probe, and go.
    BeforeProbe(usize),
}

impl Session {
    pub(super) fn is_over_budget(&self) -> bool {
        self.cache().layers.iter().zip(&self.budgets).any(|(layer, &budget)| layer.len() > budget)
    }

    /// Brings the spill file up to date, and says whether there still is one.
    pub(super) fn spill_rows(&mut self) -> Result<bool> {
        self.surviving_spill(|session| {
            session.cache_mut().for_each(|_, layer| layer.spill_rows())
        })?;
        Ok(self.cache().has_spill())
    }

    pub(super) fn evict(&mut self, scope: Scope) -> Result<()> {
        self.since_eviction = 0;
        let Some(scorer) = self.plan.scorer else { return Ok(()) };
        let recalls = scope == Scope::Everything && self.cache().has_evicted();
        if !matches!(scope, Scope::BeforeProbe(_)) && !recalls && !self.is_over_budget() {
            return Ok(());
        }
        let new_queries = self.tokens.len() - self.turn_start;
        self.surviving_spill(|session| {
            let (cache, budgets) = (session.context.hooks_mut(), &session.budgets);
            let recallable = cache.has_spill();
            cache.for_each(|place, layer| {
                layer.spill_rows()?;
                evict_layer(
                    layer,
                    scorer,
                    budgets[place],
                    Choice { scope, recallable, new_queries },
                )
            })
        })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub scope: Scope,
    pub recallable: bool,
    /// The most queries that may score.
    pub new_queries: usize,
}

pub(super) fn evict_layer(
    layer: &mut Layer,
    scorer: &Scorer,
    budget: usize,
    choice: Choice,
) -> Result<()> {
    let Choice { scope, recallable, new_queries } = choice;
    let end = if let Scope::BeforeProbe(end) = scope { end } else { layer.index().end() };
    let held = layer.len() - (layer.index().end() - end);
    let recalls = scope == Scope::Everything && recallable && held < end;
    if held <= budget && !recalls {
        layer.truncate(end);
        return Ok(());
    }
    let mut heads = match scorer.signal {
        Signal::Attention { queries, reduce } if recalls => {
            layer.attention_over_spill(queries.min(new_queries), reduce)?
        }
        Signal::Attention { queries, reduce } => {
            let probe = layer.index().end() - end;
            let queries = if probe > 0 { probe } else { queries.min(new_queries) };
            layer.signal(Signal::Attention { queries, reduce })?
        }
        signal => layer.signal(signal)?,
    };
    heads.iter_mut().for_each(|rows| rows.retain(|row| row.position.index() < end));
    (scorer.score)(&mut heads, Text { end, recallable });
    let keep = |rows: &Vec<_>| select(rows, budget.min(end), scorer.protected, end);
    let wanted: Vec<_> = heads.iter().map(keep).collect();
    if scope == Scope::Everything && recallable {
        layer.reload(&wanted)
    } else {
        layer.keep(&wanted, end)
    }
}
