//! OpenAI's responses. None is stored, so a request brings its whole conversation.

mod custom;
mod reply;
mod request;

pub use self::request::parse;
