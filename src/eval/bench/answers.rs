//! More answers to the prompt that a run has read: with drafts, and with the log on the disk.

use std::{ops::ControlFlow, time::Instant};

use serde::{Deserialize, Serialize};

use super::LIMIT_TOKENS;
use crate::{
    engine::{Drafting, Session},
    error::Result,
    eval::summary::Spread,
    event::{Event, unobserved},
    llama::{Token, sampling::Sampling},
    stats,
};

/// An edit changes one token in so many.
const EDITED: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Work {
    /// The model goes on in its own words. They are sampled, since a greedy answer soon repeats itself.
    Prose,
    /// It copies a passage from the middle of the prompt, with changes. That is dictated, so that it is
    /// the same for all, however well they could do it.
    Edit,
}

/// What sets an answer apart from the plain one to the same work, which comes before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Variant {
    Plain,
    Drafted,
    /// The log is taken out of the page cache before each token. The time for that is left out.
    Cold,
}

/// One answer, with its speed, or those of several runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer<Speed = f64> {
    pub work: Work,
    pub variant: Variant,
    pub predicted_per_second: Speed,
    /// That speed over the limit's, which takes a step after each token. A machine's speed drifts, but
    /// then it does so for both. None without stock.
    pub of_limit: Option<Speed>,
    pub draft_n: usize,
    pub draft_n_accepted: usize,
    /// Of the log.
    pub reads_per_token: f64,
    pub text: String,
}

impl Answer {
    /// This one, with the speeds of `all` runs of it.
    pub fn over(self, all: &[&Self]) -> Answer<Spread> {
        let Self { work, variant, draft_n, draft_n_accepted, reads_per_token, text, .. } = self;
        let of_limit: Option<Vec<f64>> = all.iter().map(|one| one.of_limit).collect();
        Answer {
            work,
            variant,
            predicted_per_second: Spread::of(all.iter().map(|one| one.predicted_per_second)),
            of_limit: of_limit.map(Spread::of),
            draft_n,
            draft_n_accepted,
            reads_per_token,
            text,
        }
    }
}

/// Each work that has one of `variants`, plain and then in those. A draft is by `drafting`.
pub fn measure(
    session: &mut Session,
    mut limit: Option<Session>,
    prompt: &[Token],
    generated: usize,
    variants: &[Variant],
    drafting: Drafting,
) -> Result<Vec<Answer>> {
    let mut answers = Vec::new();
    for work in [Work::Prose, Work::Edit] {
        let can_be_cold = work == Work::Prose && session.seq.cache.log.is_some();
        let mut own: Vec<Variant> =
            variants.iter().copied().filter(|&one| one != Variant::Cold || can_be_cold).collect();
        own.splice(..0, (!own.is_empty()).then_some(Variant::Plain));

        let mut sampling = Sampling::default();
        (sampling.max_tokens, sampling.ignore_eos, sampling.seed) =
            (Some(generated), true, Some(0));
        if work == Work::Edit {
            let passage = prompt.iter().cycle().skip(prompt.len() / 2).zip(1..=generated);
            let change = |nth: usize| prompt[nth % prompt.len()];
            let edit = |(&token, nth)| if nth % EDITED == 0 { change(nth) } else { token };
            sampling.dictated = passage.map(edit).collect();
        }
        for variant in own {
            session.seq.plan.drafting =
                if variant == Variant::Drafted { drafting } else { Drafting::None };
            answers.push(answer(session, limit.as_mut(), prompt, &sampling, work, variant)?);
        }
    }
    Ok(answers)
}

fn answer(
    session: &mut Session,
    mut limit: Option<&mut Session>,
    prompt: &[Token],
    sampling: &Sampling,
    work: Work,
    variant: Variant,
) -> Result<Answer> {
    let reading = session.read(prompt, &mut unobserved)?;
    if let Some(limit) = &mut limit {
        limit.read(&prompt[..prompt.len().min(LIMIT_TOKENS)], &mut unobserved)?;
    }
    let spill = session.seq.cache.log.clone();
    let reads = || spill.as_ref().map_or(0, |spill| spill.traffic().reads);
    let (reads_before, mut left_out, mut limit_steps) = (reads(), 0.0, Vec::new());
    let mut between_tokens = || {
        let started = Instant::now();
        if let Some(limit) = &mut limit {
            limit.step(prompt[limit_steps.len() % prompt.len()])?;
            limit_steps.push(started.elapsed().as_secs_f64());
        }
        spill.iter().filter(|_| variant == Variant::Cold).try_for_each(|spill| spill.uncache())?;
        left_out += started.elapsed().as_secs_f64();
        Ok(())
    };
    let mut outcome: Result<()> = Ok(());
    let completion = session.generate(reading, sampling, &mut |_: Event<'_>| {
        if outcome.is_ok() {
            outcome = between_tokens();
        }
        if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    outcome?;
    let (timings, tokens) = (completion.timings, completion.timings.predicted_n as f64);
    let predicted_per_second = tokens / (timings.predicted_ms / 1e3 - left_out);
    Ok(Answer {
        work,
        variant,
        predicted_per_second,
        of_limit: limit.map(|_| predicted_per_second * stats::mean(&limit_steps)),
        draft_n: timings.draft_n,
        draft_n_accepted: timings.draft_n_accepted,
        reads_per_token: (reads() - reads_before) as f64 / tokens,
        text: completion.text,
    })
}
