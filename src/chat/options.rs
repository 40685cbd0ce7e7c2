//! How messages become a prompt.

use super::ask::Tool;

/// How messages become a prompt.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ChatOptions {
    /// The system prompt.
    pub system: Option<String>,
    /// A Jinja chat template to use in place of the model's.
    pub template: Option<String>,
    /// Variables for the template, as a JSON object. `{"enable_thinking": false}` turns reasoning off.
    pub template_kwargs: Option<String>,
    /// The tools that an answer may call.
    pub tools: Vec<Tool>,
    /// Use no template: the model goes straight on from the text.
    pub raw: bool,
    /// Let the spellings of special tokens in messages be those tokens.
    pub parse_special: bool,
}
