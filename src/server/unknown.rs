//! What becomes of the fields that no protocol has taken.

use std::sync::PoisonError;

use serde_json::{Value, json};

use super::{Server, error::Result, fields::Fields};

/// Fields that have no bearing on the answer, and so are ignored without a word.
#[rustfmt::skip]
const HARMLESS: [&str; 17] = [
    "model", "user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key",
    "prompt_cache_options", "prompt_cache_retention", "cache_prompt", "cache_control", "prediction",
    "name", "refusal", "annotations", "parsed", "include",
];
/// The most things that the operator hears of as ignored.
const MAX_NOTED: usize = 100;

pub fn is_empty(value: &Value) -> bool {
    [json!([]), json!({}), json!("")].contains(value)
}

impl Server {
    /// Refuses a field that asks for something that the server does not do. One that it does not
    /// know is ignored.
    pub fn check_rest(&self, fields: &Fields) -> Result<()> {
        for (name, value) in fields.left() {
            let asks_nothing = match name {
                "best_of" | "n" | "n_cmpl" => *value == 1,
                "add_generation_prompt" => *value == true,
                "tool_choice" | "function_call" => *value == "none" || *value == "auto",
                "modalities" => *value == json!(["text"]),
                "echo" | "background" | "post_sampling_probs" => *value == false,
                "web_search_options" => false,
                "tools" | "functions" | "audio" | "suffix" | "lora" | "image_data" => {
                    is_empty(value)
                }
                _ => {
                    if !HARMLESS.contains(&name) {
                        self.note_ignored("the unknown field", name);
                    }
                    true
                }
            };
            if !asks_nothing {
                return Err(fields
                    .error(name, "is not supported; leave it out")
                    .with_code("unsupported_parameter"));
            }
        }
        Ok(())
    }

    /// Tells the operator of `what` by this `name`, the first time.
    pub fn note_ignored(&self, what: &str, name: &str) {
        let name: String = name.escape_default().take(64).collect();
        self.note_once(format!("ignoring {what} `{name}` in requests"));
    }

    pub fn note_once(&self, line: String) {
        let mut noted = self.ignored.lock().unwrap_or_else(PoisonError::into_inner);
        if noted.len() < MAX_NOTED && !noted.contains(&line) {
            (self.options.notice)(&line);
            noted.push(line);
        }
    }
}
