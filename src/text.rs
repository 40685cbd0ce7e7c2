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

fn label(name: &str) -> String {
    format!("==> {name} <==\n")
}

impl Text {
    /// The text of a file, under a line with its name.
    pub fn labelled(self, name: &str) -> Self {
        let name = name.replace(char::is_control, " ");
        let (label, text) = (label(&name), self.content.trim_end());
        let spans = vec![Span { name, bytes: label.len()..label.len() + text.len() }];
        let pictures = self.pictures.into_iter().map(|(at, picture)| (at + label.len(), picture));
        Self { pictures: pictures.collect(), content: label + text, spans, notices: self.notices }
    }

    /// The text of a file whose name the model is not told.
    pub fn named(self, name: &str) -> Self {
        let name = name.replace(char::is_control, " ");
        Self { spans: vec![Span { name, bytes: 0..self.content.trim_end().len() }], ..self }
    }

    /// Its files that have no picture in them, and all else.
    pub(crate) fn split_off_documents(&self) -> (Vec<Document>, Self) {
        let (mut documents, mut rest, mut done) = (Vec::new(), Self::default(), 0);
        let slice = |bytes: Range<usize>| {
            let own = self.pictures.iter().filter(|(at, _)| bytes.contains(at));
            let pictures = own.map(|(at, picture)| (at - bytes.start, picture.clone())).collect();
            Self { pictures, ..self.content[bytes].into() }
        };
        for Span { name, bytes } in &self.spans {
            let has_picture = self.pictures.iter().any(|(at, _)| bytes.contains(at));
            let parts = self.content.get(done..bytes.start).zip(self.content.get(bytes.clone()));
            let Some((before, text)) = parts.filter(|_| !has_picture) else { continue };
            rest.join(slice(done..done + before.trim_end_matches(&label(name)).trim_end().len()));
            documents.push(Document::new(name, text));
            done = self.content.len() - self.content[bytes.end..].trim_start().len();
        }
        rest.join(slice(done..self.content.len()));
        (documents, rest)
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

/// A table's first row is repeated over an excerpt if it has up to this many bytes.
const HEADER_BYTES: usize = 200;

/// The text of one file.
pub struct Document(Text);

impl Document {
    pub fn new(name: &str, text: &str) -> Self {
        Self(Text::from(text).named(name))
    }

    pub fn text(&self) -> &str {
        &self.0.content
    }

    pub fn place(&self, at: usize) -> Option<Place> {
        self.0.place(at)
    }

    /// These `bytes` and a blank line, under its name and any `place`. One that begins within a table gets the
    /// names of its columns.
    pub fn excerpt(&self, bytes: Range<usize>, place: Option<usize>) -> String {
        let (name, text) = (&self.0.spans[0].name, self.text()[bytes.clone()].trim_matches('\n'));
        let label = match place.and_then(|at| self.place(at)) {
            Some(Place { file, place }) => label(&format!("{file}, {place}")),
            None => label(name),
        };
        let mut before = self.text()[..bytes.start].lines();
        let header = match () {
            () if [".csv", ".tsv"].iter().any(|end| name.to_lowercase().ends_with(end)) => {
                before.next()
            }
            () if text.starts_with('|') => {
                before.rev().take_while(|line| line.starts_with('|')).last()
            }
            () => None,
        };
        let header = header.filter(|header| header.len() <= HEADER_BYTES);
        format!(
            "{label}{}{text}\n\n",
            header.map(|header| format!("{header}\n")).unwrap_or_default()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excerpt_has_its_place_and_the_names_of_its_columns() {
        let text = "Intro\n[sheet Stock]\n| Item | Price |\n| Hoe | 19 |\n| Saw | 7 |\n";
        let (document, at) = (Document::new("a.xlsx", text), text.find("| Saw").unwrap());
        let expected = "==> a.xlsx, sheet Stock <==\n| Item | Price |\n| Saw | 7 |\n\n";
        assert_eq!(document.excerpt(at..text.len(), Some(at)), expected);
        let document = Document::new("b.CSV", "x,y\n1,2\n3,4");
        assert_eq!(document.excerpt(8..11, None), "==> b.CSV <==\nx,y\n3,4\n\n");
        assert_eq!(document.excerpt(0..7, None), "==> b.CSV <==\nx,y\n1,2\n\n");
    }

    #[test]
    fn documents_come_out_of_a_message_with_their_names() {
        let mut text = Text::from("Look:");
        text.join(Text::from("One.\n").labelled("a"));
        text.join(Text::from("Two.").labelled("b"));
        text.join("Which?".into());
        let (documents, rest) = text.split_off_documents();
        assert_eq!(Vec::from_iter(documents.iter().map(Document::text)), ["One.", "Two."]);
        assert_eq!(rest.content, "Look:\n\nWhich?");
    }
}
