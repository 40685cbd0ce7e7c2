//! How likely each token of an answer was, in OpenAI's two shapes.

use serde_json::{Map, Value, json};

use crate::{
    llama::{Token, model::Model},
    policy::best::Best,
};

/// The most alternatives that are given for a token.
pub const MAX_TOP: usize = 20;

/// A token's bytes, and the logarithm of its probability before any sampler.
struct Candidate(Vec<u8>, f32);

pub struct Logprob {
    chosen: Candidate,
    top: Vec<Candidate>,
}

impl Logprob {
    pub fn new(model: &Model, token: Token, logits: &[f32], top: usize) -> Self {
        let mut best = Best::<MAX_TOP>::at_most(top);
        logits.iter().enumerate().for_each(|(token, &logit)| best.offer(token, logit));
        let max = best.iter().next().map_or(0.0, |(_, logit)| logit);
        let sum: f64 = logits.iter().map(|logit| f64::from((logit - max).exp())).sum();
        let candidate = |token: usize| {
            let mut bytes = Vec::new();
            model.vocab().append_piece(token as Token, &mut bytes);
            // JSON has no infinity, and OpenAI gives this for it.
            Candidate(bytes, (logits[token] - max - sum.ln() as f32).max(-9999.0))
        };
        let top = best.iter().take(top).map(|(token, _)| candidate(token)).collect();
        Self { chosen: candidate(token as usize), top }
    }
}

impl Candidate {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }

    fn json(&self) -> Value {
        json!({"token": self.text(), "logprob": self.1, "bytes": self.0})
    }
}

pub fn of_chat(tokens: &[Logprob]) -> Value {
    let entry = |token: &Logprob| {
        let mut entry = token.chosen.json();
        entry["top_logprobs"] = token.top.iter().map(Candidate::json).collect();
        entry
    };
    json!({"content": tokens.iter().map(entry).collect::<Value>(), "refusal": null})
}

pub fn of_text(tokens: &[Logprob]) -> Value {
    let column = |field: fn(&Logprob) -> Value| tokens.iter().map(field).collect::<Value>();
    json!({
        "tokens": column(|token| token.chosen.text().into()),
        "token_logprobs": column(|token| json!(token.chosen.1)),
        // Of tokens that print alike, the likeliest stays.
        "top_logprobs": column(|token| {
            token.top.iter().rev().map(|other| (other.text(), json!(other.1))).collect::<Map<_, _>>().into()
        }),
    })
}
