//! Choosing where a device's layers keep their rows, as a text that recalls grows.
//!
//! While it fits the budget, they are on the device. After that they are mapped. Where they cannot be,
//! or the text is folded, they go to the kernel.

use super::{plan::Mode, sequence::Sequence};
use crate::{
    cache::{layer::Layer, site::Site},
    error::Result,
    notice::Notice,
};

/// The site for a text of `end` tokens, if there is a choice. With the kernel comes the reason.
pub fn site_for(seq: &Sequence, end: usize) -> Option<(Site, Option<String>)> {
    seq.cache.site().filter(|_| seq.plan.mode == Mode::Recall)?;
    let is_folded = seq.plan.reach.fold_of(end).is_some();
    if !is_folded && seq.row_budgets().into_iter().all(|rows| end <= rows) {
        return Some((Site::Device, None));
    }
    let failure =
        seq.unmappable.as_ref().filter(|(from, _)| end >= *from).map(|(_, cause)| &cause[..]);
    let folded = is_folded.then_some("the text is past the model's trained context");
    let cause = seq.cache.obstacle_to_mapping().or(folded).or(failure);
    Some((cause.map_or(Site::Mapped, |_| Site::Kernel), cause.map(str::to_owned)))
}

/// Moves the rows to where a text of `end` tokens needs them, but to no site before `least`.
pub fn relocate(seq: &mut Sequence, end: usize, least: Site) -> Result<()> {
    let Some((site, cause)) = site_for(seq, end) else { return Ok(()) };
    let (site, before) = (site.max(least), seq.cache.site());
    if site == Site::Mapped
        && let Err(error) = map(seq, end)
    {
        seq.unmappable = Some((end, error.to_string()));
        return relocate(seq, end, Site::Kernel);
    }
    seq.cache.relocate(site)?;
    seq.budgets = seq.planned_budgets();
    if let Some(cause) = cause.filter(|_| seq.cache.is_offloaded() || seq.unmappable.is_some()) {
        seq.notices.push(Notice::AttendsOnCpu { cause });
    }
    if before == Some(Site::Mapped) && site == Site::Kernel {
        seq.evict()?;
        seq.shrink()?;
    }
    Ok(())
}

/// Maps the rows, with room for all tokens up to the next eviction after `end`.
fn map(seq: &mut Sequence, end: usize) -> Result<()> {
    seq.cache.relocate(Site::Mapped)?;
    let plan = &seq.plan;
    let rows = (end + plan.step()).min(plan.cells());
    let is_mapped = |(layer, _): &(&mut Layer, _)| layer.site() == Site::Mapped;
    for (layer, size) in seq.cache.layers.iter_mut().zip(plan.sample_sizes(end)).filter(is_mapped) {
        layer.reserve(rows, plan.room_to_grow(rows, usize::MAX))?;
        layer.sample_size = size;
    }
    if plan.device_sketches_on_top(seq.planned.prompt, end) {
        seq.notices.push(Notice::SketchesOnTop);
    }
    Ok(())
}
