//! Reading what people have: text, PDF, Word files, books, web pages and folders. Every text input
//! comes through here.

mod archive;
mod docx;
mod epub;
mod folder;
mod html;
mod pdf;
mod text;

use std::{fs::File, io::Read, path::Path, thread};

pub use self::folder::{files_in, read as read_folder};
use crate::error::{Error, Result};

/// The largest input, and the most text that one may give: some 16 million tokens.
pub const MAX_BYTES: u64 = 64 << 20;
/// The name of the threads that parse. A panic there becomes an error, and need not be printed.
pub const PARSER_THREAD: &str = "document parser";

/// Decoded text, with `\n` for every line end.
#[derive(Default)]
pub struct Text {
    /// The text.
    pub content: String,
    /// For the user: what had to be guessed, or was left out.
    pub notices: Vec<String>,
}

/// How much is made of an input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadAs {
    /// It must be text.
    Text,
    /// A document gives its text, and a folder its files.
    Document,
    /// The same, but HTML stays as it is.
    Source,
}

/// The rest of a sentence about a file: what is wrong with it, and what to do.
type Problem = String;
type Parsed<T> = std::result::Result<T, Problem>;

/// Reads a file of bounded size, or a folder.
pub fn read_file(path: &Path, how: ReadAs) -> Result<Text> {
    if how != ReadAs::Text && path.is_dir() {
        return folder::read(path, path);
    }
    read_stream(File::open(path).map_err(Error::io("read", path))?, path, how)
}

/// The text of a file, under its name.
pub fn with_label(name: &str, content: &str) -> String {
    format!("==> {} <==\n{}", name.replace(char::is_control, " "), content.trim_end())
}

/// `name` stands for the stream in messages.
pub fn read_stream(stream: impl Read, name: &Path, how: ReadAs) -> Result<Text> {
    let mut bytes = Vec::new();
    stream.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io("read", name))?;
    let text = check_size(bytes.len()).and_then(|()| parse(&bytes, how));
    let mut text = text.map_err(|problem| Error::file(name, problem))?;
    text.notices.iter_mut().for_each(|notice| *notice = format!("{} {notice}", name.display()));
    Ok(text)
}

fn check_size(bytes: usize) -> Parsed<()> {
    match bytes as u64 {
        ..=MAX_BYTES => Ok(()),
        _ => {
            Err(format!("is larger than the {} MiB that a text may be; split it", MAX_BYTES >> 20))
        }
    }
}

fn parse(bytes: &[u8], how: ReadAs) -> Parsed<Text> {
    let parser: fn(&[u8]) -> Parsed<Text> = match how {
        ReadAs::Text => return text::decode(bytes),
        _ if bytes.starts_with(b"%PDF-") => pdf::read,
        _ if bytes.starts_with(b"PK\x03\x04") => archive::read,
        ReadAs::Document if html::is_page(bytes) => html::read,
        _ => return text::decode(bytes),
    };
    let text = thread::scope(|scope| {
        let builder = thread::Builder::new().name(PARSER_THREAD.into()).stack_size(64 << 20);
        builder.spawn_scoped(scope, || parser(bytes)).ok()?.join().ok()
    });
    let way_out = "save it again with another program, or as plain text";
    let text =
        text.ok_or_else(|| format!("is damaged, or has parts that cannot be read; {way_out}"))??;
    if text.content.trim().is_empty() {
        return Err("has no text in it; give another file".into());
    }
    check_size(text.content.len()).map(|()| text)
}

/// Without white space at the ends of lines, and with at most one blank line in a row.
fn tidy(text: &str) -> String {
    let mut tidy = String::new();
    for line in text.lines().map(str::trim_end) {
        if !line.is_empty() || !(tidy.is_empty() || tidy.ends_with("\n\n")) {
            tidy.extend([line, "\n"]);
        }
    }
    tidy.truncate(tidy.trim_end().len());
    tidy + "\n"
}
