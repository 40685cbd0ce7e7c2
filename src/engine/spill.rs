//! A session's spill file. Without it an answer would be a worse one, so there is none: the call
//! fails, and the next one tries the disk again.

use std::path::PathBuf;

use super::{Session, plan::Mode};
use crate::{
    cache::spill::{EXTENT, check_room},
    error::{Error, Result},
};

/// Where spill files go, and what a token takes there.
#[derive(Clone)]
pub struct Disk {
    folder: PathBuf,
    token_bytes: usize,
}

impl Disk {
    /// Fails if not even a short text could be spilled.
    pub fn check(&self) -> Result<()> {
        check_room(&self.folder, EXTENT * self.token_bytes)
    }
}

impl Session {
    /// `None` if it does not recall.
    pub(crate) fn disk(&self) -> Option<Disk> {
        let (folder, token_bytes) = (self.plan.spill_folder.clone(), self.plan.spilled_bytes());
        self.recalls().then_some(Disk { folder, token_bytes })
    }

    /// Makes sure of a spill file, if it recalls. Nothing is evicted while there is none.
    #[doc(hidden)]
    pub fn open_spill(&mut self) -> Result<()> {
        let is_due = self.plan.mode == Mode::Recall && !self.cache.has_spill();
        if is_due { self.cache.open_spill(&self.plan.spill_folder) } else { Ok(()) }
    }

    /// Fails if the disk has no room for the rows of a prompt of `tokens`, even once so many bytes
    /// are `freed`. It changes nothing.
    pub(crate) fn check_disk(&self, tokens: usize, freed: usize) -> Result<()> {
        if !self.recalls() || tokens <= self.plan.plain_rows(tokens, tokens) {
            return Ok(());
        }
        let all = tokens.next_multiple_of(EXTENT) * self.plan.spilled_bytes();
        check_room(&self.plan.spill_folder, all.saturating_sub(self.cache.spill_bytes() + freed))
    }

    /// Empties the session after an `outcome` that may have left its cache half changed. A spill
    /// file that failed is let go, which gives the disk its room back.
    pub(super) fn or_clear<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            if matches!(error, Error::Spill { .. }) {
                self.cache.close_spill();
            }
            self.clear()?;
        }
        outcome
    }
}
