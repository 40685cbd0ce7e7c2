//! Measuring a profile, passage by passage.

use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::trial;
use super::{
    Contents, Identity, LayerEntry, Measured, Profile,
    calibration::Passages,
    file,
    perturb::{Steps, TRIAL_STEPS, WINDOW, perturb_each},
    tune,
};
use crate::{
    cache::options::Attention,
    engine::Settings,
    error::{Error, Result},
    event::{Observer, unobserved},
    llama::model::Model,
    notice::Notice,
    stats::{column_means, mean, spearman},
};

const MAX_PASSAGES: usize = 1024;
/// The default profile ends after this many of its passages, or a later one, once its halves agree so well.
const SETTLED: (usize, f64) = (6, 0.9);

/// How a model is profiled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProfileOptions {
    /// The calibration texts; built-in ones if there are none.
    pub texts: Vec<String>,
    /// How many passages are taken from them. The default 8 of the built-in texts end early, once the
    /// order of the layers has settled.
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

fn steps_in_all(model: &Model, passages: usize, prefix: usize) -> usize {
    let trials = model.layers.budgeted().count() * TRIAL_STEPS;
    passages * (prefix + trials) + tune::passages(passages).len() * tune::STEPS
}

impl Profile {
    /// About how long [`Self::measure`] will take, from a few tokens that are run now.
    #[doc(hidden)]
    pub fn estimate(model: &Model, options: &ProfileOptions) -> Result<Duration> {
        model.check_supported()?;
        let (settings, after) = (options.settings()?, WINDOW + tune::WINDOW);
        let Passages { tokens, prefix } =
            Passages::new(model, &options.texts, options.passages, options.prefix, after)?;
        let mut session = trial::session(model, &settings, prefix + after)?;
        // The first run waits for the weights to be read from the disk.
        session.feed(&tokens[0][..1])?;
        let started = Instant::now();
        session.feed(&tokens[0][1..=WINDOW])?;
        let steps = steps_in_all(model, tokens.len(), prefix);
        Ok(started.elapsed().mul_f64(steps as f64 / WINDOW as f64))
    }

    /// Measures `model`. That takes about as long as reading 10,000 to 14,000 tokens in short prompts.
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
            Notice::PrefixShrunk { prefix }.tell(observer);
        }
        let mut session = trial::session(model, &settings, prefix + after)?;
        let total = steps_in_all(model, passages.len(), prefix);
        let mut steps = Steps { observer, done: 0, total };
        steps.advance(0)?;

        let may_settle =
            options.texts.is_empty() && options.passages == ProfileOptions::default().passages;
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
            if may_settle && output.len() >= SETTLED.0 && agreement(&output) >= Some(SETTLED.1) {
                break;
            }
        }
        steps.advance(total - steps.done)?;
        let (sensitivities, local) = (pooled(&output), column_means(&local));
        let trials = tune::trials(&judged);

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
                passages: output.len(),
                prefix,
                window: WINDOW,
                seed,
                calibration,
            },
            agreement: agreement(&output).map(rounded),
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

/// Of the odd passages with the even ones.
fn agreement(passages: &[Vec<f64>]) -> Option<f64> {
    let half = |parity| pooled(&Vec::from_iter(passages.iter().skip(parity).step_by(2).cloned()));
    spearman(&half(0), &half(1))
}

/// To the 4 digits that mean something.
pub(super) fn rounded(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}
