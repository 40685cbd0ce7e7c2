//! Measuring sensitivity, as in the paper: put noise in one layer's cached values, and see how far
//! the output moves.

use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};

use super::{Contents, Identity, LayerEntry, Measured, Profile, calibration::Passages, file, tune};
use crate::{
    cache::{Attention, tap::Perturbation},
    engine::{Session, Settings, experiment::Logits},
    error::{Error, Result},
    event::{Event, Observer, unobserved},
    llama::{Token, model::Model},
    policy::select::Protected,
    stats::{column_means, mean, mean_kl, spearman},
};

/// The tokens whose outputs are compared.
pub const WINDOW: usize = 32;
/// Eviction never takes these, and noise in the attention sinks would drown out all else.
const LEFT_ALONE: Protected = Protected { first: 4, last: 64 };
const MAX_PASSAGES: usize = 1024;

/// How a model is profiled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProfileOptions {
    /// The calibration texts; built-in ones if there are none.
    pub texts: Vec<String>,
    /// How many passages are taken from them.
    pub passages: usize,
    /// The tokens in a passage's prefix, or fewer if the context or a text is short.
    pub prefix: usize,
    /// The size of the noise. Much below 0.3, the rounding of quantized weights drowns it.
    pub alpha: f32,
    /// The same seed gives the same profile.
    pub seed: u64,
    /// CPU threads; one for each core by default.
    pub threads: Option<usize>,
    /// What computes attention.
    pub attention: Attention,
}

impl Default for ProfileOptions {
    fn default() -> Self {
        let (texts, attention) = (Vec::new(), Attention::Auto);
        Self { texts, passages: 8, prefix: 1024, alpha: 0.3, seed: 0, threads: None, attention }
    }
}

impl ProfileOptions {
    pub(crate) fn settings(&self) -> Result<Settings> {
        if !(1..=MAX_PASSAGES).contains(&self.passages) {
            return Err(Error::Invalid(format!("--passages must be from 1 to {MAX_PASSAGES}")));
        } else if !(self.alpha > 0.0 && self.alpha <= 100.0) {
            return Err(Error::Invalid("--alpha must be above 0 and at most 100".into()));
        }
        Ok(Settings { threads: self.threads, attention: self.attention, ..Settings::default() })
    }
}

/// A step is about the work of one token. A layer's trial runs half of the model, on average.
pub const TRIAL_STEPS: usize = WINDOW / 2;

fn steps_in_all(model: &Model, passages: usize, prefix: usize) -> usize {
    let trials = model.layers.budgeted().count() * TRIAL_STEPS;
    passages * (prefix + trials) + tune::passages(passages).len() * tune::STEPS
}

/// Counts steps for an observer, who may stop the work at each.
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

impl Profile {
    /// About how long [`Self::measure`] will take, from a few tokens that are run now.
    #[doc(hidden)]
    pub fn estimate(model: &Model, options: &ProfileOptions) -> Result<Duration> {
        model.check_supported()?;
        let (settings, after) = (options.settings()?, WINDOW + tune::WINDOW);
        let Passages { tokens, prefix } =
            Passages::new(model, &options.texts, options.passages, options.prefix, after)?;
        let mut session = Session::for_experiments(model, &settings, prefix + after, true)?;
        // The first run waits for the weights to be read from the disk.
        session.feed(&tokens[0][..1])?;
        let started = Instant::now();
        session.feed(&tokens[0][1..=WINDOW])?;
        let steps = steps_in_all(model, tokens.len(), prefix);
        Ok(started.elapsed().mul_f64(steps as f64 / WINDOW as f64))
    }

