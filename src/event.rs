//! What long calls report while they run.

use std::ops::ControlFlow;

/// Something that happens while a long call runs.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// `done` of `total` steps are done: tokens of a prompt, or passes of a profile.
    #[non_exhaustive]
    Progress {
        /// The steps so far.
        done: usize,
        /// All steps.
        total: usize,
    },
    /// A document is read in parts, and this one is next. The progress is that of all.
    #[doc(hidden)]
    Part { subject: &'static str, number: usize, count: usize },
    /// A token of the answer was generated. The text is whole characters, and so may be empty.
    Text(&'a str),
    /// The same for what the model thinks before it answers, in a [`Chat`](crate::Chat).
    Reasoning(&'a str),
    /// Something that the user should be told.
    Notice(&'a str),
}

/// Hears of [`Event`]s. It stops the work by returning [`ControlFlow::Break`].
pub type Observer<'a> = &'a mut dyn FnMut(Event<'_>) -> ControlFlow<()>;

/// An observer that ignores everything.
pub fn unobserved(_: Event<'_>) -> ControlFlow<()> {
    ControlFlow::Continue(())
}
