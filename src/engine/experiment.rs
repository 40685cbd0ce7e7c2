//! Trying things on a sequence and taking them back, for profiling and evaluation.

use super::{Phase, Session, evict::evict_to};
use crate::{
    cache::{Cache, batch::Sight, fold::Seen, layer::Layer},
    engine::{Prefill, Settings},
    error::Result,
    llama::{
        Token,
        context::{MAX_OUTPUTS, Outputs, Run},
        model::Model,
    },
    policy::{allocation::Allocation, budget::Budget, scorers::Scorer},
};

/// The logits after each token of a window.
pub type Logits = Vec<Vec<f32>>;

impl Session {
    /// A session for `tokens` tokens that evicts nothing by itself, but gathers what the scorer of
    /// `settings` needs. `watch` lets the cache's tap work.
    pub(crate) fn for_experiments(
        model: &Model,
        settings: &Settings,
        tokens: usize,
        watch: bool,
    ) -> Result<Self> {
        let settings = Settings {
            budget: Budget::Rows(tokens - 1),
            allocation: Some(Allocation::Uniform),
            ratio: None,
            prefill: Some(Prefill::Exact),
            recall: Some(false),
            stock: false,
            context: Some(tokens),
            ..settings.clone()
        };
        Self::with(model, &settings, None, watch)
    }

    /// Appends `tokens` without evicting, and returns the logits after each.
    #[doc(hidden)]
    pub fn feed(&mut self, tokens: &[Token]) -> Result<Logits> {
        let end = self.tokens.len() + tokens.len();
        if end > self.plan.reach.limit {
            return Err(self.plan.reach.too_long(end));
        }
        for layer in &mut self.cache.layers {
            layer.reserve(layer.len() + tokens.len(), 0)?;
        }
        let mut logits = Vec::new();
        for chunk in tokens.chunks(self.plan.chunk.min(MAX_OUTPUTS)) {
            self.decode(chunk, Outputs::All, Phase::Answer)?;
            logits.extend(self.runner.logits().map(<[f32]>::to_vec));
        }
        Ok(logits)
    }

    /// The keys that each layer with a budget holds.
    #[doc(hidden)]
    pub fn seen_keys(&self) -> Vec<Vec<Seen>> {
        self.cache.layers.iter().map(Layer::seen_keys).collect()
    }

    /// The keys of a text of one chunk, computed as if it began at `position`. Ends the session.
    #[doc(hidden)]
    pub fn keys_at(mut self, position: usize, tokens: &[Token]) -> Result<Vec<Vec<Seen>>> {
        self.clear()?;
        self.cache.layers.iter_mut().try_for_each(|layer| layer.reserve(tokens.len(), 0))?;
        self.cache.begin(tokens.len(), Sight::Held)?;
        let run = Run { position: 0, written_at: position, tokens };
        self.runner.run(&mut self.cache, run, Outputs::Last)?;
        self.cache.end()?;
        Ok(self.seen_keys())
    }

    /// [`Self::feed`], and then rolls the tokens back.
    pub(crate) fn preview(&mut self, tokens: &[Token]) -> Result<Logits> {
        let (mark, end) = (self.mark(), self.tokens.len());
        // Coming back lays sliding windows out anew, and a GPU then rounds differently.
        if self.model.sliding_window() > 0 {
            self.return_to(&mark)?;
        }
        let logits = self.feed(tokens)?;
        for layer in &mut self.cache.layers {
            assert!(layer.truncate(end), "nothing is evicted in between");
        }
        self.return_to(&mark)?;
        Ok(logits)
    }

    /// What `measure` makes of the logits of `window` with all rows, and of those after really
    /// evicting to each of `variants`: the rows of each layer. The session, which must have no
    /// spill file, ends as it began.
    pub(crate) fn compare<T>(
        &mut self,
        window: &[Token],
        scorer: &Scorer,
        variants: &[Vec<usize>],
        mut measure: impl FnMut(&Logits, &Logits) -> Result<T>,
    ) -> Result<Vec<T>> {
        let copies: Vec<_> = self.cache.layers.iter().map(Layer::copy).collect();
        let mut evicted_to = |budgets: &[usize]| {
            let all = (self.tokens.len(), usize::MAX);
            evict_to(&mut self.cache, scorer, budgets, all)?;
            let logits = self.preview(window)?;
            self.cache.for_each(|place, layer| layer.restore(&copies[place]))?;
            Ok(logits)
        };
        let full = evicted_to(&vec![usize::MAX; copies.len()])?;
        variants.iter().map(|budgets| measure(&full, &evicted_to(budgets)?)).collect()
    }

    /// For reaching the cache's tap.
    pub(crate) fn instrument(&mut self) -> &mut Cache {
        &mut self.cache
    }
}
