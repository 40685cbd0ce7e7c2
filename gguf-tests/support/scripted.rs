//! A server whose model gives the answers that a test has written for it.

use serde_json::{Value, json};

use super::{CHAT, Listening, Sandbox, data, json, parse};

/// Answer N follows a prompt of N + 1 times this many tokens.
pub const STRIDE: usize = 2000;

/// The marks of a model of Qwen's kind.
pub const QWEN: [&[&str]; 2] = [&[], &["<think>", "</think>", "<tool_call>", "</tool_call>"]];

/// One of the reference data's chat templates.
pub fn template(model: &str) -> String {
    let folder = data("templates").join(model);
    std::fs::read_to_string(folder.join("chat_template.jinja"))
        .unwrap_or_else(|_| parse(&json(folder.join("tokenizer_config.json"))["chat_template"]))
}

pub struct Scripted {
    pub server: Listening,
    pub sandbox: Sandbox,
}

impl Scripted {
    /// `marks` are its control tokens, and those that were added as ordinary ones.
    pub fn start(template: &str, marks: [&[&str]; 2], answers: &[&str]) -> Self {
        let sandbox = Sandbox::empty();
        let script = json!({"template": template, "control": marks[0], "added": marks[1], "answers": answers, "stride": STRIDE});
        sandbox.write("script.json", script.to_string());
        sandbox.python("scripted_model.py", &[]);
        Self { server: Listening::start(&sandbox, "serve --alloc uniform -t 1 -n 400"), sandbox }
    }

    pub fn prompt_tokens(&self, body: &Value) -> usize {
        let mut body = body.clone();
        body["max_tokens"] = 0.into();
        let (status, reply) = self.server.chat(&body);
        assert_eq!(status, 200, "{reply}");
        reply["usage"]["prompt_tokens"].as_u64().unwrap() as usize
    }

    /// `body` with a first message of the length that gets it answer `index`.
    pub fn padded(&self, index: usize, mut body: Value) -> Value {
        if body["messages"].is_null() {
            body["messages"] = json!([{"role": "user"}]);
        }
        body["messages"][0]["content"] = "?".into();
        body["messages"][0]["content"] =
            "?".repeat(STRIDE * (index + 1) + 1 - self.prompt_tokens(&body)).into();
        body
    }

    /// Answer `index` as `[reasoning, content, [[name, arguments], ...], finish reason]`. It must be
    /// the same whole and streamed.
    #[track_caller]
    pub fn answer(&self, index: usize, body: Value) -> Value {
        let body = self.padded(index, body);
        let whole = self.server.chat(&body).1["choices"][0].take();
        let chunks: Vec<Value> = self
            .server
            .events(CHAT, body)
            .iter()
            .map(|chunk| chunk["choices"][0].clone())
            .collect();
        let summary = |choices: &[Value], key: &str| {
            let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
            let all = |name: &str| {
                choices.iter().map(|choice| text(&choice[key][name])).collect::<String>()
            };
            let mut calls: Vec<[String; 2]> = Vec::new();
            for call in
                choices.iter().filter_map(|choice| choice[key]["tool_calls"].as_array()).flatten()
            {
                calls.extend(
                    call["id"]
                        .is_string()
                        .then(|| [text(&call["function"]["name"]), String::new()]),
                );
                calls.last_mut().unwrap()[1] += &text(&call["function"]["arguments"]);
            }
            let parsed = |[name, arguments]: &[String; 2]| {
                json!([name, serde_json::from_str(arguments).unwrap_or(json!(arguments))])
            };
            let calls: Value = calls.iter().map(parsed).collect();
            json!([
                all("reasoning_content").trim(),
                all("content").trim(),
                calls,
                choices.last().unwrap()["finish_reason"]
            ])
        };
        assert_eq!(summary(std::slice::from_ref(&whole), "message"), summary(&chunks, "delta"));
        summary(&[whole], "message")
    }
}
