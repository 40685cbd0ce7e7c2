//! Several sequences on one model, each with the whole budget.
//!
//! Where all of a sequence's state is in our cache, they share one llama.cpp context, and so its
//! working memory and its batches. Otherwise each has its own, and they take turns.

use super::{Session, runner::Runner};
use crate::{
    cache::Cache,
    error::Result,
    llama::context::{MAX_OUTPUTS, Params},
};

impl Session {
    /// An empty session with the same settings, which can share batches of `count` sequences with
    /// its siblings. It cannot be saved for a session that does not share.
    #[doc(hidden)]
    pub fn into_shared(self, count: usize) -> Result<Self> {
        let params = self.runner.context().params().clone();
        let sequences = count.min(params.batch).min(MAX_OUTPUTS);
        if sequences < 2 || self.plan.stock || self.runner.context().is_forgetful() {
            return Ok(self);
        }
        let Self { model, plan, noticed, runner, cache, .. } = self;
        drop((runner, cache));
        let mut cache = Cache::new(&model.layers, &plan.cache_options())?;
        let runner = Runner::new(&model, &Params { sequences, ..params }, &mut cache)?;
        Ok(Self::of_parts(&model, plan, runner, cache).having_noticed(noticed))
    }

    /// Another empty session like this one.
    #[doc(hidden)]
    pub fn sibling(&self) -> Result<Self> {
        let mut cache = Cache::new(&self.model.layers, &self.plan.cache_options())?;
        cache.share_devices(&self.cache);
        let runner = match self.runner.share() {
            Some(runner) => {
                cache.join(&self.cache);
                runner
            }
            None => Runner::new(&self.model, self.runner.context().params(), &mut cache)?,
        };
        let sibling = Self::of_parts(&self.model, self.plan.clone(), runner, cache);
        Ok(sibling.having_noticed(self.noticed.clone()))
    }

    fn having_noticed(mut self, noticed: Vec<String>) -> Self {
        self.notices.retain(|notice| !noticed.contains(notice));
        self.noticed = noticed;
        self
    }
}
