//! How likely each token of an answer was, in OpenAI's two shapes and in llama-server's.

use serde_json::{Map, Value, json};

use crate::{
    llama::{Token, model::Model},
    policy::best::Best,
};

/// The most alternatives that are given for a token.
pub const MAX_TOP: usize = 20;

/// A token's bytes, the logarithm of its probability before any sampler, and its number.
struct Candidate(Vec<u8>, f32, Token);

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
            Candidate(bytes, (logits[token] - max - sum.ln() as f32).max(-9999.0), token as Token)
        };
        let top = best.iter().take(top).map(|(token, _)| candidate(token)).collect();
        Self { chosen: candidate(token as usize), top }
    }

    pub fn token(&self) -> Token {
        self.chosen.2
    }

    fn json(&self, shape: fn(&Candidate) -> Value) -> Value {
        let mut entry = shape(&self.chosen);
        entry["top_logprobs"] = self.top.iter().map(shape).collect();
        entry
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
    let entries = tokens.iter().map(|token| token.json(Candidate::json));
    json!({"content": entries.collect::<Value>(), "refusal": null})
}

pub fn of_completion(tokens: &[Logprob]) -> Value {
    let numbered = |candidate: &Candidate| {
        let mut entry = candidate.json();
        entry["id"] = candidate.2.into();
        entry
    };
    tokens.iter().map(|token| token.json(numbered)).collect()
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
