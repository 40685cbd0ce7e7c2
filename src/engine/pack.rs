//! Packing: with recall, f16 rows become q8_0 once they no longer fit the budget.
//!
//! Nearly twice the rows then fit, which is worth far more than their last bits. Until then nothing
//! is rounded, so a short chat gets stock's answers. All layers change at once, before any row is
//! evicted, and the spill file has only packed rows.
//!
//! q8_0 rounds 32 values by the largest of them. That ruins keys with a few huge dimensions, or a
//! large bias, as Qwen2's have. So a layer's keys stay f16 if rounding them moves its logits.

use super::{
    Phase, Session, Settings,
    plan::{PACKED, Plan},
};
use crate::{
    cache::{Cache, format::CacheType},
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
pub(super) fn key_roundings<'m>(model: &'m Model, settings: &Settings) -> Result<&'m [f32]> {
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
    let mut session = Session::for_experiments(model, &settings, tokens.len(), false)?;
    session.decode(&tokens, Outputs::Last, Phase::Body)?;
    let layers = session.cache.layers.iter();
    Ok(model.key_roundings.get_or_init(|| layers.map(|layer| layer.rounding(PACKED[0])).collect()))
}

/// Gives each layer the smallest types that its keys can bear, and its device can attend to.
pub(super) fn choose_types(plan: &mut Plan, cache: &Cache, roundings: &[f32]) {
    for ((types, layer), &rounding) in
        plan.packed_types.iter_mut().zip(&cache.layers).zip(roundings)
    {
        let wanted = if rounding <= MOST_ROUNDING { PACKED } else { [CacheType::F16, PACKED[1]] };
        *types = if layer.supports(wanted, plan.chunk) { wanted } else { plan.types };
    }
}

impl Session {
    /// Whether the rows are still f16, and will be packed before any is evicted.
    pub(super) fn awaits_packing(&self) -> bool {
        !self.packed && self.plan.packs()
    }

    /// Packs the rows, if a text of `end` tokens needs that.
    pub(super) fn pack_for(&mut self, end: usize) -> Result<()> {
        if !self.awaits_packing() || self.budgets.iter().all(|&rows| end <= rows) {
            return Ok(());
        }
        let outcome = self.set_packed(true).and_then(|()| self.open_spill());
        self.or_clear(outcome)
    }

    /// Changes the encoding of the rows, and lets go of the spill file. Every layer must have all
    /// tokens, in order.
    pub(super) fn set_packed(&mut self, packed: bool) -> Result<()> {
        if self.packed == packed {
            return Ok(());
        }
        self.packed = packed;
        self.budgets = self.planned_budgets();
        self.cache.close_spill();
        let plan = &self.plan;
        self.cache.for_each(|place, layer| layer.recode(plan.row_types(place, packed)))
    }
}
