//! The library's handle on a sequence.

use std::path::Path;

use super::{
    generate::{Completion, FinishReason, Generation, Next},
    plan::{Mode, Plan, Sensitivities},
    prefill::{PrefillState, Reading},
    quantize,
    saved::{load::Saved, write},
    sequence::Sequence,
    settings::Settings,
    usage::{self, CacheUsage},
};
use crate::{
    cache::log::check_room,
    error::{Error, Result},
    event::{Event, Observer},
    llama::{Token, model::Model, sampler::Sampler, sampling::Sampling},
};

/// A model's memory of one sequence of tokens, within a budget.
///
/// Each call of [`Session::read`] takes a whole prompt, and only reads what it does not share
/// with the tokens that came before, or with the [lasting cache](Settings::cache_disk).
pub struct Session {
    pub(crate) seq: Sequence,
}

impl Session {
    pub(crate) fn with(
        model: &Model,
        settings: &Settings,
        sensitivities: Option<Sensitivities>,
    ) -> Result<Self> {
        let plan = Plan::new(model, settings, sensitivities)?;
        let roundings =
            plan.quantizes().then(|| quantize::key_roundings(model, settings)).transpose()?;
        let mut seq = Sequence::new(model, plan, false)?;
        roundings.inspect(|roundings| quantize::choose_types(&mut seq.plan, &seq.cache, roundings));
        seq.budgets = seq.planned_budgets();
        Ok(Self { seq })
    }

    /// Fails if it recalls, and can make no spill file. What is too old leaves the lasting cache.
    #[doc(hidden)]
    pub fn prepare_disk(&self) -> Result<()> {
        let plan = &self.seq.plan;
        plan.disk.iter().for_each(|disk| disk.tidy(None));
        if plan.mode == Mode::Recall { check_room(&plan.spill_folder, 0) } else { Ok(()) }
    }

    /// The model that it runs.
    pub fn model(&self) -> &Model {
        &self.seq.model
    }

    /// The most tokens that it can hold. Without a [`Settings::context`], that is as many as the
    /// model was trained on.
    pub fn context_length(&self) -> usize {
        self.seq.plan.reach.limit
    }

    /// The tokens so far: the last prompt, and what has been generated since.
    pub fn tokens(&self) -> &[Token] {
        &self.seq.tokens
    }

    /// The logits for the next token, if the last call read or generated any.
    pub fn logits(&self) -> Option<&[f32]> {
        self.seq.logits()
    }

    /// Forgets all tokens, and frees their rows.
    pub fn clear(&mut self) -> Result<()> {
        self.seq.clear()
    }

    /// Passes on the notices that are waiting. Every call that takes an observer does so too.
    pub fn tell(&mut self, observer: Observer<'_>) {
        self.seq.notices.tell(observer);
    }

    /// Makes `prompt` the sequence. Only what it does not share with [`Self::tokens`] is read.
    ///
    /// If the observer stops it, the result is [`Error::Interrupted`], and what has been read so
    /// far stays for the next call.
    pub fn read(&mut self, prompt: &[Token], observer: Observer<'_>) -> Result<Reading> {
        let outcome = PrefillState::begin(&mut self.seq, prompt).and_then(|mut state| {
            let mut is_done = false;
            loop {
                self.tell(observer);
                let Reading { reused, read, .. } = state.reading;
                let flow = observer(Event::Progress { done: read, total: prompt.len() - reused });
                match is_done {
                    true => return Ok(state.reading),
                    false if flow.is_break() => return Err(Error::Interrupted),
                    false => is_done = state.advance(&mut self.seq, prompt)?,
                }
            }
        });
        self.tell(observer);
        outcome
    }

    /// Appends one token as if it had been generated, and evicts when that is due.
    pub fn step(&mut self, token: Token) -> Result<()> {
        self.seq.step(token)
    }

    /// Reads `prompt` and generates what follows it.
    pub fn complete(
        &mut self,
        prompt: &[Token],
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        // First, so that bad settings do not wait for a long prompt.
        Sampler::new(&self.seq.model.weights, sampling, prompt)?;
        let reading = self.read(prompt, observer)?;
        self.generate(reading, sampling, observer)
    }

    /// Generates what follows the prompt that has just been read, which took `reading`.
    pub fn generate(
        &mut self,
        reading: Reading,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let mut generation = Generation::begin(&mut self.seq, reading, sampling)?;
        self.tell(observer);
        let finish_reason = loop {
            let (token, flow) = match generation.next(&self.seq) {
                Ok(Next::Token(token, text)) => (token, observer(Event::Text(text))),
                Ok(Next::End(reason)) => break reason,
                Err(error) => return self.seq.roll_back().and(Err(error)),
            };
            generation.step(&mut self.seq, token)?;
            self.tell(observer);
            if flow.is_break() && generation.stop().is_none() {
                break FinishReason::Interrupted;
            }
        };
        let _ = observer(Event::Text(generation.flush()));
        let completion = generation.finish(&mut self.seq, finish_reason);
        self.tell(observer);
        completion
    }

    /// What the cache holds now.
    pub fn usage(&self) -> CacheUsage {
        usage::usage(&self.seq)
    }

    /// The positions that are held, as `[layer][kv head][position]` in the order of the text.
    /// A layer without a budget has no heads.
    pub fn kept(&self) -> Vec<Vec<Vec<usize>>> {
        usage::kept(&self.seq)
    }

    /// Writes the session to `path`, whole or not at all.
    pub fn save(&mut self, path: impl AsRef<Path>) -> Result<()> {
        write::save(&mut self.seq, path.as_ref(), |_| {})
    }

    /// Replaces the session with the one saved at `path`, which must be of the same model. A file
    /// that is refused changes nothing.
    pub fn load(&mut self, path: impl AsRef<Path>, observer: Observer<'_>) -> Result<()> {
        Saved::open(path.as_ref(), self.model())?.import(&mut self.seq, observer)
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session").field("tokens", &self.seq.tokens.len()).finish_non_exhaustive()
    }
}
