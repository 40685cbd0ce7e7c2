//! The user's files and piped input.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use ripple_llama::internal::{self, ReadAs, Text, folder};

use super::terminal;

#[derive(clap::Args, Clone)]
pub struct ReadArgs {
    /// In a folder, read only the files that match; with ! before it, leave them out
    #[arg(short, long)]
    glob: Vec<String>,
    /// Read a web page as it is, with its tags and scripts
    #[arg(long)]
    raw_html: bool,
    /// Refuse documents that do not fit the context, and do not read them in parts
    #[arg(long)]
    pub no_parts: bool,
}

impl ReadArgs {
    fn how(&self) -> ReadAs {
        if self.raw_html { ReadAs::Source } else { ReadAs::Document }
    }

    /// Adds the documents at `paths` to `message`. If `labelled`, each is under its name, so that a question can name it.
    pub fn attach(&self, paths: &[PathBuf], labelled: bool, message: &mut Text) -> Result<()> {
        for path in paths {
            let text = match (path.is_dir(), labelled) {
                (true, true) => told(folder::read(path, Path::new("."), &self.glob)?),
                (true, false) => told(folder::read(path, path, &self.glob)?),
                (false, true) => noting_empty(path, attachment(path, self.how())?)
                    .labelled(&name(path).to_string_lossy()),
                (false, false) => noting_empty(path, self.unlabelled(path)?),
            };
            message.join(text);
            check_size(message.content.len())?;
        }
        Ok(())
    }

    /// A document or a picture whose name the model is not told. It may be empty, without a word.
    pub fn unlabelled(&self, path: &Path) -> Result<Text> {
        Ok(attachment(path, self.how())?.named(&name(path).to_string_lossy()))
    }
}

fn told(mut text: Text) -> Text {
    text.notices.drain(..).for_each(|notice| terminal::notice(&notice));
    text
}

/// A file, or standard input for `-`.
fn open(path: &Path) -> Result<Box<dyn Read>> {
    match path.to_str() {
        Some("-") => Ok(Box::new(std::io::stdin())),
        Some(url) if is_url(url) => {
            let quoted = shlex::try_quote(url)?;
            bail!(
                "{url} is a URL, and only files are read; pipe it in: curl -L {quoted} | ripple-llama run"
            )
        }
        _ => Ok(Box::new(internal::open_file(path)?)),
    }
}

fn attachment(path: &Path, how: ReadAs) -> Result<Text> {
    Ok(told(internal::read_attachment(open(path)?, name(path), how)?))
}

pub fn is_url(text: &str) -> bool {
    ["http://", "https://"].iter().any(|scheme| text.starts_with(scheme))
        && !text.contains(char::is_whitespace)
}

/// The text of a file or a folder.
pub fn read(path: &Path, how: ReadAs) -> Result<String> {
    let text = match how != ReadAs::Text && path.is_dir() {
        true => folder::read(path, path, &[])?,
        false => internal::read_stream(open(path)?, name(path), how)?,
    };
    Ok(noting_empty(path, told(text)).content)
}

fn noting_empty(path: &Path, text: Text) -> Text {
    if text.content.trim().is_empty() {
        terminal::notice(&format_args!("warning: {} is empty", name(path).display()));
    }
    text
}

fn name(path: &Path) -> &Path {
    if path == Path::new("-") { Path::new("standard input") } else { path }
}

pub fn read_document(path: &Path) -> Result<String> {
    read(path, ReadAs::Document)
}

/// Texts that are used together may be as large as one.
pub fn read_all(paths: &[PathBuf]) -> Result<Vec<String>> {
    let mut texts: Vec<String> = Vec::new();
    for path in paths {
        texts.push(read_document(path)?);
        check_size(texts.iter().map(String::len).sum())?;
    }
    Ok(texts)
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

/// `files`, and then `text` after a blank line.
pub fn followed_by(mut files: Text, text: Option<&String>) -> Text {
    files.join(text.cloned().unwrap_or_default().into());
    files
}
