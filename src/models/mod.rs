//! Where models come from: a folder, the hub and Ollama's store.

#[cfg(feature = "cli")]
pub mod hub;
pub mod locate;
pub mod ollama;
pub mod projector;

/// A model that is on this machine.
pub struct Listed {
    /// What names it on a command line.
    pub arguments: Vec<String>,
    /// Its file, or the first of them.
    pub path: std::path::PathBuf,
    /// Those of all its parts.
    pub bytes: u64,
}
