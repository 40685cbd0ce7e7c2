//! Dividing a budget among layers.

use serde::{Deserialize, Serialize};

/// The paper's r: the most sensitive layer gets this many times the rows of the least.
pub const PAPER_RATIO: f64 = 1.5;
/// The paper's gamma, for which it gives no value.
const CLIP: f64 = 2.0;

/// How the budget is divided among layers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocation {
    /// By sensitivity, on the paper's curve
    Ripple,
    /// By sensitivity, on the curve that did best when the model was profiled
    Tuned,
    /// The same for every layer
    Uniform,
    /// Most to the first layer and least to the last, as in PyramidKV
    Pyramid,
    /// The paper's ablation: its curve, on the change in each layer's own attention output
    Local,
}

impl Allocation {
    /// Whether this allocation reads a profile.
    pub fn needs_profile(self) -> bool {
        matches!(self, Self::Ripple | Self::Tuned | Self::Local)
    }
}

/// A mapping from sensitivities to rows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Curve {
    /// The paper's: `ratio` to the power of the min-max scaled sensitivity, clipped.
    Ripple {
        /// The paper's r.
        ratio: f64,
    },
    /// `base` rows each, and the rest in proportion to a power of the sensitivity. Sensitivities
    /// span orders of magnitude, so min-max scaling leaves most layers at the bottom; this does not.
    Power {
        /// Rows that every layer gets first.
        base: usize,
        /// 0.5 is the square root.
        exponent: f64,
    },
}

impl Curve {
    /// The curve as published.
    pub const PAPER: Self = Self::Ripple { ratio: PAPER_RATIO };

    /// Each layer's weight, for a budget of `mean` rows a layer.
    pub fn weights(self, sensitivities: &[f64], mean: usize) -> Vec<f64> {
        match self {
            Self::Ripple { ratio } => {
                let min = sensitivities.iter().copied().fold(f64::INFINITY, f64::min);
                let max = sensitivities.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                let scaled = |s: f64| if max > min { (s - min) / (max - min) } else { 0.0 };
                let weight = |&s: &f64| ratio.powf(scaled(s)).clamp(1.0 / CLIP, CLIP);
                sensitivities.iter().map(weight).collect()
            }
            Self::Power { base, exponent } => {
                let max = sensitivities.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
                let powers: Vec<f64> =
                    sensitivities.iter().map(|s| (s / max).powf(exponent)).collect();
                let average = crate::stats::mean(&powers).max(f64::MIN_POSITIVE);
                let rest = mean.saturating_sub(base) as f64;
                powers.iter().map(|power| base as f64 + rest * (power / average)).collect()
            }
        }
    }

    /// Whether the curve's numbers are ones that it is defined for.
    pub fn is_valid(self) -> bool {
        match self {
            Self::Ripple { ratio } => ratio.is_finite() && ratio >= 1.0,
            Self::Power { exponent, .. } => (0.0..=8.0).contains(&exponent),
        }
    }
}

impl std::fmt::Display for Curve {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Ripple { ratio } => write!(f, "the paper's, r = {ratio}"),
            Self::Power { base, exponent } => write!(f, "{base} rows + sensitivity^{exponent}"),
        }
    }
}

/// PyramidKV's weights: beyond the `window`, a line from `2m - m/20` down to `m/20`.
pub fn pyramid(layers: usize, mean: usize, window: usize) -> Vec<f64> {
    let m = mean.saturating_sub(window) as f64;
    let (first, last) = (2.0 * m - m / 20.0, m / 20.0);
    let depth = |layer: usize| layer as f64 / (layers - 1).max(1) as f64;
    (0..layers).map(|layer| window as f64 + first + (last - first) * depth(layer)).collect()
}

