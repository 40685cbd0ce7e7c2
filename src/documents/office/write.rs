//! `anydoc`'s model of a document, as text with Markdown's headings, lists, tables and footnotes. Its own
//! Markdown has escapes, links and emphasis, which cost tokens and change what is quoted.

use std::{borrow::Cow, collections::HashMap, sync::LazyLock};

use anydoc::{
    Format,
    model::{Block, CellSlot, Document, Inline, Style, Table, checkbox_text},
};
use regex::{Captures, Regex};

use crate::documents::{Parsed, check_size, row, shifted, text::marker};

/// A merged cell's text is repeated in each of its places, unless it is longer than this.
const MOST_REPEATED: usize = 80;

/// Raised or lowered text, as [`super::rewrite`] marks it.
static MARKED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new("\u{FDD0}([_^])([^\u{FDD0}\n]*)\u{FDD0}").expect("it is valid"));

/// Digits and signs that are said to be upright, as they are anyway.
static UPRIGHT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\\mathrm\{([^{}a-zA-Z]*)\}").expect("it is valid"));

struct Writer<'a> {
    format: Format,
    notes: HashMap<&'a str, usize>,
}

pub fn document(document: &Document, format: Format) -> Parsed<String> {
    let notes = document.notes.iter().map(|note| &*note.id).zip(1..).collect();
    let writer = Writer { format, notes };
    let mut text = writer.blocks(&document.blocks)?;
    for (note, number) in document.notes.iter().zip(1..) {
        text += &format!("[^{number}]: {}\n", writer.blocks(&note.blocks)?.trim());
    }
    let text = MARKED.replace_all(&text, |found: &Captures<'_>| {
        shifted(found[1].as_bytes()[0].into(), &found[2])
    });
    Ok(text.replace('\u{FDD0}', ""))
}

impl Writer<'_> {
    fn blocks(&self, blocks: &[Block]) -> Parsed<String> {
        blocks.iter().map(|block| self.block(block)).collect()
    }

    fn block(&self, block: &Block) -> Parsed<String> {
        let has_slides = matches!(self.format, Format::Pptx | Format::Odp);
        let slide = |anchor: &String| {
            anchor
                .strip_prefix("slide-")
                .filter(|_| has_slides)
                .map(|number| marker("slide", number))
        };
        let text = match block {
            Block::Paragraph(inlines) => match &inlines[..] {
                [Inline::Anchor(anchor)] => return Ok(slide(anchor).unwrap_or_default()),
                inlines => self.inlines(inlines).trim().into(),
            },
            Block::Heading { content, .. }
                if matches!(self.format, Format::Excel | Format::Ods) =>
            {
                return Ok(marker("sheet", self.inlines(content)));
            }
            Block::Heading { level, anchor, content } => match anchor.as_ref().and_then(slide) {
                Some(marker) => return Ok(marker),
                None => format!(
                    "{} {}",
                    "#".repeat((*level).min(6).into()),
                    self.inlines(content).trim()
                ),
            },
            Block::List(list) => {
                let mut text = String::new();
                for (item, number) in list.items.iter().zip(0..) {
                    let label = item
                        .marker_label
                        .clone()
                        .unwrap_or_else(|| list.marker.label(list.start.saturating_add(number)));
                    let inside = self.blocks(&item.blocks)?.trim().replace("\n\n", "\n");
                    text += &format!("{label} {}\n", inside.replace('\n', "\n  "));
                }
                text
            }
            Block::Table(table) => self.table(table)?,
            Block::BlockQuote(notes) if has_slides => format!("Notes: {}", self.blocks(notes)?),
            Block::BlockQuote(blocks) => {
                self.blocks(blocks)?.trim().lines().map(|line| format!("> {line}\n")).collect()
            }
            Block::CodeBlock { text, .. } => format!("```\n{}\n```", text.trim_end()),
            Block::Rule => "---".into(),
            Block::Math(tex) => format!("$${}$$", plain_tex(tex)),
        };
        Ok(text + "\n\n")
    }

    fn table(&self, table: &Table) -> Parsed<String> {
        let (mut rows, mut bytes): (Vec<Vec<String>>, usize) = (Vec::new(), 0);
        for (slots, at) in table.grid.iter().zip(0..) {
            rows.push(Vec::new());
            for slot in slots {
                let text = match *slot {
                    CellSlot::Origin(ref cell) => self.blocks(&cell.blocks)?,
                    // A label holds for all that it spans. A number would be counted twice.
                    CellSlot::Covered { origin_row, origin_col } => {
                        Some(&rows[origin_row][origin_col])
                            .filter(|text| {
                                origin_row < at
                                    && text.len() <= MOST_REPEATED
                                    && text.starts_with(char::is_alphabetic)
                            })
                            .cloned()
                            .unwrap_or_default()
                    }
                };
                bytes += text.len() + 3;
                rows[at].push(text);
            }
            check_size(bytes)?;
        }
        // With a heading or a table in it, it is a page's layout.
        let is_part = |block: &Block| {
            matches!(block, Block::Table(_))
                || matches!((block, self.format), (Block::Heading { .. }, Format::Epub))
        };
        let is_layout =
            table.grid.iter().flatten().any(
                |slot| matches!(slot, CellSlot::Origin(cell) if cell.blocks.iter().any(is_part)),
            );
        rows.retain(|cells| cells.iter().any(|text| !text.trim().is_empty()));
        Ok(if is_layout || table.is_single_cell() {
            rows.concat().concat()
        } else {
            rows.iter().map(|cells| row(cells)).collect()
        })
    }

    fn inlines(&self, inlines: &[Inline]) -> String {
        let mark = |inline: &Inline| match inline {
            // A chart's title is bold by `anydoc`'s own doing.
            _ if self.format == Format::Epub || inlines.len() == 1 => None,
            Inline::Text { style: Style { italic: true, .. }, .. } => Some('^'),
            Inline::Text { style: Style { bold: true, .. }, .. } => Some('_'),
            _ => None,
        };
        let run = |run: &[Inline]| {
            let text: String = run.iter().map(|inline| self.inline(inline)).collect();
            mark(&run[0]).map(|mark| shifted(mark, &text)).unwrap_or(text)
        };
        inlines.chunk_by(|a, b| mark(a) == mark(b)).map(run).collect()
    }

    fn inline(&self, inline: &Inline) -> String {
        match inline {
            Inline::Text { text, style } if style.strike => format!("~~{text}~~"),
            Inline::Text { text, .. } => text.clone(),
            Inline::Link { content, .. } => self.inlines(content),
            Inline::Image { alt, .. } if !alt.trim().is_empty() => format!("[picture: {alt}]"),
            Inline::NoteRef(id) => {
                self.notes.get(&**id).map(|number| format!("[^{number}]")).unwrap_or_default()
            }
            Inline::LineBreak => "\n".into(),
            Inline::Math(tex) => format!("${}$", plain_tex(tex)),
            Inline::Checkbox(is_checked) => checkbox_text(*is_checked).into(),
            Inline::Image { .. } | Inline::Anchor(_) => String::new(),
        }
    }
}

fn plain_tex(tex: &str) -> Cow<'_, str> {
    UPRIGHT.replace_all(tex, "$1")
}
