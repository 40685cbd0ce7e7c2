//! One run of the benchmark, and the summary of several.

pub mod answers;
pub mod depth;

use serde::{Deserialize, Serialize};

use self::answers::{Answer, Variant};
use super::summary::Spread;
use crate::{
    engine::{Drafting, Session, Settings},
    error::{Error, Result},
    event::unobserved,
    llama::{Token, counts::Counts, sampling::Sampling},
    os,
};

/// The prompt with which stock llama.cpp shows the limit: the speed of an almost empty cache.
pub const LIMIT_TOKENS: usize = 64;
/// A follow-up question, in tokens.
const FOLLOW_UP: usize = 32;
/// Its answer, as far as the context has room.
pub const FOLLOW_UP_ANSWER: usize = 16;

/// What one process measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub prompt_per_second: f64,
    pub predicted_per_second: f64,
    /// For the prompt and the answer.
    pub seconds: f64,
    /// Until the first token of the answer to a second question.
    pub follow_up_seconds: f64,
    /// From the log, for that question and its answer.
    pub follow_up_read_bytes: usize,
    pub bytes: usize,
    pub device_bytes: usize,
    pub peak_bytes: usize,
    pub spill_bytes: usize,
    pub peak_rss: usize,
    pub backend: String,
    /// For all generated tokens.
    pub counts: Counts,
    pub answers: Vec<Answer>,
}

/// The tokens that a run needs beyond its prompt.
pub fn tokens_after_prompt(generated: usize) -> usize {
    generated + FOLLOW_UP + 1
}

/// Reads `tokens` tokens of `text`, repeated if need be, generates `generated` more, and answers a
/// follow-up, all without drafts. Then it answers again in `variants`, in turns with the limit if that
/// has settings. The process must have run nothing else, or its peak memory is not this run's.
pub fn run(
    session: &mut Session,
    text: &str,
    tokens: usize,
    generated: usize,
    variants: &[Variant],
    limit: Option<&Settings>,
) -> Result<Run> {
    let drafting = std::mem::replace(&mut session.seq.plan.drafting, Drafting::None);
    if let Some(spill) =
        session.seq.cache.log.as_ref().filter(|_| variants.contains(&Variant::Cold))
    {
        spill.uncache()?;
    }
    let text = session.model().tokenize(text);
    if text.is_empty() {
        return Err(Error::Invalid("the text is empty; give one with -f, or none".into()));
    }
    let prompt: Vec<Token> = text.iter().copied().cycle().take(tokens).collect();
    let sampling = |tokens| Sampling { ignore_eos: true, ..Sampling::greedy(tokens) };
    // The weights are mapped from disk, and the first pass pays for that.
    session.complete(&prompt[..tokens.min(8)], &sampling(2), &mut unobserved)?;
    session.clear()?;

    let reading = session.read(&prompt, &mut unobserved)?;
    let (answer, counts) =
        Counts::during(|| session.generate(reading, &sampling(generated), &mut unobserved));
    let (timings, usage) = (answer?.timings, session.usage());
    let longer: Vec<Token> = session
        .tokens()
        .iter()
        .chain(text.iter().cycle().skip(1).take(FOLLOW_UP))
        .copied()
        .collect();
    let follow_up =
        session.complete(&longer, &sampling(FOLLOW_UP_ANSWER), &mut unobserved)?.timings;
    // Before the limit adds to it.
    let peak_rss = os::peak_rss();
    let context = Some(tokens.min(LIMIT_TOKENS) + tokens_after_prompt(generated));
    let limit = limit.filter(|_| !variants.is_empty()).map(|settings| {
        Session::new(session.model(), &Settings { context, ..settings.clone() }, None)
    });
    Ok(Run {
        prompt_per_second: timings.prompt_per_second,
        predicted_per_second: timings.predicted_per_second,
        seconds: (timings.prompt_ms + timings.predicted_ms) / 1e3,
        follow_up_seconds: follow_up.prompt_ms / 1e3,
        follow_up_read_bytes: session.usage().read_bytes,
        bytes: usage.bytes,
        device_bytes: usage.device_bytes,
        peak_bytes: session.usage().peak_bytes,
        spill_bytes: usage.spill_bytes,
        peak_rss,
        backend: session.backend(),
        counts,
        answers: answers::measure(
            session,
            limit.transpose()?,
            &prompt,
            generated,
            variants,
            drafting,
        )?,
    })
}

/// Repeated runs of one contender at one length.
#[derive(Serialize)]
pub struct Row {
    pub name: String,
    pub tokens: usize,
    pub backend: String,
    pub runs: usize,
    pub prompt_per_second: Spread,
    pub predicted_per_second: Spread,
    pub seconds: Spread,
    pub follow_up_seconds: Spread,
    pub follow_up_read_bytes: usize,
    pub bytes: usize,
    pub device_bytes: usize,
    pub peak_bytes: usize,
    pub spill_bytes: usize,
    pub peak_rss: Spread,
    pub counts: Counts,
    pub answers: Vec<Answer<Spread>>,
    /// Of the medians; none if stock was not run.
    pub ratio_to_stock: Option<Ratios>,
}

#[derive(Serialize)]
pub struct Ratios {
    pub prompt_per_second: f64,
    pub predicted_per_second: f64,
    pub bytes: f64,
    pub peak_rss: f64,
}

impl Row {
    /// Neither list of runs is empty.
    pub fn new(name: String, tokens: usize, runs: &[Run], stock: Option<&[Run]>) -> Self {
        let spread = |field: fn(&Run) -> f64| Spread::of(runs.iter().map(field));
        let ratio = |stock: &[Run], field: fn(&Run) -> f64| {
            spread(field).median / Spread::of(stock.iter().map(field)).median
        };
        let answer = |(first, index): (&Answer, usize)| {
            first.clone().over(&Vec::from_iter(runs.iter().map(|run| &run.answers[index])))
        };
        Self {
            answers: runs[0].answers.iter().zip(0..).map(answer).collect(),
            name,
            tokens,
            backend: runs[0].backend.clone(),
            runs: runs.len(),
            prompt_per_second: spread(|run| run.prompt_per_second),
            predicted_per_second: spread(|run| run.predicted_per_second),
            seconds: spread(|run| run.seconds),
            follow_up_seconds: spread(|run| run.follow_up_seconds),
            follow_up_read_bytes: runs[0].follow_up_read_bytes,
            bytes: runs[0].bytes,
            device_bytes: runs[0].device_bytes,
            peak_bytes: runs[0].peak_bytes,
            spill_bytes: runs[0].spill_bytes,
            peak_rss: spread(|run| run.peak_rss as f64),
            counts: runs[0].counts,
            ratio_to_stock: stock.map(|stock| Ratios {
                prompt_per_second: ratio(stock, |run| run.prompt_per_second),
                predicted_per_second: ratio(stock, |run| run.predicted_per_second),
                bytes: ratio(stock, |run| run.bytes as f64),
                peak_rss: ratio(stock, |run| run.peak_rss as f64),
            }),
        }
    }
}
