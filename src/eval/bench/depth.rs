//! Speed far into a text, as llama-bench's `--depth` measures it, without the wait for that text.
//!
//! Ours goes on from the lasting cache. Stock gets rows that were never computed, since its speed does not
//! depend on them. The limit takes turns with each, so that both meet the same drift of the machine.

use std::time::Instant;

use serde::Serialize;

use super::LIMIT_TOKENS;
use crate::{
    engine::{PrefillState, Session, plan::RECALLING_QUESTION},
    error::Result,
    eval::summary::Spread,
    event::{Observer, unobserved},
    llama::{Token, context::Run},
};

/// The tokens of a prompt that are timed. A question follows them, and then the answer.
pub const PROMPT: usize = 512;

/// The tokens that a run needs.
pub fn context(depth: usize, generated: usize) -> usize {
    depth + PROMPT + RECALLING_QUESTION + generated
}

/// What one run measured, or several.
#[derive(Serialize)]
pub struct Speeds<Speed = f64> {
    pub prompt_per_second: Speed,
    pub predicted_per_second: Speed,
    /// Those two over the limit's.
    pub prompt_of_limit: Speed,
    pub predicted_of_limit: Speed,
    /// Stock does not read the question.
    pub question_seconds: Option<Speed>,
    pub bytes: usize,
}

impl Speeds<Spread> {
    /// There is at least one of the `runs`.
    pub fn of(runs: &[Speeds]) -> Self {
        let spread = |field: fn(&Speeds) -> f64| Spread::of(runs.iter().map(field));
        let questions: Option<Vec<f64>> = runs.iter().map(|run| run.question_seconds).collect();
        Self {
            prompt_per_second: spread(|run| run.prompt_per_second),
            predicted_per_second: spread(|run| run.predicted_per_second),
            prompt_of_limit: spread(|run| run.prompt_of_limit),
            predicted_of_limit: spread(|run| run.predicted_of_limit),
            question_seconds: questions.map(Spread::of),
            bytes: runs[0].bytes,
        }
    }
}

/// Times `session` on what follows the first `depth` tokens of `text`, which fills a [`context`]. The answer
/// is the text's own end. `observer` hears of reading up to the depth.
pub fn run(
    session: &mut Session,
    limit: &mut Session,
    text: &[Token],
    depth: usize,
    observer: Observer<'_>,
) -> Result<Speeds> {
    let (prompt, answer) = text.split_at(context(depth, 0));
    if session.seq.plan.stock {
        session.clear()?;
        occupy(session, &text[..depth])?;
    } else {
        session.read(&text[..depth], observer)?;
    }
    // The weights are mapped from disk, and the first pass pays for that.
    limit.read(&text[..8], &mut unobserved)?;
    limit.clear()?;
    let limits = seconds(|| limit.read(&text[..PROMPT], &mut unobserved).map(drop))?;
    let (prompt_per_second, question_seconds) = read(session, prompt)?;

    limit.read(&text[..LIMIT_TOKENS], &mut unobserved)?;
    let mut steps = [0.0; 2];
    for &token in answer {
        steps[0] += seconds(|| session.step(token))?;
        steps[1] += seconds(|| limit.step(token))?;
    }
    Ok(Speeds {
        prompt_per_second,
        predicted_per_second: answer.len() as f64 / steps[0],
        prompt_of_limit: prompt_per_second * limits / PROMPT as f64,
        predicted_of_limit: steps[1] / steps[0],
        question_seconds,
        bytes: session.usage().bytes,
    })
}

/// Reads the rest of `prompt`. Returns the tokens a second before its question, and the time for that.
fn read(session: &mut Session, prompt: &[Token]) -> Result<(f64, Option<f64>)> {
    let depth = session.tokens().len();
    if session.seq.plan.stock {
        let body = seconds(|| session.read(&prompt[..depth + PROMPT], &mut unobserved).map(drop))?;
        occupy(session, &prompt[depth + PROMPT..])?;
        return Ok((PROMPT as f64 / body, None));
    }
    // It is not to find these tokens stored by an earlier run.
    let seq = &mut session.seq;
    let disk = seq.plan.disk.take();
    let mut state = PrefillState::begin(seq, prompt)?;
    seq.plan.disk = disk;
    let body = seconds(|| {
        while seq.tokens.len() < depth + PROMPT {
            state.advance(seq, prompt)?;
        }
        if seq.plan.bounded { seq.evict() } else { Ok(()) }
    })?;
    let read = state.reading.read;
    let question = seconds(|| {
        while seq.tokens.len() < prompt.len() {
            state.advance(seq, prompt)?;
        }
        Ok(())
    })?;
    Ok((read as f64 / body, Some(question)))
}

/// Appends `tokens` to a stock session, and computes nothing.
fn occupy(Session { seq }: &mut Session, tokens: &[Token]) -> Result<()> {
    for tokens in tokens.chunks(seq.plan.chunk) {
        seq.runner.context().occupy(Run {
            position: seq.tokens.len(),
            tokens,
            ..Run::default()
        })?;
        seq.tokens.extend(tokens);
    }
    Ok(())
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}
