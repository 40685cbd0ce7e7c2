//! Word, Excel, PowerPoint, OpenDocument, RTF and EPUB, through `anydoc`.

mod rewrite;
mod write;

use std::cell::RefCell;

use anydoc::{ConvertError, Format};
use log::{Level, LevelFilter, Log, Metadata, Record};

pub use self::rewrite::pack;
use super::{Parsed, Problem, Text, damaged, listed};

const COMPOUND_FILE: &[u8] = b"\xD0\xCF\x11\xE0";

pub fn is_document(bytes: &[u8]) -> bool {
    [b"PK\x03\x04", COMPOUND_FILE, b"{\\rtf"].iter().any(|start| bytes.starts_with(start))
}

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    match Format::from_bytes(bytes) {
        // `anydoc` gets their list numbers and formulas wrong.
        Some(Format::Doc | Format::Ppt) => {
            Err("is an old Word or PowerPoint file; save it as .docx, .pptx or PDF".into())
        }
        Some(format) => read_as(bytes, format),
        // It has no kind to tell, but it may have a fault to name.
        None => Err(match anydoc::to_document(bytes, Format::Docx) {
            Err(error @ (ConvertError::Encrypted | ConvertError::ResourceLimit { .. })) => {
                problem(error)
            }
            _ if bytes.starts_with(COMPOUND_FILE) => {
                "is an Outlook message, or another Office file that cannot be read; save it as .eml or PDF".into()
            }
            _ => "is an archive that is damaged, or is no document; unpack it, or save it as PDF"
                .into(),
        }),
    }
}

pub fn read_as(bytes: &[u8], format: Format) -> Parsed<Text> {
    let rewritten = rewrite::rewrite(bytes, format)?;
    if log::set_logger(&Skips).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
    let (document, skips) = (anydoc::to_document(&rewritten, format), SKIPS.take());
    let content = write::document(&document.map_err(problem)?, format)?;
    let notice = (!skips.is_empty())
        .then(|| format!("is damaged, and text may be missing: {}", listed(&skips)));
    Ok(Text { notices: notice.into_iter().collect(), ..content.into() })
}

fn problem(error: ConvertError) -> Problem {
    match error {
        ConvertError::Encrypted => "is encrypted; save a copy without the password".into(),
        ConvertError::ResourceLimit { detail, .. } => {
            format!("is too large or nested too deeply ({detail}); split it")
        }
        error => damaged(error),
    }
}

thread_local! {
    static SKIPS: RefCell<Vec<String>> = RefCell::default();
}

/// `anydoc` tells only its log what it has skipped.
struct Skips;

impl Log for Skips {
    fn enabled(&self, about: &Metadata<'_>) -> bool {
        about.level() <= Level::Warn && about.target().starts_with("anydoc")
    }

    fn log(&self, record: &Record<'_>) {
        let said = record.args().to_string();
        if self.enabled(record.metadata())
            && !said.contains("image")
            && !said.contains(rewrite::SPARE_SHEET)
        {
            SKIPS.with_borrow_mut(|skips| skips.push(said.replace(char::is_control, " ")));
        }
    }

    fn flush(&self) {}
}
