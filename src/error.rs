//! The library's one error type.

use std::{io, path::Path, path::PathBuf};

/// A result with this library's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong. Each message names the thing, the cause and the way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file could not be read or written.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried, such as "read".
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        cause: io::Error,
    },
    /// A file is not what it should be: a cut model, a damaged profile, another model's chat.
    #[error("{} {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it, and what to do.
        problem: String,
    },
    /// The spill file could not be made, written or read, or its disk has no room. No answer is
    /// given without it. The next call tries again.
    #[error(
        "{problem}. Make room on that disk, name another folder with --spill-dir, or use --recall off"
    )]
    #[non_exhaustive]
    Spill {
        /// What failed, in which folder, and why.
        problem: String,
    },
    /// The model cannot be run this way.
    #[error("{0}")]
    Unsupported(String),
    /// A setting or an input makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// The prompt leaves no room for an answer.
    #[error(
        "the prompt has {tokens} tokens, which leaves no room for an answer in a context of \
         {context}; {way_out}"
    )]
    #[non_exhaustive]
    PromptTooLong {
        /// The prompt's length.
        tokens: usize,
        /// The context's length.
        context: usize,
        /// The longest context that the model was trained on.
        trained: usize,
        /// Why there is no more room, and what to do.
        way_out: String,
    },
    /// The chat template could not be rendered.
    #[error("the chat template failed: {0}; give another with --chat-template-file, or use --raw")]
    Template(String),
    /// llama.cpp or a device failed.
    #[error("{0}")]
    Backend(String),
    /// A model could not be had from the hub.
    #[error("{0}")]
    Hub(String),
    /// The caller asked to stop.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// For `map_err` on an operation on `path`.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self::Io { action, path: path.clone(), cause }
    }

    pub(crate) fn file(path: &Path, problem: impl Into<String>) -> Self {
        Self::File { path: path.to_owned(), problem: problem.into() }
    }
}
