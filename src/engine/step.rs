//! Appending tokens to a sequence, alone or in one batch with those of others.

use super::{
    pictures,
    plan::Mode,
    runner::{Member, Runner},
    sequence::{Phase, Sequence},
};
use crate::{
    cache::{batch::AttentionMode, layer::Layer},
    error::{Error, Result},
    llama::{
        Token,
        context::{Outputs, Run},
        projector,
    },
    notice::Notice,
    policy::{fold::Fold, recall::DRAW_STEP, sampling, sparse},
};

/// How far ahead an answer plans on a device, once it evicts. Each plan means a new graph, which a
/// GPU captures again.
const LOOK_AHEAD: usize = 1024;
/// The tokens of an answer between two searches.
const RETRIEVAL_STEP: usize = 32;

impl Sequence {
    /// Appends one token as if it had been generated, and evicts when that is due.
    pub fn step(&mut self, token: Token) -> Result<()> {
        self.reserve_for_answer(1)?;
        self.decode(&[token], Outputs::Last, Phase::Answer)?;
        self.evict_if_due()
    }

    /// [`Self::step`] for each sequence and its token: in one batch if they
    /// share a context, and otherwise in turn.
    pub fn step_together(steps: &mut [(&mut Self, Token)]) -> Vec<Result<()>> {
        let shares = |(other, _): &(&mut Self, _)| steps[0].0.runner.shares_with(&other.runner);
        if steps.len() < 2
            || !steps.iter().all(shares)
            || steps.len() > steps[0].0.runner.context().params().sequences
        {
            return steps.iter_mut().map(|(sequence, token)| sequence.step(*token)).collect();
        }
        let begin = |(sequence, token): &mut (&mut Self, Token)| {
            sequence.check(&[*token])?;
            sequence.reserve_for_answer(1).and_then(|()| sequence.begin(&[*token], Phase::Answer))
        };
        let begun: Vec<Result<bool>> = steps.iter_mut().map(begin).collect();
        let ready = steps.iter_mut().zip(&begun).filter(|(_, begun)| begun.is_ok());
        let mut members: Vec<Member<'_>> = ready
            .map(|((sequence, token), _)| {
                let run = sequence.run_of(std::slice::from_ref(token));
                Member { runner: &mut sequence.runner, cache: &mut sequence.cache, run }
            })
            .collect();
        let ran = Runner::run_together(&mut members).map_err(|error| error.to_string());
        let end = |((sequence, token), recalls): (&mut (&mut Self, Token), Result<bool>)| {
            sequence.end(&[*token], recalls?, ran.clone().map_err(Error::Backend))?;
            sequence.evict_if_due()
        };
        steps.iter_mut().zip(begun).map(end).collect()
    }

    /// Runs up to a chunk of tokens.
    pub fn decode(&mut self, tokens: &[Token], outputs: Outputs, phase: Phase) -> Result<()> {
        self.runner.forget_logits();
        let mut rest = tokens;
        while !rest.is_empty() {
            let samples = self.is_mapped() && phase == Phase::Answer;
            let most = if samples { sampling::MOST_TOKENS } else { rest.len() };
            let alike = pictures::prepare(self, rest)?;
            let batch;
            (batch, rest) =
                rest.split_at(alike.min(most).min(self.plan.reach.room(self.tokens.len())));
            if !projector::is_row(batch[0]) {
                self.check(batch)?;
            }
            let recalls = self.begin(batch, phase)?;
            let run =
                Run { input: self.pictures.input(self.tokens.len(), batch), ..self.run_of(batch) };
            let ran = self.runner.run(&mut self.cache, run, outputs);
            self.end(batch, recalls, ran)?;
        }
        Ok(())
    }

    fn check(&self, tokens: &[Token]) -> Result<()> {
        let unknown = tokens.iter().find(|&&token| !self.model.vocab().contains(token));
        unknown.map_or(Ok(()), |token| {
            Err(Error::Invalid(format!("{token} is not a token of this model")))
        })
    }

