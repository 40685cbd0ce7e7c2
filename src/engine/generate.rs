//! Generating an answer, token by token.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::{
    attended::Tally, detokenize::TextStream, draft::Drafts, lasting, prefill::Reading,
    sequence::Sequence,
};
use crate::{
    error::{Error, Result},
    llama::{Token, chat::Call, sampler::Sampler, sampling::Sampling},
    notice::Notice,
};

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
    /// The tokens that were [guessed](crate::Drafting).
    pub draft_n: usize,
    /// Those that were right.
    pub draft_n_accepted: usize,
}

impl Timings {
    /// Counts in what `more` read, generated and guessed.
    pub(crate) fn add(&mut self, more: &Self) {
        let rate = |tokens: usize, ms: f64| if ms > 0.0 { tokens as f64 * 1e3 / ms } else { 0.0 };
        self.prompt_n += more.prompt_n;
        self.prompt_ms += more.prompt_ms;
        self.prompt_per_second = rate(self.prompt_n, self.prompt_ms);
        self.predicted_n += more.predicted_n;
        self.predicted_ms += more.predicted_ms;
        self.predicted_per_second = rate(self.predicted_n, self.predicted_ms);
        self.draft_n += more.draft_n;
        self.draft_n_accepted += more.draft_n_accepted;
    }

    /// Counts in the prompt of `other`, which led up to this one.
    pub(crate) fn add_reading(&mut self, other: &Self) {
        self.cache_n += other.cache_n;
        self.add(&Self { prompt_n: other.prompt_n, prompt_ms: other.prompt_ms, ..Self::default() });
    }
}

/// An answer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Completion {
    /// All that was generated, but for `reasoning`.
    pub text: String,
    /// What the model thought first, in a [`Chat`](crate::Chat) whose template marks that.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reasoning: String,
    /// The [tools](crate::ChatOptions::tools) that it calls.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<Call>,
    /// Why it ended.
    pub finish_reason: FinishReason,
    /// What it took.
    pub timings: Timings,
}

/// An answer that is being generated. It can wait between any two tokens.
pub struct Generation {
    sampler: Sampler,
    drafts: Drafts,
    stream: TextStream,
    piece: Vec<u8>,
    /// The special tokens that are spelled out in the text, for its parser.
    marks: Vec<Token>,
    reading: Reading,
    started: Instant,
    /// The sequence's length at its start, and the most that it may come to.
    bounds: [usize; 2],
}

pub enum Next<'a> {
    /// A token to [step](Generation::step) by, and the text that is now certain.
    Token(Token, &'a str),
    End(FinishReason),
}

impl Generation {
    /// For what follows the prompt that has just been read, which took `reading`.
    pub fn begin(seq: &mut Sequence, reading: Reading, sampling: &Sampling) -> Result<Self> {
        let sampler = Sampler::new(&seq.model.weights, sampling, &seq.tokens)?;
        if !sampler.unenforced.is_empty() {
            seq.notices.push(Notice::Unenforced { keywords: sampler.unenforced.clone() });
        }
        seq.tally = seq.tally.take().map(|_| Tally::new(seq.tokens.len()));
        let (syntax, before) = (&sampling.syntax, seq.tokens.len());
        let most = before.saturating_add(sampling.max_tokens.unwrap_or(usize::MAX));
        Ok(Self {
            sampler,
            drafts: Drafts::new(),
            stream: TextStream::new([&sampling.stop[..], &syntax.stops].concat()),
            piece: Vec::new(),
            marks: syntax.marks.clone(),
            reading,
            started: Instant::now(),
            bounds: [before, most.min(seq.reach().limit)],
        })
    }

    pub fn next(&mut self, seq: &Sequence) -> Result<Next<'_>> {
        if self.stream.stop().is_some() {
            return Ok(Next::End(FinishReason::Stop));
        } else if seq.tokens.len() >= self.bounds[1] {
            return Ok(Next::End(FinishReason::Length));
        }
        let logits = seq.logits().ok_or_else(|| Error::Invalid("read a prompt first".into()))?;
        let vocab = seq.model.vocab();
        let token = self.sampler.sample(&vocab, logits)?;
        if vocab.is_end(token) {
            return Ok(Next::End(FinishReason::Stop));
        }
        self.drafts.observe(seq, token);
        self.piece.clear();
        vocab.append_marked(token, &self.marks, &mut self.piece);
        Ok(Next::Token(token, self.stream.push(&self.piece)))
    }

    /// [`Sequence::step`] by the token of the last [`Self::next`], which may guess at those after it.
    pub fn step(&mut self, seq: &mut Sequence, token: Token) -> Result<()> {
        self.drafts.step(seq, token, self.bounds[1])
    }

    /// The stop string that ended it.
    pub fn stop(&self) -> Option<&str> {
        self.stream.stop()
    }

    /// The text that was held back.
    pub fn flush(&mut self) -> &str {
        self.stream.flush()
    }

    pub fn finish(self, seq: &mut Sequence, finish_reason: FinishReason) -> Result<Completion> {
        seq.roll_back()?;
        if seq.tokens.len() < self.bounds[0] {
            return Err(Error::Spill { problem: "the answer's rows have been lost".into() });
        }
        let ms = |time: Duration| time.as_secs_f64() * 1e3;
        let mut timings = Timings { cache_n: self.reading.reused, ..Timings::default() };
        timings.add(&Timings {
            prompt_n: self.reading.read,
            prompt_ms: ms(self.reading.time),
            predicted_n: seq.tokens.len() - self.bounds[0],
            predicted_ms: ms(self.started.elapsed()),
            draft_n: self.drafts.drafted,
            draft_n_accepted: self.drafts.accepted,
            ..Timings::default()
        });
        lasting::store_blocks(seq)?;
        let text = self.stream.into_text();
        Ok(Completion {
            text,
            reasoning: String::new(),
            tool_calls: Vec::new(),
            finish_reason,
            timings,
        })
    }
}
