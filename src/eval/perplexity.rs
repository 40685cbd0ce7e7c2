//! How well a model predicts the end of a long text.

use crate::{engine::Session, error::Result, event::Observer, llama::Token, stats::mean};

/// Reads `text` but for its `last` tokens, and then goes through those as if generating them.
pub fn of_end(
    session: &mut Session,
    text: &[Token],
    last: usize,
    observer: Observer<'_>,
) -> Result<f64> {
    let (prompt, end) = text.split_at(text.len() - last);
    session.read(prompt, observer)?;
    let mut surprises = Vec::new();
    for &token in end {
        surprises.push(surprise(session.logits().unwrap_or_default(), token));
        session.step(token)?;
    }
    Ok(mean(&surprises).exp())
}

/// The negative logarithm of the probability of `token`.
fn surprise(logits: &[f32], token: Token) -> f64 {
    let top = logits.iter().copied().fold(f32::MIN, f32::max);
    let sum: f64 = logits.iter().map(|logit| f64::from(logit - top).exp()).sum();
    sum.ln() - f64::from(logits[token as usize] - top)
}

#[test]
fn a_token_with_a_quarter_of_the_probability_has_a_perplexity_of_four() {
    assert!((surprise(&[900.0, 900.0 + 3_f32.ln()], 0).exp() - 4.0).abs() < 1e-3);
}