    /// The batch that adds `tokens`.
    fn run_of<'a>(&self, tokens: &'a [Token]) -> Run<'a> {
        let lag = if self.model.weights.is_mrope() { projector::lag(&self.tokens) } else { 0 };
        Run { lag, ..self.plan.reach.run(self.tokens.len(), tokens) }
    }

    /// Gets the cache ready for `tokens`. Returns whether they will recall.
    fn begin(&mut self, tokens: &[Token], phase: Phase) -> Result<bool> {
        pictures::check_foldable(self, &self.tokens, self.tokens.len() + tokens.len())?;
        self.refold(phase)?;
        let end = self.tokens.len() + tokens.len();
        let is_long = end > sparse::EXACT && self.plan.reach.fold_of(end).is_none();
        let mode = match phase {
            Phase::Body if self.plan.is_sparse && is_long => AttentionMode::Sparse,
            Phase::Body if self.plan.streams => AttentionMode::Streamed,
            Phase::Body => AttentionMode::Held,
            Phase::Question(mode) => mode,
            Phase::Answer | Phase::Draft => AttentionMode::Recalled,
        };
        let lacks_sketches = |layer: &Layer| layer.sketched() < sampling::far_end(end - 1);
        if mode == AttentionMode::Recalled && self.cache.layers.first().is_some_and(lacks_sketches)
        {
            self.sketch_mapped()?;
        }
        let is_causal = self.pictures.input(self.tokens.len(), tokens).is_causal();
        let recalls = match is_causal || self.model.weights.only_windows_see_ahead() {
            true => self.cache.begin(tokens.len(), mode)?,
            false => self.cache.begin_picture(tokens.len(), self.plan.streams)?,
        };
        let sees_all = self.cache.sees_all() && self.plan.reach.fold_of(end).is_none();
        if sees_all && self.lineage.exact == self.tokens.len() {
            self.lineage.exact = end;
        }
        if recalls && phase == Phase::Draft {
            self.cache.keep_undo_logs();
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

    pub fn reserve_for_answer(&mut self, tokens: usize) -> Result<()> {
        self.roll_back()?;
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
    pub fn evict_if_due(&mut self) -> Result<()> {
        self.since_eviction += 1;
        if !self.plan.evicts_while_generating() || self.since_eviction < self.plan.step() {
            return Ok(());
        }
        self.update_tally()?;
        let (prompt, end) = (self.planned.prompt, self.tokens.len());
        let looks_ahead = self.cache.is_offloaded() && self.cache.has_evicted();
        let ahead = end + if looks_ahead { LOOK_AHEAD } else { 0 };
        let ahead = ahead.min(self.plan.context);
        let horizons = self.plan.horizon(end)..=self.plan.horizon(ahead);
        let answer = end.saturating_sub(prompt);
        let is_stale = answer >= DRAW_STEP && answer % DRAW_STEP < self.plan.step();
        let evict = if is_stale { Self::resample } else { Self::evict };
        if self.plan.mode != Mode::Recall || horizons.contains(&self.horizon()) {
            return evict(self);
        }
        // As the text grows, its sketches take more of the budget, and the stores give that up.
        self.set_budgets(
            prompt,
            if self.plan.can_plan_for(prompt, end, ahead) { ahead } else { end },
        );
        evict(self)?;
        self.shrink()
    }

    /// [`Self::step`] in one batch with the guesses in `draft`, which the cache is then ahead by.
    pub fn step_ahead(&mut self, token: Token, draft: &[Token]) -> Result<()> {
        self.reserve_for_answer(1 + draft.len())?;
        self.decode(&[&[token], draft].concat(), Outputs::All, Phase::Draft)?;
        self.ahead.extend(self.tokens.drain(self.tokens.len() - draft.len()..).rev());
        self.evict_if_due()
    }

    /// Takes back the guesses that have not been confirmed.
    pub fn roll_back(&mut self) -> Result<()> {
        let count = self.ahead.drain(..).len();
        self.cache.take_back(count);
        if count == 0 {
            return Ok(());
        }
        self.unweighed = self.unweighed.saturating_sub(count);
        self.lineage.cut(self.tokens.len());
        let outcome = self.runner.take_back(self.tokens.len(), count);
        self.or_clear(outcome)
    }

    /// Gets the rows that are held ready for how the next tokens see the text.
    pub fn refold(&mut self, phase: Phase) -> Result<()> {
        let (Some(fold), end) = (self.plan.reach.fold, self.tokens.len()) else { return Ok(()) };
        // This goes by the tokens alone, so that going back repeats it.
        let is_answer = matches!(phase, Phase::Answer | Phase::Draft);
        let is_due = end >= fold.start() && (!is_answer || end.is_multiple_of(RETRIEVAL_STEP));
        if is_due && is_answer {
            self.retrieved.of_answer = self.retrieved.search(&self.model, fold, &self.tokens);
        }
        let blocks = self.retrieved.of_prompt.iter().chain(&self.retrieved.of_answer).copied();
        let map =
            fold.position_map(end, self.retrieved.pinned, blocks.filter(|_| phase != Phase::Body));
        if !is_due && self.cache.sees(&map) {
            return Ok(());
        }
        self.notice_folding(end + 1);
        // Quantizing and the log both need the rows as they were written.
        self.prepare_for(end + 1, self.cache.site().unwrap_or_default())?;
        self.flush()?;
        let refold =
            |_, layer: &mut Layer| layer.drop_down_weighted(&map).and_then(|()| layer.refold(&map));
        let outcome = self.cache.for_each(refold);
        self.or_clear(outcome)
    }

    /// The next tokens of an answer that see the text alike.
    pub fn until_retrieval(&self) -> usize {
        let end = self.tokens.len();
        let next = |fold: Fold| (end + 1).next_multiple_of(RETRIEVAL_STEP).max(fold.start());
        self.plan.reach.fold.map_or(usize::MAX, |fold| next(fold) - end)
    }

    /// Says, once, that a text of `tokens` is past the trained context.
    pub fn notice_folding(&mut self, tokens: usize) {
        if self.plan.reach.fold_of(tokens).is_some() {
            self.notices.push(Notice::Folded { trained: self.model.context_length() });
        }
    }

    /// Counts the latest tokens into the tally, if one is kept.
    pub fn update_tally(&mut self) -> Result<()> {
        let Some(tally) = &mut self.tally else { return Ok(()) };
        tally.update(&mut self.cache, self.tokens.len(), self.unweighed == 0)
    }
}
