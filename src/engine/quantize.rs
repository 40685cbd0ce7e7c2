//! Quantizing: with recall, f16 rows become q8_0 once they no longer fit the budget.
//!
//! Nearly twice the rows then fit, which is worth far more than their last bits. Until then nothing
//! is rounded, so a short chat gets stock's answers. All layers change at once, before any row is
//! evicted, and a log of quantized rows is started.
//!
//! q8_0 rounds 32 values by the largest of them. That ruins keys with a few huge dimensions, or a
//! large bias, as Qwen2's have. So a layer's keys stay f16 if rounding them moves its logits.

use super::{
    plan::{Plan, QUANTIZED},
    sequence::{Phase, Sequence},
    settings::Settings,
};
use crate::{
    cache::{Cache, format::CacheType, rounding},
    error::Result,
    llama::{context::Outputs, model::Model},
};

/// The most that rounding may move a layer's logits, in nats. Past this, it costs more than the rows
/// that it makes room for are worth.
const MOST_ROUNDING: f32 = 0.08;
/// What that is measured on. It follows from the sizes of queries and keys, which any text shows.
const SAMPLE: &str = "The ferry left at 6:40, with 212 passengers on board. \"Is it late?\" Mara asked, \
    and her brother, who had been reading the timetable since noon, said that it was not.";
const SAMPLE_TOKENS: usize = 32;

/// How far q8_0 keys would move the logits of each layer that has a budget. It is measured once for a model.
pub fn key_roundings<'m>(model: &'m Model, settings: &Settings) -> Result<&'m [f32]> {
    if let Some(known) = model.key_roundings.get() {
        return Ok(known);
    }
    let settings = Settings {
        threads: settings.threads,
        attention: settings.attention,
        ..Settings::default()
    };
    let mut tokens = model.tokenize(SAMPLE);
    tokens.truncate(SAMPLE_TOKENS.min(model.context_length()));
    let mut sequence = Sequence::new(
        model,
        Plan::new(model, &settings.for_experiments(tokens.len()), None)?,
        false,
    )?;
    sequence.decode(&tokens, Outputs::Last, Phase::Body)?;
    let layers = sequence.cache.layers.iter();
    Ok(model
        .key_roundings
        .get_or_init(|| layers.map(|layer| rounding::rounding(layer, QUANTIZED[0])).collect()))
}

/// Gives each layer the smallest types that its keys can bear, and its device can attend to.
pub fn choose_types(plan: &mut Plan, cache: &Cache, roundings: &[f32]) {
    for ((types, layer), &rounding) in
        plan.quantized_types.iter_mut().zip(&cache.layers).zip(roundings)
    {
        let wanted =
            if rounding <= MOST_ROUNDING { QUANTIZED } else { [CacheType::F16, QUANTIZED[1]] };
        *types = if rounding::supports(layer, wanted, plan.chunk) { wanted } else { plan.types };
    }
}