    /// Measures `model`. That takes about as long as reading 13,000 tokens in short prompts.
    pub fn measure(
        model: &Model,
        options: &ProfileOptions,
        observer: Observer<'_>,
    ) -> Result<Self> {
        model.check_supported()?;
        let (settings, after) = (options.settings()?, WINDOW + tune::WINDOW);
        let Passages { tokens: passages, prefix } =
            Passages::new(model, &options.texts, options.passages, options.prefix, after)?;
        if prefix < options.prefix {
            let _ = observer(Event::Notice(&format!(
                "the prefix shrinks to {prefix} tokens, to fit the context and the texts"
            )));
        }
        let mut session = Session::for_experiments(model, &settings, prefix + after, true)?;
        let total = steps_in_all(model, passages.len(), prefix);
        let mut steps = Steps { observer, done: 0, total };
        steps.advance(0)?;

        let mut random = ChaCha8Rng::seed_from_u64(options.seed);
        let (mut output, mut local, mut judged) = (Vec::new(), Vec::new(), Vec::new());
        for (index, passage) in passages.iter().enumerate() {
            session.clear()?;
            session.read(&passage[..prefix], &mut unobserved)?;
            steps.advance(prefix)?;
            let found = perturb_each(
                &mut session,
                &passage[prefix..][..WINDOW],
                options.alpha,
                &mut random,
                &mut steps,
            )?;
            if found.output.iter().chain(&found.local).any(|value| !value.is_finite()) {
                let problem = "gives outputs that are not numbers; download it again";
                return Err(Error::file(model.path(), problem));
            }
            output.push(found.output);
            local.push(found.local);
            if tune::passages(passages.len()).contains(&index) {
                judged.push(tune::try_curves(&mut session, passage, &pooled(&output), &mut steps)?);
            }
        }
        let (sensitivities, local) = (pooled(&output), column_means(&local));
        let trials = tune::trials(&judged);

        let half = |parity: usize| {
            pooled(&output.iter().skip(parity).step_by(2).cloned().collect::<Vec<_>>())
        };
        let entry = |(place, layer): (usize, &crate::llama::layers::Cached)| LayerEntry {
            layer: layer.index,
            sensitivity: rounded(sensitivities[place]),
            local: rounded(local[place]),
        };
        let calibration = match options.texts.concat() {
            own if own.is_empty() => "built-in".into(),
            own => format!(
                "{} bytes with the XXH3 {:016x}",
                own.len(),
                xxhash_rust::xxh3::xxh3_64(own.as_bytes())
            ),
        };
        let ProfileOptions { alpha, seed, .. } = *options;
        Ok(Self(Contents {
            format: file::FORMAT.into(),
            version: file::VERSION,
            model: Identity::of(model),
            settings: Measured {
                alpha,
                passages: passages.len(),
                prefix,
                window: WINDOW,
                seed,
                calibration,
            },
            agreement: spearman(&half(0), &half(1)).map(rounded),
            layers: model.layers.budgeted().enumerate().map(entry).collect(),
            curve: tune::choose(&trials),
            trials,
        }))
    }
}

/// The mean over passages, with each scaled to the same total first. Code and records give several
/// times the KL of prose, and would otherwise decide the order of the layers on their own.
pub fn pooled(passages: &[Vec<f64>]) -> Vec<f64> {
    let overall = mean(&passages.concat());
    let scaled = |passage: &Vec<f64>| {
        let factor = overall / mean(passage).max(f64::MIN_POSITIVE);
        passage.iter().map(|kl| kl * factor).collect::<Vec<_>>()
    };
    column_means(&passages.iter().map(scaled).collect::<Vec<_>>())
}

/// To the 4 digits that mean something.
pub(super) fn rounded(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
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
    let layers = session.instrument().layers.len();
    let run = |session: &mut Session, perturbation: Option<Perturbation>| {
        let tap = &mut session.instrument().tap;
        (tap.perturbation, tap.outputs) = (perturbation, Some(vec![Vec::new(); layers]));
        let logits = session.preview(window);
        let tap = &mut session.instrument().tap;
        tap.perturbation = None;
        Ok((logits?, tap.outputs.take().unwrap_or_default()))
    };

    session.instrument().tap.cuts = Some((0..layers).map(|_| None).collect());
    let (intact, intact_outputs) = run(session, None)?;
    let mut found = Disturbance::default();
    for place in 0..layers {
        let noise = Perturbation::new(&session.instrument().layers, place, rows.clone(), |value| {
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
    session.instrument().tap.cuts = None;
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
    let mut session = Session::for_experiments(model, settings, tokens.len(), true)?;
    session.read(prefix, &mut unobserved)?;
    let before = session.preview(window)?;
    let mut steps = Steps { observer: &mut unobserved, done: 0, total: 0 };
    perturb_each(&mut session, window, 1.0, &mut ChaCha8Rng::seed_from_u64(0), &mut steps)?;
    Ok([before, session.preview(window)?])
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
    let mut session = Session::for_experiments(model, settings, tokens.len(), true)?;
    session.read(prefix, &mut unobserved)?;
    let layers = session.instrument().layers.len();
    session.instrument().tap.cuts = cut.then(|| (0..layers).map(|_| None).collect());
    let mut all = vec![session.preview(window)?];
    for place in 0..layers {
        let cache = session.instrument();
        let halve = |value: &mut [f32]| value.iter_mut().for_each(|element| *element /= 2.0);
        cache.tap.perturbation =
            Some(Perturbation::new(&cache.layers, place, 0..prefix.len(), halve));
        all.push(session.preview(window)?);
    }
    Ok((all, session.instrument().tap.cuts.iter().flatten().flatten().count()))
}

fn length(vector: impl Iterator<Item = f32>) -> f64 {
    vector.map(|element| f64::from(element).powi(2)).sum::<f64>().sqrt()
}
