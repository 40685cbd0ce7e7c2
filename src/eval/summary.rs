//! Summaries of samples that say how far they can be trusted.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use crate::stats;

const RESAMPLES: usize = 2000;

/// A mean, with its sample size and its 95% bootstrap interval, which one sample does not have.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Mean {
    pub mean: f64,
    pub n: usize,
    pub low: f64,
    pub high: f64,
}

impl Mean {
    pub fn of(samples: &[f64]) -> Self {
        Self::of_groups(&[samples])
    }

    /// The mean of the groups' means. Each group is resampled on its own. A group of one sample
    /// would seem certain, so if there is such a one, the groups themselves are resampled.
    pub fn of_groups(groups: &[&[f64]]) -> Self {
        let n = groups.iter().map(|group| group.len()).sum();
        let means: Vec<f64> = groups.iter().map(|group| stats::mean(group)).collect();
        let mean = stats::mean(&means);
        if n < 2 {
            return Self { mean, n, low: f64::NAN, high: f64::NAN };
        } else if groups.iter().any(|group| group.len() < 2) {
            return Self { n, ..Self::of(&means) };
        }
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut resample = |group: &&[f64]| {
            let picks = group.iter().map(|_| group[random.random_range(..group.len())]);
            stats::mean(&picks.collect::<Vec<_>>())
        };
        let mut means: Vec<f64> = (0..RESAMPLES)
            .map(|_| stats::mean(&groups.iter().map(&mut resample).collect::<Vec<_>>()))
            .collect();
        means.sort_by(f64::total_cmp);
        Self { mean, n, low: means[RESAMPLES / 40], high: means[RESAMPLES - 1 - RESAMPLES / 40] }
    }

    /// `mean (low to high)`, each times `factor`.
    pub fn show(self, factor: f64, decimals: usize) -> String {
        let [mean, low, high] = [self.mean, self.low, self.high].map(|value| value * factor);
        if self.n < 2 {
            return format!("{mean:.decimals$}");
        }
        format!("{mean:.decimals$} ({low:.decimals$} to {high:.decimals$})")
    }
}

/// The median of a few runs, and their range.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples: Vec<f64> = samples.into_iter().collect();
        let extreme =
            |pick: fn(f64, f64) -> f64| samples.iter().copied().reduce(pick).unwrap_or(0.0);
        Self { median: stats::median(&samples), min: extreme(f64::min), max: extreme(f64::max) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_of_a_fair_coin_is_two_standard_errors_wide_each_way() {
        let tosses: Vec<f64> = (0..400).map(|toss| f64::from(toss % 2)).collect();
        let Mean { mean, n, low, high } = Mean::of(&tosses);
        assert_eq!((mean, n), (0.5, 400));
        assert!((low - 0.451).abs() < 0.006 && (high - 0.549).abs() < 0.006, "{low} to {high}");
    }

    #[test]
    fn single_samples_are_never_called_certain() {
        let Mean { low, high, n, .. } = Mean::of_groups(&[&[0.0], &[1.0], &[2.0]]);
        assert!(low < 1.0 && high > 1.0 && n == 3);
        assert_eq!(Mean::of(&[0.5]).show(1.0, 1), "0.5");
    }

    #[test]
    fn groups_weigh_the_same_whatever_their_size() {
        assert_eq!(Mean::of_groups(&[&[1.0, 1.0, 1.0], &[0.0]]).mean, 0.5);
    }
}
