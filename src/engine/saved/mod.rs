//! Saving a session to a file, and loading it without reading its tokens again.
//!
//! `docs/formats.md` describes the file. Its tokens and its attachment are what must never be
//! lost. The rest only saves time: where it does not fit the session that loads it, the tokens are
//! read again. A checkpoint of the lasting cache has the same contents, but for the tokens and the whole blocks.

pub mod container;
pub mod header;
pub mod load;
mod recall;
pub mod write;
