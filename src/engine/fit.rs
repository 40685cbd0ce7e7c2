//! The memory that a session will ask of the devices, known before the weights are loaded.

use super::{
    plan::{Mode, Plan, Sensitivities},
    settings::Settings,
};
use crate::{
    cache::{batch::ROW_PADDING, graph::scoring_bytes, options::Attention},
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
    // The stores are largest before the sketches have taken their share.
    let rows = plan.budgets(plan.context, 0).into_iter().map(|budget| {
        let most = plan.most_while_reading(budget);
        let is_open = !plan.bounded && settings.context.is_none();
        if is_open { most.min(USUAL_TOKENS) } else { most }.next_multiple_of(ROW_PADDING)
    });
    let rows: Vec<usize> = rows.collect();
    let scoring =
        model.layers.budgeted().zip(&rows).map(|(layer, &rows)| scoring_bytes(layer.shape, rows));
    let (recalls, mapped) = (plan.mode == Mode::Recall, plan.mapped_rows());
    let scratch = if recalls {
        plan.staging_bytes(mapped)
    } else {
        plan.scorer().and(scoring.max()).unwrap_or(0)
    };
    // Rows that outgrow a device leave their sketches there.
    let sketches =
        plan.device_sketch_bytes(mapped).into_iter().map(|bytes| if recalls { bytes } else { 0 });
    let stores = rows.iter().zip(plan.token_bytes()).map(|(rows, bytes)| rows * bytes);
    let on_device = |bytes: usize| if plan.attention == Attention::Kernel { 0 } else { bytes };
    let bytes = stores.zip(sketches).map(|(store, sketches)| on_device(store.max(sketches)));
    let margin = margin + on_device(scratch);
    let layers = model.layers.budgeted().map(|layer| layer.index).filter(|_| !plan.stock);
    let params = plan.params(model, false);
    let is_stateless = !plan.stock && !model.weights.is_recurrent() && params.sliding_window == 0;
    Ok(Demand { params, sequences, is_stateless, bytes: layers.zip(bytes).collect(), margin })
}
