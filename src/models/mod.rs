//! Where models come from: a folder, the hub and Ollama's store.

#[cfg(feature = "cli")]
pub mod hub;
pub mod locate;
pub mod ollama;
