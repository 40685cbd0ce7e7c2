//! Appending tokens to a sequence, alone or in one batch with those of others.

use super::{
    Phase, Session,
    plan::Mode,
    runner::{Member, Runner},
};
use crate::{
    cache::batch::Sight,
    error::{Error, Result},
    llama::{Token, context::Outputs},
};

/// How far ahead an answer plans on a device, once it evicts. Each plan means a new graph, which a
/// GPU captures again.
const LOOK_AHEAD: usize = 1024;

impl Session {
    /// Appends one token as if it had been generated, and evicts when that is due.
    pub fn step(&mut self, token: Token) -> Result<()> {
        self.reserve_for_answer(1)?;
        self.decode(&[token], Outputs::Last, Phase::Answer)?;
        self.evict_if_due()
    }

    /// [`Self::step`] for each session and its token: in one batch if they are
    /// [siblings](Self::sibling) that share a context, and otherwise in turn.
    #[doc(hidden)]
    pub fn step_together(steps: &mut [(&mut Self, Token)]) -> Vec<Result<()>> {
        let shares = |(other, _): &(&mut Self, _)| steps[0].0.runner.shares_with(&other.runner);
        if steps.len() < 2
            || !steps.iter().all(shares)
            || steps.len() > steps[0].0.runner.context().params().sequences
        {
            return steps.iter_mut().map(|(session, token)| session.step(*token)).collect();
        }
        let begin = |(session, token): &mut (&mut Self, Token)| {
            session.reserve_for_answer(1).and_then(|()| session.begin(&[*token], Phase::Answer))
        };
        let begun: Vec<Result<bool>> = steps.iter_mut().map(begin).collect();
        let ready = steps.iter_mut().zip(&begun).filter(|(_, begun)| begun.is_ok());
        let mut members: Vec<Member<'_>> = ready
            .map(|((Self { runner, cache, tokens, plan, .. }, token), _)| Member {
                runner,
                cache,
                run: plan.reach.run(tokens.len(), std::slice::from_ref(token)),
            })
            .collect();
        let ran = Runner::run_together(&mut members).map_err(|error| error.to_string());
        let end = |((session, token), recalls): (&mut (&mut Self, Token), Result<bool>)| {
            session.end(&[*token], recalls?, ran.clone().map_err(Error::Backend))?;
            session.evict_if_due()
        };
        steps.iter_mut().zip(begun).map(end).collect()
    }

    /// Runs up to a chunk of tokens.
    pub(super) fn decode(
        &mut self,
        tokens: &[Token],
        outputs: Outputs,
        phase: Phase,
    ) -> Result<()> {
        self.runner.forget_logits();
        let mut rest = tokens;
        while !rest.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(rest.len().min(self.plan.reach.room(self.tokens.len())));
            let recalls = self.begin(batch, phase)?;
            let run = self.plan.reach.run(self.tokens.len(), batch);
            let ran = self.runner.run(&mut self.cache, run, outputs);
            self.end(batch, recalls, ran)?;
        }
        Ok(())
    }

    /// Gets the cache ready for `tokens`. Returns whether they will recall.
    fn begin(&mut self, tokens: &[Token], phase: Phase) -> Result<bool> {
        if let Some(token) = tokens.iter().find(|&&token| !self.model.vocab().contains(token)) {
            return Err(Error::Invalid(format!("{token} is not a token of this model")));
        }
        self.open_spill()?;
        self.refold(phase)?;
        let sight = match phase {
            Phase::Body if self.plan.streams => Sight::Streamed,
            Phase::Body => Sight::Held,
            Phase::Question(sight) => sight,
            Phase::Answer | Phase::Draft => Sight::Recalled,
        };
        let recalls = self.cache.begin(tokens.len(), sight)?;
        if recalls && phase == Phase::Draft {
            self.cache.keep_journals();
        }
        Ok(recalls)
    }

    /// Counts them in. If running them failed half-way, nothing cached can be trusted.
    fn end(&mut self, tokens: &[Token], recalled: bool, ran: Result<()>) -> Result<()> {
        let ran = ran.and(self.cache.end());
        self.tokens.extend_from_slice(tokens);
        self.unweighed = if recalled { 0 } else { self.unweighed + tokens.len() };
        self.or_clear(ran)
    }

    pub(super) fn reserve_for_answer(&mut self, tokens: usize) -> Result<()> {
        self.settle()?;
        let plan = &self.plan;
        if self.tokens.len() + tokens > plan.reach.limit {
            return Err(plan.reach.too_long(self.tokens.len() + tokens));
        }
        for (layer, budget) in self.cache.layers.iter_mut().zip(&self.budgets) {
            let most =
                if plan.evicts_while_generating() { budget + plan.step() } else { usize::MAX };
            layer.reserve(layer.len() + tokens, plan.room_to_grow(layer.len(), most))?;
        }
        Ok(())
    }

    /// Call once for each token of an answer.
    pub(super) fn evict_if_due(&mut self) -> Result<()> {
        self.since_eviction += 1;
        if !self.plan.evicts_while_generating() || self.since_eviction < self.plan.step() {
            return Ok(());
        }
        self.update_tally()?;
        let (prompt, end) = (self.planned.0, self.tokens.len());
        let looks_ahead = self.cache.is_offloaded() && self.cache.has_evicted();
        let ahead = end + if looks_ahead { LOOK_AHEAD } else { 0 };
        let ahead = ahead.min(self.plan.context);
        let horizons = self.plan.horizon(end)..=self.plan.horizon(ahead);
        if self.plan.mode != Mode::Recall || horizons.contains(&self.horizon()) {
            return self.evict();
        }
        // As the text grows, its sketches take more of the budget, and the stores give that up.
        self.set_budgets(
            prompt,
            if self.plan.can_plan_for(prompt, end, ahead) { ahead } else { end },
        );
        self.evict()?;
        self.shrink()
    }
}
