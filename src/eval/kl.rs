//! How far a budget moves a model's predictions from those of the full cache.

use super::shared::SharedStart;
use crate::{
    engine::{Logits, Session},
    error::Result,
    event::Observer,
    llama::{Token, model::Model},
    profile::calibration::Passages,
    stats::{mean, mean_kl},
};

/// The tokens after each prompt whose predictions are compared.
pub const WINDOW: usize = 64;

/// A prompt and the text that follows it.
pub struct Passage(Vec<Token>);

/// Up to `tokens` tokens of prompt in each of `count` passages of `texts`, or of the built-in ones.
pub fn passages(
    model: &Model,
    texts: &[String],
    count: usize,
    tokens: usize,
) -> Result<Vec<Passage>> {
    Ok(Passages::new(model, texts, count, tokens, WINDOW)?
        .tokens
        .into_iter()
        .map(Passage)
        .collect())
}

impl Passage {
    pub fn prompt(&self) -> &[Token] {
        &self.0[..self.0.len() - WINDOW]
    }

    /// Reads the prompt, and then goes through the text as if generating it.
    pub fn predict(
        &self,
        session: &mut Session,
        shared: &mut SharedStart,
        observer: Observer<'_>,
    ) -> Result<Logits> {
        shared.read(session, self.prompt(), observer)?;
        let step = |&token: &Token| {
            session.step(token).map(|()| session.logits().unwrap_or_default().to_vec())
        };
        self.0[self.0.len() - WINDOW..].iter().map(step).collect()
    }
}

/// The mean KL from `full`, and the share of tokens at which both have the same likeliest one.
pub fn compare(full: &Logits, other: &Logits) -> (f64, f64) {
    let best =
        |logits: &Vec<f32>| (0..logits.len()).max_by(|&a, &b| logits[a].total_cmp(&logits[b]));
    let same: Vec<f64> =
        full.iter().zip(other).map(|(a, b)| f64::from(best(a) == best(b))).collect();
    (mean_kl(full, other), mean(&same))
}