/// Rows in proportion to `weights` that add up to exactly `mean` for each layer.
///
/// No layer gets fewer than `floor` or more than `ceiling`; the difference goes to the others.
/// `mean` must lie between the two.
pub fn apportion(weights: &[f64], mean: usize, floor: usize, ceiling: usize) -> Vec<usize> {
    let total = mean * weights.len();
    let largest = weights.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    // A layer without weight must still take up what the others have no room for.
    let weights: Vec<f64> = weights.iter().map(|w| (w / largest).max(1e-9)).collect();
    let quota = |scale: f64, weight: f64| (scale * weight).clamp(floor as f64, ceiling as f64);

    let (mut low, mut high) = (0.0, ceiling as f64 * 1e9);
    for _ in 0..128 {
        let middle = (low + high) / 2.0;
        let sum: f64 = weights.iter().map(|&weight| quota(middle, weight)).sum();
        *(if sum <= total as f64 { &mut low } else { &mut high }) = middle;
    }

    let quotas: Vec<f64> = weights.iter().map(|&weight| quota(low, weight)).collect();
    let mut rows: Vec<usize> = quotas.iter().map(|&quota| quota as usize).collect();
    let mut by_remainder: Vec<usize> = (0..rows.len()).filter(|&i| rows[i] < ceiling).collect();
    by_remainder.sort_by(|&a, &b| quotas[b].fract().total_cmp(&quotas[a].fract()));
    let left = total - rows.iter().sum::<usize>();
    for &layer in by_remainder.iter().take(left) {
        rows[layer] += 1;
    }
    rows
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_papers_curve_matches_a_case_worked_by_hand() {
        // Weights 1, 1.5^0.5 and 1.5 give 80.54, 98.64 and 120.81 of 300.
        let weights = Curve::PAPER.weights(&[0.1, 0.2, 0.3], 100);
        assert_eq!(apportion(&weights, 100, 0, 1000), [80, 99, 121]);
    }

    #[test]
    fn the_papers_curve_is_clipped_and_flat_on_equal_layers() {
        assert_eq!(Curve::Ripple { ratio: 9.0 }.weights(&[0.0, 1.0], 1), [1.0, 2.0]);
        assert_eq!(Curve::PAPER.weights(&[0.3, 0.3], 1), [1.0, 1.0]);
    }

    #[test]
    fn the_square_root_curve_shares_what_is_left_after_the_base() {
        let weights = Curve::Power { base: 40, exponent: 0.5 }.weights(&[1.0, 4.0, 9.0], 100);
        assert_eq!(apportion(&weights, 100, 0, 1000), [70, 100, 130]);
    }

    #[test]
    fn the_pyramid_follows_its_formula() {
        // m = 200 beyond a window of 64: from 390 down to 10.
        assert_eq!(apportion(&pyramid(5, 264, 64), 264, 64, 9999), [454, 359, 264, 169, 74]);
    }

    #[test]
    fn what_a_bound_takes_goes_to_the_other_layers() {
        assert_eq!(apportion(&[1.0, 1.0, 100.0], 50, 10, 90), [30, 30, 90]);
        assert_eq!(apportion(&[0.0, 1.0, 3.0], 50, 30, 999), [30, 30, 90]);
    }

    fn curves() -> impl Strategy<Value = Curve> {
        prop_oneof![
            (1.0..10.0).prop_map(|ratio| Curve::Ripple { ratio }),
            (0..99usize, 0.0..2.0).prop_map(|(base, exponent)| Curve::Power { base, exponent }),
        ]
    }

    proptest! {
        #![proptest_config(crate::policy::seeded(2000))]

        #[test]
        fn budgets_add_up_within_their_bounds_and_follow_sensitivity(
            sensitivities in prop::collection::vec(prop_oneof![Just(0.0), 0.0..1e-3, 0.0..9.0], 1..90),
            curve in curves(),
            floor in 0..70usize,
            above in prop_oneof![0..3usize, 0..200_000usize],
            room in prop_oneof![0..3usize, 0..200_000usize],
        ) {
            let (mean, ceiling) = (floor + above, floor + above + room);
            let rows = apportion(&curve.weights(&sensitivities, mean), mean, floor, ceiling);
            prop_assert_eq!(rows.iter().sum::<usize>(), mean * rows.len());
            prop_assert!(rows.iter().all(|rows| (floor..=ceiling).contains(rows)));
            for (a, b) in (1..rows.len()).map(|i| (i - 1, i)) {
                let (more, less) = if sensitivities[a] > sensitivities[b] { (a, b) } else { (b, a) };
                prop_assert!(rows[more] + 1 >= rows[less]);
            }
        }
    }
}
