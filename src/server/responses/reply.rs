//! An answer in the shape of OpenAI's responses.

use serde_json::{Map, Value, json};

use super::custom;
use crate::{
    chat::answer::Finish,
    chat::reader::{Kind, Part},
    server::{
        job::{Outcome, Update},
        reply::{self, Reply},
    },
};

pub struct Response {
    /// With the items that have ended.
    body: Value,
    parts: Vec<Part>,
    /// The names of the custom tools.
    custom: Vec<String>,
    /// That of the last part's item.
    item_id: String,
    /// The events that have not been handed over, and how many there have been.
    events: Vec<Value>,
    count: usize,
}

impl Response {
    /// `echo` has the request's fields that a response repeats.
    pub(super) fn new(model: &str, echo: Map<String, Value>, custom: Vec<String>) -> Self {
        let mut body = json!({
            "id": reply::new_id("resp_"), "object": "response", "created_at": reply::now(), "model": model,
            "status": "in_progress", "output": [], "error": null, "incomplete_details": null, "usage": null,
            "parallel_tool_calls": true, "tool_choice": "auto", "tools": [], "store": false,
        });
        echo.into_iter().for_each(|(name, value)| body[name] = value);
        Self {
            body,
            parts: Vec::new(),
            custom,
            item_id: String::new(),
            events: Vec::new(),
            count: 0,
        }
    }

    fn emit(&mut self, name: &str, mut event: Value) {
        (event["type"], event["sequence_number"]) =
            (json!(format!("response.{name}")), json!(self.count));
        self.events.push(event);
        self.count += 1;
    }

    /// An event about the item that is open.
    fn emit_in_item(&mut self, name: &str, mut event: Value) {
        event["output_index"] = json!(self.body["output"].as_array().map_or(0, Vec::len));
        (event["item_id"], event["content_index"]) = (json!(self.item_id), json!(0));
        self.emit(name, event);
    }

    fn is_custom(&self, kind: &Kind) -> bool {
        matches!(kind, Kind::Call { name, .. } if self.custom.contains(name))
    }

    fn add(&mut self, part: &Part) {
        if self.parts.last().is_none_or(|last| last.kind != part.kind) {
            self.close_item("completed");
            self.item_id = reply::new_id(match part.kind {
                Kind::Reasoning => "rs_",
                Kind::Text => "msg_",
                Kind::Call { .. } if self.is_custom(&part.kind) => "ctc_",
                Kind::Call { .. } => "fc_",
            });
            let item = self.item(&part.kind, None, "in_progress");
            self.emit_in_item("output_item.added", json!({"item": item}));
            if let Some(content) = content(&part.kind, "") {
                self.emit_in_item("content_part.added", json!({"part": content}));
            }
        }
        part.join(&mut self.parts);
        // A custom tool's text is known once the JSON around it is whole.
        if !self.is_custom(&part.kind) {
            let delta = json!({"delta": part.text, "logprobs": []});
            self.emit_in_item(&format!("{}.delta", stem(&part.kind)), delta);
        }
    }

    fn close_item(&mut self, status: &str) {
        let Some(Part { kind, text }) = self.parts.pop() else { return };
        let (stem, done) = match &kind {
            _ if self.is_custom(&kind) => {
                let input = custom::input(&text);
                self.emit_in_item("custom_tool_call_input.delta", json!({"delta": input}));
                ("custom_tool_call_input", json!({"input": input}))
            }
            Kind::Call { name, .. } => (stem(&kind), json!({"name": name, "arguments": text})),
            _ => (stem(&kind), json!({"text": text, "logprobs": []})),
        };
        self.emit_in_item(&format!("{stem}.done"), done);
        if let Some(content) = content(&kind, &text) {
            self.emit_in_item("content_part.done", json!({"part": content}));
        }
        let item = self.item(&kind, Some(&text), status);
        self.emit_in_item("output_item.done", json!({"item": item}));
        if let Some(output) = self.body["output"].as_array_mut() {
            output.push(item);
        }
    }

    /// The item that is open. One that has just begun has no `text`.
    fn item(&self, kind: &Kind, text: Option<&str>, status: &str) -> Value {
        let content: Vec<Value> = text.and_then(|text| content(kind, text)).into_iter().collect();
        let text = text.unwrap_or_default();
        let mut item = match kind {
            Kind::Reasoning => json!({"type": "reasoning", "summary": [], "content": content}),
            Kind::Text => json!({"type": "message", "role": "assistant", "content": content}),
            Kind::Call { id, name, .. } if self.is_custom(kind) => {
                json!({"type": "custom_tool_call", "call_id": id, "name": name, "input": custom::input(text)})
            }
            Kind::Call { id, name, .. } => {
                json!({"type": "function_call", "call_id": id, "name": name, "arguments": text})
            }
        };
        (item["id"], item["status"]) = (json!(self.item_id), json!(status));
        item
    }

    fn end(&mut self, Outcome { finish, timings, extras }: Outcome) -> &'static str {
        let status = if matches!(finish, Finish::Length) { "incomplete" } else { "completed" };
        self.close_item(status);
        if matches!(finish, Finish::Length) {
            self.body["incomplete_details"] = json!({"reason": "max_output_tokens"});
        }
        let (input, output) = (timings.cache_n + timings.prompt_n, timings.predicted_n);
        self.body["usage"] = json!({
            "input_tokens": input, "input_tokens_details": {"cached_tokens": timings.cache_n},
            "output_tokens": output, "total_tokens": input + output,
        });
        extras.add_to(&mut self.body);
        status
    }
}

impl Reply for Response {
    fn begin(&mut self) -> Vec<Value> {
        for name in ["created", "in_progress"] {
            self.emit(name, json!({"response": self.body}));
        }
        std::mem::take(&mut self.events)
    }

    fn keep_alive(&mut self) -> Option<Value> {
        self.emit("in_progress", json!({"response": self.body}));
        self.events.pop()
    }

    fn update(&mut self, update: Update) -> Vec<Value> {
        match update {
            Update::Progress(_) => {}
            Update::Parts(parts, _) => parts.iter().for_each(|part| self.add(part)),
            Update::Done(answer) => {
                let status = answer.map(|answer| self.end(answer)).unwrap_or_else(|error| {
                    let error = &error.body()["error"];
                    let code = error["code"].as_str().unwrap_or("server_error");
                    self.body["error"] = json!({"code": code, "message": error["message"]});
                    "failed"
                });
                self.body["status"] = json!(status);
                self.emit(status, json!({"response": self.body}));
            }
        }
        std::mem::take(&mut self.events)
    }

    fn whole(self) -> Option<Value> {
        self.body["usage"].is_object().then_some(self.body)
    }
}

/// What the events of a part's text are called.
fn stem(kind: &Kind) -> &'static str {
    match kind {
        Kind::Reasoning => "reasoning_text",
        Kind::Text => "output_text",
        Kind::Call { .. } => "function_call_arguments",
    }
}

fn content(kind: &Kind, text: &str) -> Option<Value> {
    match kind {
        Kind::Reasoning => Some(json!({"type": stem(kind), "text": text})),
        Kind::Text => Some(json!({"type": stem(kind), "text": text, "annotations": []})),
        Kind::Call { .. } => None,
    }
}
