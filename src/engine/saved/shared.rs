//! Reading a prompt once for several methods.
//!
//! Most published methods read a prompt with the whole cache, and then choose rows by its last
//! tokens at most. All that comes before those is the same work for each.

use super::Parked;
use crate::{
    engine::{Reading, Session},
    error::Result,
    event::Observer,
    llama::Token,
    policy::scorers::{Signal, snapkv::WINDOW},
};

/// The whole cache of a prompt's start, for sessions that have one model and one cache type.
#[derive(Default)]
pub struct SharedStart(Option<Parked>);

impl Session {
    /// [`Self::read`] from the start. Where the method allows, all but the end of `prompt` is taken
    /// from `shared`, or left there for the next session. The result is the same either way.
    #[doc(hidden)]
    pub fn read_sharing(
        &mut self,
        prompt: &[Token],
        shared: &mut SharedStart,
        observer: Observer<'_>,
    ) -> Result<Reading> {
        self.clear()?;
        self.check_reach(prompt)?;
        let start = &prompt[..prompt.len().saturating_sub(WINDOW)];
        let mut first = Reading::default();
        if self.can_share() && !start.is_empty() {
            match shared.0.as_ref().filter(|parked| parked.tokens == start) {
                Some(parked) => self.resume(parked, observer)?,
                None => {
                    first = self.follow_up(start, observer)?;
                    // Without room on the disk, the next session just reads it again.
                    shared.0 = self.park().ok();
                }
            }
        }
        let rest = self.read(prompt, observer)?;
        let read = first.read + rest.read;
        Ok(Reading { reused: prompt.len() - read, read, time: first.time + rest.time })
    }

    fn can_share(&self) -> bool {
        let by_the_end = match self.plan.scorer().map_or(Signal::None, |scorer| scorer.signal) {
            Signal::None | Signal::KeyCosine => true,
            Signal::Attention { queries, .. } => queries <= WINDOW,
            Signal::Received | Signal::Use => false,
        };
        by_the_end && !self.plan.stock && !self.plan.evicts_while_generating()
    }
}
