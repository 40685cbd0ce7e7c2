//! Reading what people have: text, PDF, office files, books, web pages, email and folders. Every text
//! input comes through here.

mod email;
pub mod folder;
mod html;
mod office;
mod pdf;
mod plain;
pub mod process;

use std::{fs::File, io::Read, path::Path, thread};

use crate::{
    error::{Error, Result},
    picture::Picture,
    text::{self, Text},
};

/// The largest input, and the most text that one may give: some 16 million tokens.
pub const MAX_BYTES: u64 = 64 << 20;
/// The items that a notice names.
const MOST_NAMED: usize = 10;

/// How much is made of an input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadAs {
    /// It must be text.
    Text,
    /// A document gives its text.
    Document,
    /// The same, but HTML stays as it is.
    Source,
}

/// The rest of a sentence about a file: what is wrong with it, and what to do.
type Problem = String;
type Parsed<T> = std::result::Result<T, Problem>;

/// Reads a file of bounded size.
pub fn read_file(path: &Path, how: ReadAs) -> Result<Text> {
    read_stream(open_file(path)?, path, how)
}

/// An error names the file.
pub fn open_file(path: &Path) -> Result<File> {
    File::open(path).map_err(Error::io("read", path))
}

/// `name` stands for the stream in messages.
pub fn read_stream(stream: impl Read, name: &Path, how: ReadAs) -> Result<Text> {
    let mut bytes = Vec::new();
    stream.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io("read", name))?;
    read_bytes(&bytes, name, how)
}

fn read_bytes(bytes: &[u8], name: &Path, how: ReadAs) -> Result<Text> {
    let text = check_size(bytes.len()).and_then(|()| match how {
        ReadAs::Text => plain::decode(bytes),
        _ => guarded(|| parse(bytes, how)),
    });
    let mut text = text.map_err(|problem| Error::file(name, problem))?;
    text.notices.iter_mut().for_each(|notice| *notice = format!("{} {notice}", name.display()));
    Ok(text)
}

/// The same for what goes into a message, which may be a picture.
pub fn read_attachment(stream: impl Read, name: &Path, how: ReadAs) -> Result<Text> {
    let mut bytes = Vec::new();
    stream.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io("read", name))?;
    if !Picture::is_one(&bytes) {
        return read_bytes(&bytes, name, how);
    }
    let picture = check_size(bytes.len()).and_then(|()| Picture::new(bytes));
    let whole = picture.and_then(|picture| picture.pixels().map(|_| picture.into()));
    whole.map_err(|problem| Error::file(name, problem))
}

fn check_size(bytes: usize) -> Parsed<()> {
    let too_large =
        || format!("is larger than the {} MiB that a text may be; split it", MAX_BYTES >> 20);
    (bytes as u64 <= MAX_BYTES).then_some(()).ok_or_else(too_large)
}

/// Runs a parser on a deep stack, and makes an error of its panic.
fn guarded(parser: impl FnOnce() -> Parsed<Text> + Send) -> Parsed<Text> {
    let builder = thread::Builder::new().stack_size(64 << 20);
    let text = thread::scope(|scope| builder.spawn_scoped(scope, parser).ok()?.join().ok());
    text.unwrap_or_else(|| Err(damaged("its reader failed")))
}

fn parse(bytes: &[u8], how: ReadAs) -> Parsed<Text> {
    let read = match bytes {
        _ if pdf::is_pdf(bytes) => pdf::read,
        _ if office::is_document(bytes) => office::read,
        _ if email::is_message(bytes) => email::read,
        _ => match plain::decode(bytes)? {
            page if how == ReadAs::Document && html::is_page(&page.content) => html::read,
            text => return Ok(text),
        },
    };
    if let Some(parsed) = process::parse(bytes) {
        return parsed;
    }
    let mut text = read(bytes)?;
    text.content = tidy(&text.content);
    if text.content.trim().is_empty() {
        return Err("has no text in it; give another file".into());
    }
    check_size(text.content.len()).map(|()| text)
}

fn damaged(cause: impl std::fmt::Display) -> Problem {
    format!("is damaged ({cause}); get another copy, or save it again with another program")
}

/// For a notice.
fn listed(items: &[impl ToString]) -> String {
    let named: Vec<String> = items.iter().take(MOST_NAMED).map(ToString::to_string).collect();
    match items.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// A table's row, as in Markdown.
fn row(cells: &[String]) -> String {
    let cell =
        |text: &String| text.split_whitespace().collect::<Vec<_>>().join(" ").replace('|', "\\|");
    format!("| {} |\n", cells.iter().map(cell).collect::<Vec<_>>().join(" | "))
}

/// Text that is raised (`^`) or lowered (`_`), as in TeX.
fn shifted(mark: char, text: &str) -> String {
    let (bare, after) = (text.trim(), &text[text.trim_end().len()..]);
    match bare {
        "" | "st" | "nd" | "rd" | "th" | "®" | "™" => text.into(),
        _ if bare.bytes().all(|byte| byte.is_ascii_digit()) => format!("{mark}{bare}{after}"),
        _ => format!("{mark}{{{bare}}}{after}"),
    }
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
