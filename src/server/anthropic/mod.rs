//! Anthropic's messages.

mod reply;
mod request;

pub use self::request::{count_tokens, messages};
