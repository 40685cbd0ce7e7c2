//! llama-server's own completions.

mod reply;
mod request;

pub use self::request::{completion, infill};
