//! The memory that a session will ask of the devices, known before the weights are loaded.

use super::{
    Settings,
    plan::{Plan, Sensitivities},
};
use crate::{
    cache::batch::ROW_PADDING,
    error::Result,
    llama::{fit::Demand, model::Model},
};

/// That of `sequences` sessions while they read their longest prompts, with `margin` bytes to spare.
pub fn demand(
    model: &Model,
    settings: &Settings,
    sensitivities: Option<Sensitivities>,
    (sequences, margin): (usize, usize),
) -> Result<Demand> {
    let plan = Plan::new(model, settings, sensitivities)?;
    // The stores are largest before the sketches, which stay on the host, have taken their share.
    let rows = plan
        .budgets(plan.context, 0)
        .into_iter()
        .map(|budget| plan.most_while_reading(budget).next_multiple_of(ROW_PADDING));
    let bytes = rows.zip(plan.token_bytes()).map(|(rows, bytes)| rows * bytes);
    let layers = model.layers.budgeted().map(|layer| layer.index).filter(|_| !plan.stock);
    let params = plan.params(model, false);
    Ok(Demand { params, sequences, bytes: layers.zip(bytes).collect(), margin })
}
