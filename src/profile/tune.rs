//! Choosing the curve from sensitivity to rows, by really evicting to a tenth with each.

use std::ops::Range;

use super::trial;
use super::{Trial, measure::rounded, perturb::Steps};
use crate::{
    engine::Session,
    error::Result,
    event::unobserved,
    llama::Token,
    policy::{
        allocation::{Curve, apportion},
        scorers::spans,
    },
    stats::{mean, mean_kl},
};

/// The tokens that a curve is judged on: the last of a passage, past those that were profiled.
pub const WINDOW: usize = 64;
/// The steps that judging takes for a passage.
pub const STEPS: usize = WINDOW * (CURVES.len() + 1);

/// Tried for comparison, and never chosen.
pub const UNIFORM: Curve = Curve::Ripple { ratio: 1.0 };
const CURVES: [Curve; 5] = [
    UNIFORM,
    Curve::PAPER,
    Curve::Power { base: 40, exponent: 0.25 },
    Curve::Power { base: 40, exponent: 0.5 },
    Curve::Power { base: 40, exponent: 0.75 },
];
/// The paper's curve stays unless another has at most this much of its KL, and wins most passages.
const CLEARLY_BETTER: f64 = 0.97;

/// Those of `count` passages that the curves are judged on. Each is judged while it is in the cache,
/// and so by the sensitivities that are known by then, which are rough at first.
pub fn passages(count: usize) -> Range<usize> {
    (count / 2).min(3)..count
}

/// The KL of each curve. The session has read the start of `passage`.
pub fn try_curves(
    session: &mut Session,
    passage: &[Token],
    sensitivities: &[f64],
    steps: &mut Steps<'_>,
) -> Result<Vec<f64>> {
    let (prefix, floor) = (passage.len() - WINDOW, spans::SCORER.protected.rows());
    // With less to share out than is protected, all curves would be the same.
    let rows = (prefix / 10).max(2 * floor);
    let budgets =
        CURVES.map(|curve| apportion(&curve.weights(sensitivities, rows), rows, floor, prefix));
    session.read(&passage[..prefix], &mut unobserved)?;
    steps.advance(WINDOW)?;
    trial::compare(session, &passage[prefix..], &spans::SCORER, &budgets, |full, evicted| {
        steps.advance(WINDOW).map(|()| rounded(mean_kl(full, evicted)))
    })
}

/// From what [`try_curves`] gave for each passage.
pub fn trials(judged: &[Vec<f64>]) -> Vec<Trial> {
    let trial = |(curve, index): (Curve, usize)| {
        let passages: Vec<f64> = judged.iter().map(|kls| kls[index]).collect();
        Trial { curve, kl: rounded(mean(&passages)), passages }
    };
    CURVES.into_iter().zip(0..).map(trial).collect()
}

pub fn choose(trials: &[Trial]) -> Curve {
    let Some(paper) = trials.iter().find(|trial| trial.curve == Curve::PAPER) else {
        return Curve::PAPER;
    };
    let clearly_better = |trial: &&Trial| {
        let wins =
            trial.passages.iter().zip(&paper.passages).filter(|(ours, paper)| ours < paper).count();
        trial.curve != UNIFORM
            && trial.kl <= CLEARLY_BETTER * paper.kl
            && 2 * wins > paper.passages.len()
    };
    let best = trials.iter().filter(clearly_better).min_by(|a, b| a.kl.total_cmp(&b.kl));
    best.unwrap_or(paper).curve
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_curve_stays_unless_another_is_clearly_better() {
        let choice = |passages: [f64; 3]| {
            let trial =
                |curve, kls: [f64; 3]| Trial { curve, kl: mean(&kls), passages: kls.to_vec() };
            choose(&[
                trial(UNIFORM, [0.1; 3]),
                trial(Curve::PAPER, [1.0; 3]),
                trial(CURVES[3], passages),
            ])
        };
        assert_eq!(choice([0.9, 0.9, 1.05]), CURVES[3]);
        assert_eq!(choice([0.99, 0.99, 0.99]), Curve::PAPER);
        assert_eq!(choice([0.1, 1.1, 1.1]), Curve::PAPER);
    }
}
