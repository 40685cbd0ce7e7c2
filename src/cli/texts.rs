//! The user's files and piped input.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ripple_llama::internal::{self, ReadAs};

use super::terminal;

#[derive(clap::Args)]
pub struct ReadArgs {
    /// Read a web page as it is, with its tags and scripts
    #[arg(long)]
    raw_html: bool,
}

impl ReadArgs {
    pub fn how(&self) -> ReadAs {
        if self.raw_html { ReadAs::Source } else { ReadAs::Document }
    }
}

/// A file or a folder, or standard input for `-`. It may be empty, without a word.
pub fn read_quietly(path: &Path, how: ReadAs) -> Result<String> {
    let text = match path.to_str() {
        Some("-") => internal::read_stream(std::io::stdin(), name(path), how)?,
        _ => internal::read_file(path, how)?,
    };
    text.notices.iter().for_each(|notice| terminal::notice(notice));
    Ok(text.content)
}

pub fn read(path: &Path, how: ReadAs) -> Result<String> {
    let text = read_quietly(path, how)?;
    if text.trim().is_empty() {
        terminal::notice(&format_args!("warning: {} is empty", name(path).display()));
    }
    Ok(text)
}

fn name(path: &Path) -> &Path {
    if path == Path::new("-") { Path::new("standard input") } else { path }
}

/// One of the documents of a message. With `labelled` it is under its name, so that a question can name it.
pub fn read_attachment(path: &Path, how: ReadAs, labelled: bool) -> Result<String> {
    if !labelled {
        return read(path, how);
    } else if !path.is_dir() {
        return Ok(internal::with_label(&name(path).to_string_lossy(), &read(path, how)?));
    }
    let text = internal::read_folder(path, Path::new("."))?;
    text.notices.iter().for_each(|notice| terminal::notice(notice));
    Ok(text.content)
}

pub fn read_attachments(paths: &[PathBuf], how: ReadAs, labelled: bool) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    paths
        .iter()
        .try_for_each(|path| add_text(&mut texts, read_attachment(path, how, labelled)?))?;
    Ok(texts)
}

pub fn read_document(path: &Path) -> Result<String> {
    read(path, ReadAs::Document)
}

pub fn read_all(paths: &[PathBuf], how: ReadAs) -> Result<Vec<String>> {
    read_attachments(paths, how, false)
}

/// Texts that are used together may be as large as one.
pub fn add_text(texts: &mut Vec<String>, text: String) -> Result<()> {
    check_size(texts.iter().map(String::len).sum::<usize>() + text.len())?;
    texts.push(text);
    Ok(())
}

/// Fails for more `bytes` of text than one file may have.
pub fn check_size(bytes: usize) -> Result<()> {
    let limit = internal::MAX_TEXT_BYTES;
    ensure!(
        bytes as u64 <= limit,
        "that is more than {} MiB of text in all; give less at a time",
        limit >> 20
    );
    Ok(())
}

/// The texts that are not empty, with one blank line between each two.
pub fn join<'a>(texts: impl IntoIterator<Item = &'a String>) -> String {
    let mut joined = String::new();
    for text in texts.into_iter().filter(|text| !text.is_empty()) {
        if !joined.is_empty() {
            joined.truncate(joined.trim_end_matches('\n').len());
            joined.push_str("\n\n");
        }
        joined.push_str(text);
    }
    joined
}
