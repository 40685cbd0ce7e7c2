//! OpenAI's chat completions, and its older text completions.

mod reply;
mod request;

pub use self::request::{apply_template, chat, parse, text};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Endpoint {
    Chat,
    Text,
}
