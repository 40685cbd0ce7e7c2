//! An answer in the shape of OpenAI's completions.

use serde_json::{Value, json};

use super::Endpoint;
use crate::{
    chat::answer::Finish,
    chat::reader::{Kind, Part},
    engine::Timings,
    server::{
        job::{Job, Outcome, Update},
        logprobs::{self, Logprob},
        reply::{self, Reply},
    },
};

const CHUNK: &str = "chat.completion.chunk";

pub struct Completions {
    endpoint: Endpoint,
    id: String,
    created: i64,
    model: String,
    choices: usize,
    with_logprobs: bool,
    /// Whether a stream has chunks for these.
    pub with_usage: bool,
    pub with_progress: bool,
    /// The present answer.
    parts: Vec<Part>,
    tokens: Vec<Logprob>,
    /// The answers that have ended, and their timings together. The prompt counts once.
    done: Vec<Value>,
    timings: Timings,
}

impl Reply for Completions {
    const LAST: Option<&'static str> = Some("[DONE]");

    fn begin(&mut self) -> Vec<Value> {
        vec![self.chunk(json!({"role": "assistant", "content": ""}), &[])]
    }

    fn update(&mut self, update: Update) -> Vec<Value> {
        match update {
            Update::Progress(_) if !self.with_progress => Vec::new(),
            Update::Progress(progress) => {
                let mut chunk = self.chunk(json!({}), &[]);
                chunk["prompt_progress"] = json!(progress);
                vec![chunk]
            }
            Update::Parts(parts, mut tokens) => {
                let chunk = |part: &Part| {
                    let is_new = part.join(&mut self.parts);
                    let chunk = self.chunk(delta(part, is_new), &tokens);
                    self.tokens.append(&mut tokens);
                    chunk
                };
                parts.iter().map(chunk).collect()
            }
            Update::Done(Err(error)) => vec![error.body()],
            Update::Done(Ok(answer)) => self.end(&answer),
        }
    }

    fn whole(mut self) -> Option<Value> {
        let choices = std::mem::take(&mut self.done);
        let is_whole = choices.len() == self.choices;
        let mut body = self.object("chat.completion", choices);
        (body["usage"], body["timings"]) = (self.usage(), json!(self.timings));
        is_whole.then_some(body)
    }
}

impl Completions {
    pub(super) fn new(endpoint: Endpoint, model: &str, job: &Job) -> Self {
        Self {
            endpoint,
            id: reply::new_id(if endpoint == Endpoint::Chat { "chatcmpl-" } else { "cmpl-" }),
            created: reply::now(),
            model: model.into(),
            choices: job.choices,
            with_logprobs: job.logprobs.is_some(),
            with_usage: false,
            with_progress: false,
            parts: Vec::new(),
            tokens: Vec::new(),
            done: Vec::new(),
            timings: Timings::default(),
        }
    }

    fn end(&mut self, answer: &Outcome) -> Vec<Value> {
        let (parts, tokens) = (std::mem::take(&mut self.parts), std::mem::take(&mut self.tokens));
        let (mut whole, mut last) =
            (self.choice("message", message(&parts), &tokens), self.chunk(json!({}), &[]));
        for choice in [&mut whole, &mut last["choices"][0]] {
            choice["finish_reason"] = json!(match answer.finish {
                Finish::Stop(_) => "stop",
                Finish::Length => "length",
                Finish::Calls => "tool_calls",
            });
            answer.extras.add_to(choice);
        }
        last["timings"] = json!(answer.timings);
        match self.done.len() {
            0 => self.timings = answer.timings,
            _ => self.timings.add(&Timings { prompt_n: 0, prompt_ms: 0.0, ..answer.timings }),
        }
        self.done.push(whole);

        let mut chunks = vec![last];
        if self.done.len() < self.choices {
            chunks.extend(self.begin());
        } else if self.with_usage {
            let mut totals = self.object(CHUNK, Vec::new());
            totals["usage"] = self.usage();
            chunks.push(totals);
        }
        chunks
    }

    fn chunk(&self, delta: Value, tokens: &[Logprob]) -> Value {
        self.object(CHUNK, vec![self.choice("delta", delta, tokens)])
    }

    /// The present answer, with `message` under `key`. A text completion has its content alone.
    fn choice(&self, key: &str, message: Value, tokens: &[Logprob]) -> Value {
        let (key, message, shape): (_, _, fn(&[Logprob]) -> Value) = match self.endpoint {
            Endpoint::Chat => (key, message, logprobs::of_chat),
            Endpoint::Text => {
                ("text", message["content"].as_str().unwrap_or_default().into(), logprobs::of_text)
            }
        };
        let logprobs = self.with_logprobs.then(|| shape(tokens));
        json!({"index": self.done.len(), "logprobs": logprobs, "finish_reason": null, key: message})
    }

    /// `kind` is what the object is called in a chat.
    fn object(&self, kind: &str, choices: Vec<Value>) -> Value {
        let object = if self.endpoint == Endpoint::Chat { kind } else { "text_completion" };
        json!({"id": self.id, "object": object, "created": self.created, "model": self.model, "choices": choices})
    }

    fn usage(&self) -> Value {
        let Timings { cache_n, prompt_n, predicted_n, .. } = self.timings;
        json!({
            "prompt_tokens": cache_n + prompt_n,
            "completion_tokens": predicted_n,
            "total_tokens": cache_n + prompt_n + predicted_n,
            "prompt_tokens_details": {"cached_tokens": cache_n},
        })
    }
}

fn call(id: &str, name: &str, arguments: &str) -> Value {
    json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments}})
}

/// A client joins all strings of a call, so its ID and its name come only when it `is_new`.
fn delta(Part { kind, text }: &Part, is_new: bool) -> Value {
    match kind {
        Kind::Reasoning => json!({"reasoning_content": text}),
        Kind::Text => json!({"content": text}),
        Kind::Call { index, id, name } => {
            let mut call = if is_new {
                call(id, name, text)
            } else {
                json!({"function": {"arguments": text}})
            };
            call["index"] = json!(index);
            json!({"tool_calls": [call]})
        }
    }
}

fn message(parts: &[Part]) -> Value {
    let all = |kind: Kind| {
        parts.iter().filter(|part| part.kind == kind).map(|part| &*part.text).collect::<String>()
    };
    let calls = parts.iter().filter_map(|part| match &part.kind {
        Kind::Call { id, name, .. } => Some(call(id, name, &part.text)),
        _ => None,
    });
    let (text, reasoning, calls) =
        (all(Kind::Text), all(Kind::Reasoning), calls.collect::<Vec<_>>());
    let content = (!text.is_empty() || calls.is_empty()).then_some(text);
    let mut message = json!({"role": "assistant", "content": content, "refusal": null});
    if !reasoning.is_empty() {
        message["reasoning_content"] = reasoning.into();
    }
    if !calls.is_empty() {
        message["tool_calls"] = calls.into();
    }
    message
}
