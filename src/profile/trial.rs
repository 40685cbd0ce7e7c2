//! Trying things on a session and taking them back, for profiling and evaluation.

use crate::{
    cache::layer::Layer,
    engine::{Logits, Session, Settings, evict::evict_to, plan::Plan, sequence::Sequence},
    error::Result,
    llama::{Token, model::Model},
    policy::scorers::Scorer,
};

/// One for `tokens` tokens that evicts nothing by itself, and whose cache's tap works.
pub fn session(model: &Model, settings: &Settings, tokens: usize) -> Result<Session> {
    let plan = Plan::new(model, &settings.for_experiments(tokens), None)?;
    Ok(Session { seq: Sequence::new(model, plan, true)? })
}

/// [`Session::feed`], and then rolls the tokens back.
pub fn preview(session: &mut Session, tokens: &[Token]) -> Result<Logits> {
    let before = session.seq.checkpoint();
    // Coming back lays sliding windows out anew, and a GPU then rounds differently.
    if session.model().sliding_window() > 0 {
        session.seq.return_to(&before)?;
    }
    let logits = session.feed(tokens)?;
    for layer in &mut session.seq.cache.layers {
        assert!(layer.truncate(before.tokens), "nothing is evicted in between");
    }
    session.seq.return_to(&before)?;
    Ok(logits)
}

/// What `measure` makes of the logits of `window` with all rows, and of those after really
/// evicting to each of `variants`: the rows of each layer. The session ends as it began.
pub fn compare<T>(
    session: &mut Session,
    window: &[Token],
    scorer: &Scorer,
    variants: &[Vec<usize>],
    mut measure: impl FnMut(&Logits, &Logits) -> Result<T>,
) -> Result<Vec<T>> {
    let held: Vec<_> = session.seq.cache.layers.iter().map(Layer::held).collect();
    let mut evicted_to = |budgets: &[usize]| {
        let end = session.tokens().len();
        evict_to(&mut session.seq.cache, scorer, budgets, end, usize::MAX)?;
        let logits = preview(session, window)?;
        session.seq.cache.for_each(|place, layer| layer.return_to(&held[place]))?;
        Ok(logits)
    };
    let full = evicted_to(&vec![usize::MAX; held.len()])?;
    variants.iter().map(|budgets| measure(&full, &evicted_to(budgets)?)).collect()
}
