//! The memory that a session will ask of the devices, known before the weights are loaded.

use super::{
    plan::{Plan, Sensitivities},
    settings::Settings,
};
use crate::{
    cache::{batch::ROW_PADDING, graph::scoring_bytes},
    error::Result,
    llama::{fit::Demand, model::Model},
};

/// With no `-c`, the text that a cache which grows with its prompt is given room for.
const USUAL_TOKENS: usize = 8192;

/// That of `sequences` sessions while they read their longest prompts, with `margin` bytes to spare.
pub fn demand(
    model: &Model,
    settings: &Settings,
    sensitivities: Option<Sensitivities>,
    sequences: usize,
    margin: usize,
) -> Result<Demand> {
    let plan = Plan::new(model, settings, sensitivities)?;
    // The stores are largest before the sketches, which stay on the host, have taken their share.
    let rows = plan.budgets(plan.context, 0).into_iter().map(|budget| {
        let most = plan.most_while_reading(budget);
        let is_open = !plan.bounded && settings.context.is_none();
        if is_open { most.min(USUAL_TOKENS) } else { most }.next_multiple_of(ROW_PADDING)
    });
    let rows: Vec<usize> = rows.collect();
    let scoring =
        model.layers.budgeted().zip(&rows).map(|(layer, &rows)| scoring_bytes(layer.shape, rows));
    let margin = margin + plan.scorer().and(scoring.max()).unwrap_or(0);
    let bytes = rows.iter().zip(plan.token_bytes()).map(|(rows, bytes)| rows * bytes);
    let layers = model.layers.budgeted().map(|layer| layer.index).filter(|_| !plan.stock);
    let params = plan.params(model, false);
    let shares_context = !plan.stock && !model.weights.is_recurrent() && params.sliding_window == 0;
    Ok(Demand { params, sequences, shares_context, bytes: layers.zip(bytes).collect(), margin })
}
