//! The paper's diagnostic: does sensitivity rank layers as real compression hurts them?

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::summary::{Mean, Spread};
use crate::{
    engine::Settings,
    error::Result,
    event::{Observer, unobserved},
    llama::model::Model,
    policy::{budget::Budget, method::Method, scorers::snapkv},
    profile::trial,
    profile::{
        ProfileOptions,
        calibration::Passages,
        measure::pooled,
        perturb::{Steps, TRIAL_STEPS, WINDOW, perturb_each},
    },
    stats::{column_means, mean_kl, spearman},
};

#[derive(Serialize)]
pub struct Report {
    pub prefix: usize,
    /// The rows that a layer is compressed to.
    pub rows: usize,
    pub layers: Vec<Layer>,
    pub correlations: Vec<Correlation>,
}

#[derive(Serialize)]
pub struct Layer {
    pub layer: usize,
    /// The window's KL when this layer alone is compressed by SnapKV.
    pub damage: Mean,
    /// As a profile has it.
    pub sensitivity: f64,
    pub local: f64,
}

/// Spearman's correlation of one signal with damage.
#[derive(Serialize)]
pub struct Correlation {
    pub signal: &'static str,
    /// Of the means over all passages; `None` with a single layer.
    pub spearman: Option<f64>,
    /// The absolute value for each passage on its own, as in the paper.
    pub per_passage: Mean,
    pub range: Spread,
}

/// `budget` is of the prefix.
pub fn measure(
    model: &Model,
    options: &ProfileOptions,
    budget: Budget,
    observer: Observer<'_>,
) -> Result<Report> {
    model.check_supported()?;
    let settings = Settings { method: Method::SnapKv, ..options.settings()? };
    let Passages { tokens: passages, prefix } =
        Passages::new(model, &options.texts, options.passages, options.prefix, WINDOW)?;
    let mut session = trial::session(model, &settings, prefix + WINDOW)?;
    let numbers: Vec<usize> = model.layers.budgeted().map(|layer| layer.index).collect();
    let token_bytes = session.row_bytes().iter().sum::<usize>() as u64;
    let rows = budget.mean_rows(prefix, token_bytes).max(snapkv::SCORER.protected.rows());
    let alone =
        |place: usize| (0..numbers.len()).map(|i| if i == place { rows } else { prefix }).collect();
    let variants: Vec<Vec<usize>> = (0..numbers.len()).map(alone).collect();

    let mut steps = Steps {
        observer,
        done: 0,
        total: passages.len() * (prefix + numbers.len() * (WINDOW + TRIAL_STEPS)),
    };
    let mut random = ChaCha8Rng::seed_from_u64(options.seed);
    let (mut damage, mut output, mut local) = (Vec::new(), Vec::new(), Vec::new());
    for passage in &passages {
        let (before, window) = passage.split_at(prefix);
        session.clear()?;
        session.read(before, &mut unobserved)?;
        steps.advance(prefix)?;
        // First, while the prefix's last queries are still there to score with.
        damage.push(trial::compare(
            &mut session,
            window,
            &snapkv::SCORER,
            &variants,
            |full, evicted| steps.advance(WINDOW).map(|()| mean_kl(full, evicted)),
        )?);
        let found = perturb_each(&mut session, window, options.alpha, &mut random, &mut steps)?;
        output.push(found.output);
        local.push(found.local);
    }

    let depth =
        vec![numbers.iter().map(|&number| number as f64).collect::<Vec<_>>(); passages.len()];
    let (sensitivity, local_means) = (pooled(&output), column_means(&local));
    let correlate = |signal, overall: &[f64], each: &[Vec<f64>]| {
        let each: Vec<f64> =
            each.iter().zip(&damage).filter_map(|(a, b)| spearman(a, b)).map(f64::abs).collect();
        let spearman = spearman(overall, &column_means(&damage));
        Correlation { signal, spearman, per_passage: Mean::of(&each), range: Spread::of(each) }
    };
    let layer = |(place, &layer): (usize, &usize)| Layer {
        layer,
        damage: Mean::of(&damage.iter().map(|passage| passage[place]).collect::<Vec<_>>()),
        sensitivity: sensitivity[place],
        local: local_means[place],
    };
    Ok(Report {
        prefix,
        rows,
        layers: numbers.iter().enumerate().map(layer).collect(),
        correlations: vec![
            correlate("sensitivity", &sensitivity, &output),
            correlate("layer-local", &local_means, &local),
            correlate("layer index", &depth[0], &depth),
        ],
    })
}
