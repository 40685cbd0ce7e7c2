//! Several sequences in one context.
//!
//! Where the hooks claim every layer, llama.cpp remembers nothing that matters, and any number can take
//! turns. Otherwise each has a *seat*, with its sliding windows and its recurrent state. Those are large,
//! so the context has room for one until a second comes, and again once only one is left.

use std::mem::replace;

use super::{Context, Extent, create};
use crate::{error::Result, llama::hooks::Hooks};

/// A sequence's place in its context. The one that created the context has the default.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Seat(usize);

impl Context {
    /// Whether it serves several sequences, and remembers nothing of them.
    pub(super) fn is_stateless(&self) -> bool {
        self.params.sequences > 1 && !self.is_forgetful()
    }

    /// What llama.cpp calls the sequence in `seat`.
    pub(super) fn id(&self, seat: Seat) -> i32 {
        if self.width > 1 { seat.0 as i32 } else { 0 }
    }

    /// A place for one more sequence, if there is any. `hooks` claim what the first ones did.
    pub fn take_seat(&mut self, hooks: &mut dyn Hooks) -> Result<Option<Seat>> {
        if self.is_stateless() {
            return Ok(Some(Seat::default()));
        }
        let free = (0..self.params.sequences).map(Seat).find(|seat| !self.seats.contains(seat));
        if let Some(seat) = free {
            self.resize(self.params.sequences, hooks)?;
            self.seats.push(seat);
        }
        Ok(free)
    }

    pub fn leave(&mut self, seat: Seat) {
        if self.width > 1 && !self.is_stateless() {
            self.forget(seat);
            self.seats.retain(|&other| other != seat);
        }
    }

    /// Gives up the room for other sequences, if there are none. After a failure it is as it was.
    pub fn shrink(&mut self, hooks: &mut dyn Hooks) -> Result<()> {
        if self.seats.len() == 1 && !self.is_stateless() { self.resize(1, hooks) } else { Ok(()) }
    }

    /// Moves all sequences to a new context of llama.cpp's, which has room for `width`.
    fn resize(&mut self, width: usize, hooks: &mut dyn Hooks) -> Result<()> {
        if width == self.width {
            return Ok(());
        }
        let seats = self.seats.clone().into_iter();
        let snapshots: Vec<_> =
            seats.map(|seat| (seat, self.snapshot(seat, Extent::WithPassed))).collect();
        let raw = create(&self.weights, &self.params, self.params.raw(width, width), hooks)?;
        let old = (replace(&mut self.raw, raw), replace(&mut self.width, width));
        let mut used = snapshots.iter().filter(|(_, snapshot)| snapshot.tokens > 0);
        let moved =
            used.try_for_each(|(seat, snapshot)| self.restore(*seat, snapshot, Extent::WithPassed));
        if moved.is_err() {
            (self.raw, self.width) = old;
        }
        (self.identities, self.last) = Default::default();
        self.outputs = 0;
        moved
    }
}
