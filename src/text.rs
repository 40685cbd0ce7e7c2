//! Files under their names in one text, and where in them a passage lies.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::picture::Picture;

/// What stands in a text where a picture is.
pub const PICTURE: char = '\u{FFFC}';

/// Decoded text, with `\n` for every line end.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Text {
    /// The text.
    pub content: String,
    /// For the user: what had to be guessed, or was left out.
    pub notices: Vec<String>,
    /// The files that are in it under their names.
    pub spans: Vec<Span>,
    /// Its pictures, each with the place of its [`PICTURE`].
    pub pictures: Vec<(usize, Picture)>,
}

impl From<String> for Text {
    fn from(content: String) -> Self {
        Self { content, ..Self::default() }
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for Text {
    fn from(content: &T) -> Self {
        content.as_ref().to_owned().into()
    }
}

impl From<Picture> for Text {
    fn from(picture: Picture) -> Self {
        Self { content: PICTURE.into(), pictures: vec![(0, picture)], ..Self::default() }
    }
}

/// Where a file's text is in a longer one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    name: String,
    bytes: Range<usize>,
}

/// A place in a file.
#[derive(Clone, Debug, Serialize)]
pub struct Place {
    /// Its name.
    pub file: String,
    /// Such as `page 3`, `sheet Stock`, `slide 2` or `line 7`.
    pub place: String,
}

/// The line that begins a `page`, a `sheet`, a `slide` or an `attachment`.
pub fn marker(kind: &str, name: impl ToString) -> String {
    format!("\n[{kind} {}]\n", name.to_string().replace(char::is_control, " "))
}

impl Text {
    /// The text of a file, under a line with its name.
    pub fn labelled(self, name: &str) -> Self {
        let name = name.replace(char::is_control, " ");
        let (label, text) = (format!("==> {name} <==\n"), self.content.trim_end());
        let spans = vec![Span { name, bytes: label.len()..label.len() + text.len() }];
        let pictures = self.pictures.into_iter().map(|(at, picture)| (at + label.len(), picture));
        Self { pictures: pictures.collect(), content: label + text, spans, notices: self.notices }
    }

    /// Appends `other`, after one blank line if neither is empty.
    pub fn join(&mut self, other: Self) {
        if !self.content.is_empty() && !other.content.is_empty() {
            self.content.truncate(self.content.trim_end_matches('\n').len());
            self.content += "\n\n";
        }
        self.append(other);
    }

    /// Appends `other`, with nothing between.
    pub fn append(&mut self, other: Self) {
        let by = self.content.len();
        let moved = |Span { name, bytes }| Span { name, bytes: bytes.start + by..bytes.end + by };
        self.spans.extend(other.spans.into_iter().map(moved));
        self.pictures.extend(other.pictures.into_iter().map(|(at, picture)| (at + by, picture)));
        self.notices.extend(other.notices);
        self.content += &other.content;
    }

    /// That of the byte `at`, if it is a file's.
    pub fn place(&self, at: usize) -> Option<Place> {
        let span = self.spans.iter().find(|span| span.bytes.contains(&at))?;
        let (mut file, mut part, mut line) = (span.name.clone(), None, 1);
        let before = String::from_utf8_lossy(self.content.as_bytes().get(span.bytes.start..at)?);
        for text in before.split_inclusive('\n') {
            line += usize::from(text.ends_with('\n'));
            let marker = text.strip_prefix('[').and_then(|text| text.strip_suffix("]\n"));
            match marker.and_then(|marker| marker.split_once(' ')) {
                Some(("attachment", name)) => {
                    (file, part, line) = (format!("{name} in {}", span.name), None, 1)
                }
                Some(("page" | "sheet" | "slide", _)) => part = marker,
                _ => {}
            }
        }
        Some(Place { file, place: part.map_or_else(|| format!("line {line}"), str::to_owned) })
    }
}
