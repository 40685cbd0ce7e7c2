//! Packing: with recall, f16 rows become q8_0 once they no longer fit the budget.
//!
//! Nearly twice the rows then fit, which is worth far more than their last bits. Until then nothing
//! is rounded, so a short chat gets stock's answers. All layers change at once, before any row is
//! evicted, and the spill file has only packed rows.

use super::Session;
use crate::error::Result;

impl Session {
    /// Whether the rows are still f16, and will be packed before any is evicted.
    pub(super) fn awaits_packing(&self) -> bool {
        self.plan.packs && !self.packed
    }

    /// Packs the rows, if a text of `end` tokens needs that.
    pub(super) fn pack_for(&mut self, end: usize) -> Result<()> {
        if !self.awaits_packing() || self.budgets.iter().all(|&rows| end <= rows) {
            return Ok(());
        }
        self.set_packed(true).or_else(|error| self.clear().and(Err(error)))
    }

    /// Changes the encoding of the rows. Every layer must have all tokens, in order.
    pub(super) fn set_packed(&mut self, packed: bool) -> Result<()> {
        if self.packed == packed {
            return Ok(());
        }
        self.packed = packed;
        self.budgets = self.planned_budgets();
        let types = self.plan.row_types(packed);
        self.cache.close_spill();
        self.cache.for_each(|_, layer| layer.recode(types))?;
        self.open_spill();
        Ok(())
    }
}
