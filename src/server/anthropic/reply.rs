//! An answer in the shape of Anthropic's messages.

use serde_json::{Value, json};

use crate::{
    chat::answer::Finish,
    chat::reader::{Kind, Part},
    server::{
        error::ApiError,
        job::{Job, Outcome, Update},
        reply::{self, Reply},
    },
};

pub struct Messages {
    /// All but the content.
    head: Value,
    parts: Vec<Part>,
}

impl Messages {
    pub(super) fn new(model: &str, job: &Job) -> Self {
        let head = json!({
            "id": reply::new_id("msg_"), "type": "message", "role": "assistant", "model": model,
            "content": [], "stop_reason": null, "stop_sequence": null,
            "usage": {"input_tokens": job.prompt.tokens.len(), "output_tokens": 0},
        });
        Self { head, parts: Vec::new() }
    }

    fn end(&mut self, Outcome { finish, timings, extras }: Outcome) -> Vec<Value> {
        let (reason, sequence) = match finish {
            Finish::Stop(None) => ("end_turn", None),
            Finish::Stop(sequence) => ("stop_sequence", sequence),
            Finish::Length => ("max_tokens", None),
            Finish::Calls => ("tool_use", None),
        };
        let usage = json!({
            "input_tokens": timings.prompt_n, "cache_read_input_tokens": timings.cache_n,
            "output_tokens": timings.predicted_n,
        });
        let delta = json!({"stop_reason": reason, "stop_sequence": sequence});
        let mut last = json!({"type": "message_delta", "delta": delta, "usage": usage});
        (self.head["stop_reason"], self.head["stop_sequence"]) = (json!(reason), json!(sequence));
        self.head["usage"] = usage;
        extras.add_to(&mut last);
        extras.add_to(&mut self.head);
        stop(self.parts.len()).into_iter().chain([last, json!({"type": "message_stop"})]).collect()
    }
}

impl Reply for Messages {
    fn word(error: ApiError) -> ApiError {
        error.in_anthropics_words()
    }

    fn keep_alive(&mut self) -> Option<Value> {
        Some(json!({"type": "ping"}))
    }

    fn begin(&mut self) -> Vec<Value> {
        vec![json!({"type": "message_start", "message": self.head})]
    }

    fn update(&mut self, update: Update) -> Vec<Value> {
        let parts = match update {
            Update::Progress(_) => return Vec::new(),
            Update::Parts(parts, _) => parts,
            Update::Done(Err(error)) => return vec![error.body()],
            Update::Done(Ok(answer)) => return self.end(answer),
        };
        let mut events = Vec::new();
        for part in parts {
            let is_new = part.join(&mut self.parts);
            let index = self.parts.len() - 1;
            if is_new {
                events.extend(stop(index));
                let empty = block(&part.kind, "");
                events.push(
                    json!({"type": "content_block_start", "index": index, "content_block": empty}),
                );
            }
            let delta = match part.kind {
                Kind::Reasoning => json!({"type": "thinking_delta", "thinking": part.text}),
                Kind::Text => json!({"type": "text_delta", "text": part.text}),
                Kind::Call { .. } => json!({"type": "input_json_delta", "partial_json": part.text}),
            };
            events.push(json!({"type": "content_block_delta", "index": index, "delta": delta}));
        }
        events
    }

    fn whole(mut self) -> Option<Value> {
        self.head["content"] =
            self.parts.iter().map(|part| block(&part.kind, &part.text)).collect();
        self.head["stop_reason"].is_string().then_some(self.head)
    }
}

/// Closes the last of `count` blocks.
fn stop(count: usize) -> Option<Value> {
    count.checked_sub(1).map(|index| json!({"type": "content_block_stop", "index": index}))
}

fn block(kind: &Kind, text: &str) -> Value {
    match kind {
        Kind::Reasoning => json!({"type": "thinking", "thinking": text, "signature": ""}),
        Kind::Text => json!({"type": "text", "text": text}),
        Kind::Call { id, name, .. } => {
            // A call that was cut short has no input.
            let input = serde_json::from_str(text).unwrap_or(json!({}));
            json!({"type": "tool_use", "id": id, "name": name, "input": input})
        }
    }
}
