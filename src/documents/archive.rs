//! The ZIP files that Word files and books are, and the XML in them.

use std::io::{Cursor, Read};

use roxmltree::{Document, Node, ParsingOptions};
use zip::{ZipArchive, result::ZipError};

use super::{Parsed, Problem, Text, docx, epub};

/// The most that the parts which are read may unpack to, together.
const MAX_UNPACKED: u64 = 128 << 20;
/// XML is parsed and walked by recursion.
const MAX_DEPTH: isize = 500;

pub struct Archive<'a> {
    zip: ZipArchive<Cursor<&'a [u8]>>,
    left: u64,
}

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    let mut archive =
        Archive { zip: ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?, left: MAX_UNPACKED };
    let content = if let Some(container) = archive.part("META-INF/container.xml")? {
        epub::read(&mut archive, &container)?
    } else {
        let other = "is a ZIP file, but no Word file or EPUB book; unpack it, or save it as PDF";
        docx::read(&mut archive)?.ok_or(other)?
    };
    Ok(Text { content, notices: Vec::new() })
}

pub fn damaged(cause: impl std::fmt::Display) -> Problem {
    format!("is a damaged Word, EPUB or ZIP file ({cause}); get another copy")
}

impl Archive<'_> {
    /// The file at `path`, if there is one.
    pub fn part(&mut self, path: &str) -> Parsed<Option<String>> {
        let file = match self.zip.by_name(path) {
            Ok(file) => file,
            Err(ZipError::FileNotFound) => return Ok(None),
            Err(ZipError::UnsupportedArchive(ZipError::PASSWORD_REQUIRED)) => {
                return Err("is encrypted; save a copy without the password".into());
            }
            Err(cause) => return Err(damaged(cause)),
        };
        let (mut bytes, stated) = (Vec::new(), file.size());
        if stated <= self.left {
            file.take(self.left + 1).read_to_end(&mut bytes).map_err(damaged)?;
        }
        let swollen = || format!("unpacks to more than {} MiB; split it", MAX_UNPACKED >> 20);
        self.left = self.left.checked_sub(stated.max(bytes.len() as u64)).ok_or_else(swollen)?;
        Ok(Some(encoding_rs::UTF_8.decode(&bytes).0.into_owned()))
    }
}

pub fn xml(text: &str) -> Parsed<Document<'_>> {
    let mut depth = 0;
    for tag in text.split('<').skip(1) {
        let is_empty = tag.split('>').next().is_some_and(|inside| inside.ends_with('/'));
        depth += if tag.starts_with('/') {
            -1
        } else {
            isize::from(!is_empty && !tag.starts_with(['!', '?']))
        };
        if depth > MAX_DEPTH {
            return Err(damaged("its XML is nested too deeply"));
        }
    }
    Document::parse_with_options(text, ParsingOptions { allow_dtd: true, ..Default::default() })
        .map_err(damaged)
}

/// The elements below `node` of this name. Namespaces differ between versions, and are ignored.
pub fn all<'a, 'i>(node: Node<'a, 'i>, name: &'a str) -> impl Iterator<Item = Node<'a, 'i>> {
    node.descendants().filter(move |node| node.tag_name().name() == name)
}

/// Empty if it is missing.
pub fn attribute<'a>(node: Node<'a, '_>, name: &str) -> &'a str {
    node.attributes().find(|attribute| attribute.name() == name).map_or("", |found| found.value())
}
