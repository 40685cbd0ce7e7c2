//! An answer in the shape of llama-server's `/completion`.

use serde_json::{Value, json};

use crate::{
    chat::answer::Finish,
    server::{
        job::{Outcome, Update},
        logprobs::{self, Logprob},
        reply::Reply,
    },
};

#[derive(Default)]
pub struct Completion {
    model: String,
    with_probabilities: bool,
    with_progress: bool,
    text: String,
    tokens: Vec<Logprob>,
    outcome: Option<Outcome>,
}

impl Reply for Completion {
    fn begin(&mut self) -> Vec<Value> {
        Vec::new()
    }

    fn update(&mut self, update: Update) -> Vec<Value> {
        vec![match update {
            Update::Progress(_) if !self.with_progress => return Vec::new(),
            Update::Progress(progress) => {
                let mut chunk = self.chunk("", &[]);
                chunk["prompt_progress"] = json!(progress);
                chunk
            }
            Update::Parts(parts, mut tokens) => {
                let text: String = parts.iter().map(|part| &*part.text).collect();
                let chunk = self.chunk(&text, &tokens);
                self.text += &text;
                self.tokens.append(&mut tokens);
                chunk
            }
            Update::Done(Err(error)) => json!({"error": error.body()["error"]}),
            Update::Done(Ok(outcome)) => {
                let last = self.ended(self.chunk("", &[]), &outcome);
                self.outcome = Some(outcome);
                last
            }
        }]
    }

    fn whole(self) -> Option<Value> {
        Some(self.ended(self.chunk(&self.text, &self.tokens), self.outcome.as_ref()?))
    }
}

impl Completion {
    pub(super) fn new(model: &str, with_probabilities: bool, with_progress: bool) -> Self {
        Self { model: model.into(), with_probabilities, with_progress, ..Self::default() }
    }

    fn chunk(&self, text: &str, tokens: &[Logprob]) -> Value {
        let numbers = Vec::from_iter(tokens.iter().map(Logprob::token));
        let mut chunk = json!({"index": 0, "content": text, "tokens": numbers, "stop": false});
        if self.with_probabilities {
            chunk["completion_probabilities"] = logprobs::of_completion(tokens);
        }
        chunk
    }

    fn ended(&self, mut chunk: Value, Outcome { finish, timings, .. }: &Outcome) -> Value {
        let (stop_type, stopping_word) = match finish {
            Finish::Stop(Some(word)) => ("word", word.as_str()),
            Finish::Length => ("limit", ""),
            Finish::Stop(None) | Finish::Calls => ("eos", ""),
        };
        for (name, value) in [
            ("stop", json!(true)),
            ("model", json!(self.model)),
            ("stop_type", json!(stop_type)),
            ("stopping_word", json!(stopping_word)),
            ("truncated", json!(false)),
            ("tokens_evaluated", json!(timings.cache_n + timings.prompt_n)),
            ("tokens_cached", json!(timings.cache_n)),
            ("tokens_predicted", json!(timings.predicted_n)),
            ("timings", json!(timings)),
        ] {
            chunk[name] = value;
        }
        chunk
    }
}
