//! Doing the work of many layers in one job for each device.

use super::{layer::Layer, rows::cannot_move};
use crate::{error::Result, llama::job::Job};

/// Lets `add` put each of `items` in a job for the device of its layer, and runs those. `done` then
/// gets the item, what `add` returned, and the job's results: none if the device cannot run it.
pub fn try_run<'a, I, R>(
    items: impl IntoIterator<Item = (&'a Layer, I)>,
    mut add: impl for<'g> FnMut(&mut Job<'g>, &'g Layer, &I) -> R,
    mut done: impl FnMut(I, R, Option<&[u32]>) -> Result<()>,
) -> Result<()> {
    let mut items = items.into_iter().filter(|(layer, _)| !layer.is_on_kernel()).peekable();
    while let Some(&(first, _)) = items.peek() {
        let mut arena = Job::arena();
        let (mut job, mut added) = (Job::new(&mut arena, first.placement()), Vec::new());
        while let Some((layer, item)) =
            items.next_if(|(layer, _)| layer.placement() == first.placement() && !job.is_full())
        {
            added.push((add(&mut job, layer, &item), item));
        }
        let results = first.device().expect("it has one").run(job)?;
        added.into_iter().try_for_each(|(made, item)| done(item, made, results.as_deref()))?;
    }
    Ok(())
}

/// [`try_run`] for work that only moves rows, which a device was tested for when it was opened.
pub fn run<'a, I, R>(
    items: impl IntoIterator<Item = (&'a Layer, I)>,
    add: impl for<'g> FnMut(&mut Job<'g>, &'g Layer, &I) -> R,
    mut done: impl FnMut(I, R, &[u32]),
) -> Result<()> {
    try_run(items, add, |item, made, results| {
        results.map(|results| done(item, made, results)).ok_or_else(cannot_move)
    })
}
