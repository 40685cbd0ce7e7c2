//! Generating an answer, token by token.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::{Event, Observer, Phase, Reading, Session, plan::Mode, stream::TextStream};
use crate::{
    Error, Result, Sampling, Token,
    llama::{context::Outputs, sampler::Sampler},
};

/// Takes a token of the answer, and the logits that it was sampled from.
pub type Chosen<'a> = &'a mut dyn FnMut(Token, &[f32]);

/// Why an answer ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FinishReason {
    /// The model ended it, or a stop string did.
    Stop,
    /// It reached its most tokens, or the end of the context.
    Length,
    /// The observer stopped it.
    Interrupted,
}

/// Counts and speeds, under llama-server's names. They include scoring, eviction and recall.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Timings {
    /// The prompt's tokens that were reused.
    pub cache_n: usize,
    /// The prompt's tokens that were read now.
    pub prompt_n: usize,
    /// The milliseconds for those.
    pub prompt_ms: f64,
    /// Their rate.
    pub prompt_per_second: f64,
    /// The tokens of the answer.
    pub predicted_n: usize,
    /// The milliseconds for those.
    pub predicted_ms: f64,
    /// Their rate.
    pub predicted_per_second: f64,
}

impl Timings {
    /// Counts in more tokens that were read, and more that were generated.
    pub(crate) fn add(
        &mut self,
        (read, reading_ms): (usize, f64),
        (generated, generating_ms): (usize, f64),
    ) {
        let rate = |tokens: usize, ms: f64| if ms > 0.0 { tokens as f64 * 1e3 / ms } else { 0.0 };
        self.prompt_n += read;
        self.prompt_ms += reading_ms;
        self.prompt_per_second = rate(self.prompt_n, self.prompt_ms);
        self.predicted_n += generated;
        self.predicted_ms += generating_ms;
        self.predicted_per_second = rate(self.predicted_n, self.predicted_ms);
    }
}

/// An answer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Completion {
    /// All that was generated.
    pub text: String,
    /// Why it ended.
    pub finish_reason: FinishReason,
    /// What it took.
    pub timings: Timings,
}

impl Session {
    /// Reads `prompt` and generates what follows it.
    pub fn complete(
        &mut self,
        prompt: &[Token],
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        self.complete_with(prompt, sampling, observer, &mut |_, _| {})
    }

    /// [`Self::complete`], where `chosen` hears of each token before the observer hears of its text.
    pub(crate) fn complete_with(
        &mut self,
        prompt: &[Token],
        sampling: &Sampling,
        observer: Observer<'_>,
        chosen: Chosen<'_>,
    ) -> Result<Completion> {
        // First, so that bad settings do not wait for a long prompt.
        let sampler = Sampler::new(&self.model.weights, sampling, prompt)?;
        let reading = self.read(prompt, observer)?;
        self.generate_with(sampler, reading, sampling, observer, chosen)
    }

    /// Generates what follows the prompt that has just been read, which took `reading`.
    pub fn generate(
        &mut self,
        reading: Reading,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let sampler = Sampler::new(&self.model.weights, sampling, &self.tokens)?;
        self.generate_with(sampler, reading, sampling, observer, &mut |_, _| {})
    }

    fn generate_with(
        &mut self,
        mut sampler: Sampler,
        reading: Reading,
        sampling: &Sampling,
        observer: Observer<'_>,
        chosen: Chosen<'_>,
    ) -> Result<Completion> {
        if !sampler.unenforced.is_empty() {
            let names = sampler.unenforced.join(", ");
            self.notice(format!("answers may break these keywords of the JSON schema: {names}"));
            self.tell(observer);
        }
        let (started, model, before) = (Instant::now(), self.model.clone(), self.tokens.len());
        let (mut stream, mut piece) = (TextStream::new(&sampling.stop), Vec::new());
        let end =
            self.plan.context.min(before.saturating_add(sampling.max_tokens.unwrap_or(usize::MAX)));

        let finish_reason = loop {
            if self.tokens.len() >= end {
                break FinishReason::Length;
            }
            let logits =
                self.logits().ok_or_else(|| Error::Invalid("read a prompt first".into()))?;
            let token = sampler.sample(logits)?;
            if model.vocab().is_end(token) {
                break FinishReason::Stop;
            }
            chosen(token, logits);
            piece.clear();
            model.vocab().append_piece(token, &mut piece);
            let flow = observer(Event::Text(stream.push(&piece)));
            self.step(token)?;
            self.tell(observer);
            if stream.has_stopped() {
                break FinishReason::Stop;
            } else if flow.is_break() {
                break FinishReason::Interrupted;
            }
        };
        let _ = observer(Event::Text(stream.flush()));

        let ms = |time: Duration| time.as_secs_f64() * 1e3;
        let mut timings = Timings { cache_n: reading.reused, ..Timings::default() };
        timings.add(
            (reading.read, ms(reading.time)),
            (self.tokens.len() - before, ms(started.elapsed())),
        );
        Ok(Completion { text: stream.into_text(), finish_reason, timings })
    }

    /// Appends one token as if it had been generated, and evicts when that is due.
    pub fn step(&mut self, token: Token) -> Result<()> {
        if self.tokens.len() >= self.plan.context {
            return Err(Error::too_long(self.tokens.len() + 1, self.plan.context, &self.model));
        }
        let plan = &self.plan;
        let evicts = plan.evicts_while_generating();
        for (layer, budget) in self.context.hooks_mut().layers.iter_mut().zip(&self.budgets) {
            let most = if evicts { budget + plan.step() } else { usize::MAX };
            layer.reserve(layer.len() + 1, plan.room_to_grow(layer.len(), most))?;
        }
        self.decode(&[token], Outputs::Last, Phase::Answer)?;
        self.since_eviction += 1;
        if evicts && self.since_eviction >= self.plan.step() {
            self.evict_in_answer()?;
        }
        Ok(())
    }

    /// As the text grows, its sketches take more of the budget, and the stores give that up.
    fn evict_in_answer(&mut self) -> Result<()> {
        if self.plan.mode != Mode::Recall || self.plan.horizon(self.tokens.len()) == self.horizon()
        {
            return self.evict();
        }
        self.set_budgets(self.planned.0, self.tokens.len());
        self.evict()?;
        self.shrink()
    }
}
