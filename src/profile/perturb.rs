//! Measuring sensitivity, as in the paper: put noise in one layer's cached values, and see how far
//! the output moves.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};

use super::trial;
use crate::{
    cache::tap::Perturbation,
    engine::{Logits, Session, Settings},
    error::{Error, Result},
    event::{Event, Observer, unobserved},
    llama::{Token, model::Model},
    policy::select::Protected,
    stats::mean_kl,
};

/// The tokens whose outputs are compared.
pub const WINDOW: usize = 32;
/// Eviction never takes these, and noise in the attention sinks would drown out all else.
const LEFT_ALONE: Protected = Protected { first: 4, last: 64 };
/// A layer's trial runs half of the model, on average.
pub const TRIAL_STEPS: usize = WINDOW / 2;

/// Counts steps for an observer, who may stop the work at each. A step is about the work of one token.
pub struct Steps<'a> {
    pub observer: Observer<'a>,
    pub done: usize,
    pub total: usize,
}

impl Steps<'_> {
    pub fn advance(&mut self, steps: usize) -> Result<()> {
        self.done += steps;
        let flow = (self.observer)(Event::Progress { done: self.done, total: self.total });
        if flow.is_break() { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// What noise in each layer that has a budget does to one window.
#[derive(Default)]
pub struct Disturbance {
    /// The mean KL of the model's outputs.
    pub output: Vec<f64>,
    /// The relative L2 change in the layer's own attention output.
    pub local: Vec<f64>,
}

/// Runs `window` after the session's tokens: intact, and then with noise in each layer in turn.
/// The session must watch its graphs, and ends as it began.
pub fn perturb_each(
    session: &mut Session,
    window: &[Token],
    alpha: f32,
    random: &mut ChaCha8Rng,
    steps: &mut Steps<'_>,
) -> Result<Disturbance> {
    let rows = LEFT_ALONE.first..session.tokens().len() - LEFT_ALONE.last;
    let layers = session.seq.cache.layers.len();
    let run = |session: &mut Session, perturbation: Option<Perturbation>| {
        let tap = &mut session.seq.cache.tap;
        (tap.perturbation, tap.outputs) = (perturbation, Some(vec![Vec::new(); layers]));
        let logits = trial::preview(session, window);
        let tap = &mut session.seq.cache.tap;
        tap.perturbation = None;
        Ok((logits?, tap.outputs.take().unwrap_or_default()))
    };

    session.seq.cache.tap.cuts = Some((0..layers).map(|_| None).collect());
    let (intact, intact_outputs) = run(session, None)?;
    let mut found = Disturbance::default();
    for place in 0..layers {
        let noise = Perturbation::new(&session.seq.cache.layers, place, rows.clone(), |value| {
            let size = alpha * length(value.iter().copied()) as f32;
            for element in value {
                *element += size * Distribution::<f32>::sample(&StandardNormal, random);
            }
        });
        let (noisy, outputs) = run(session, Some(noise))?;
        let (before, after) = (&intact_outputs[place], &outputs[place]);
        let change = length(before.iter().zip(after).map(|(before, after)| after - before));
        found.output.push(mean_kl(&intact, &noisy));
        found.local.push(change / length(before.iter().copied()).max(1e-30));
        steps.advance(TRIAL_STEPS)?;
    }
    session.seq.cache.tap.cuts = None;
    Ok(found)
}

/// The logits of the last window of `tokens`, before and after each layer has been perturbed.
/// They are the same to the bit if profiling leaves no trace.
pub fn logits_around_noise(
    model: &Model,
    settings: &Settings,
    tokens: &[Token],
) -> Result<[Logits; 2]> {
    let (prefix, window) = tokens.split_at(tokens.len().saturating_sub(WINDOW));
    let mut session = trial::session(model, settings, tokens.len())?;
    session.read(prefix, &mut unobserved)?;
    let before = trial::preview(&mut session, window)?;
    let mut steps = Steps { observer: &mut unobserved, done: 0, total: 0 };
    perturb_each(&mut session, window, 1.0, &mut ChaCha8Rng::seed_from_u64(0), &mut steps)?;
    Ok([before, trial::preview(&mut session, window)?])
}

/// For the last window of `tokens`: its intact logits, and each layer's with its values halved. If they
/// are `cut`, trials run only what follows their layer. The number is of the layers where they could.
pub fn logits_of_trials(
    model: &Model,
    settings: &Settings,
    tokens: &[Token],
    cut: bool,
) -> Result<(Vec<Logits>, usize)> {
    let (prefix, window) = tokens.split_at(tokens.len().saturating_sub(WINDOW));
    let mut session = trial::session(model, settings, tokens.len())?;
    session.read(prefix, &mut unobserved)?;
    let layers = session.seq.cache.layers.len();
    session.seq.cache.tap.cuts = cut.then(|| (0..layers).map(|_| None).collect());
    let mut all = vec![trial::preview(&mut session, window)?];
    for place in 0..layers {
        let cache = &mut session.seq.cache;
        let halve = |value: &mut [f32]| value.iter_mut().for_each(|element| *element /= 2.0);
        cache.tap.perturbation =
            Some(Perturbation::new(&cache.layers, place, 0..prefix.len(), halve));
        all.push(trial::preview(&mut session, window)?);
    }
    Ok((all, session.seq.cache.tap.cuts.iter().flatten().flatten().count()))
}

fn length(vector: impl Iterator<Item = f32>) -> f64 {
    vector.map(|element| f64::from(element).powi(2)).sum::<f64>().sqrt()
}
