//! Word files, as text with Markdown's headings, lists, tables and footnotes.

use std::collections::HashMap;

use roxmltree::Node;

use super::{
    Parsed,
    archive::{Archive, all, attribute, xml},
    tidy,
};

/// The level of each style that is a heading's. A style's ID is in the user's language.
struct Writer(HashMap<String, usize>);

/// `None` if `archive` is no Word file.
pub fn read(archive: &mut Archive<'_>) -> Parsed<Option<String>> {
    let Some(relations) = archive.part("_rels/.rels")? else { return Ok(None) };
    let relations = xml(&relations)?;
    let main = all(relations.root(), "Relationship")
        .find(|one| attribute(*one, "Type").ends_with("/officeDocument"));
    let path = main.map_or("", |main| attribute(main, "Target").trim_start_matches('/'));
    let Some(document) = archive.part(path)? else { return Ok(None) };
    let document = xml(&document)?;
    let Some(body) = all(document.root(), "body").next() else { return Ok(None) };

    let mut writer = Writer(HashMap::new());
    if let Some(styles) = archive.part("word/styles.xml")? {
        for style in all(xml(&styles)?.root(), "style") {
            let name = value(style, "name").to_lowercase();
            let level = if name == "title" {
                Some(1)
            } else {
                name.strip_prefix("heading ").and_then(|n| n.parse().ok())
            };
            writer.0.extend(
                level.map(|level: usize| (attribute(style, "styleId").into(), level.min(6))),
            );
        }
    }
    let mut text = writer.inside(body);
    for kind in ["footnote", "endnote"] {
        let Some(notes) = archive.part(&format!("word/{kind}s.xml"))? else { continue };
        for note in all(xml(&notes)?.root(), kind) {
            let words = writer.inside(note);
            if !words.trim().is_empty() {
                text += &format!("{}: {}\n", mark(kind, note), words.trim());
            }
        }
    }
    Ok(Some(tidy(&text)))
}

/// That of the first element below `node` of this name.
fn value<'a>(node: Node<'a, '_>, name: &'a str) -> &'a str {
    all(node, name).next().map_or("", |found| attribute(found, "val"))
}

fn mark(kind: &str, node: Node<'_, '_>) -> String {
    format!("[^{}{}]", if kind.starts_with("end") { "e" } else { "" }, attribute(node, "id"))
}

impl Writer {
    fn inside(&self, node: Node<'_, '_>) -> String {
        node.children().map(|child| self.write(child)).collect()
    }

    fn write(&self, node: Node<'_, '_>) -> String {
        match node.tag_name().name() {
            "t" => node.text().unwrap_or_default().into(),
            "tab" => "\t".into(),
            "br" | "cr" => "\n".into(),
            "noBreakHyphen" => "-".into(),
            kind @ ("footnoteReference" | "endnoteReference") => mark(kind, node),
            "p" => format!("{}\n\n", self.inside(node).trim_end()),
            "pPr" => match self.0.get(value(node, "pStyle")) {
                Some(&level) => "#".repeat(level) + " ",
                None if matches!(value(node, "numId"), "" | "0") => String::new(),
                None => "  ".repeat(value(node, "ilvl").parse().unwrap_or(0).min(8)) + "- ",
            },
            "tbl" => self.inside(node) + "\n",
            "tr" => format!("|{}\n", self.inside(node)),
            "tc" => {
                format!(" {} |", self.inside(node).split_whitespace().collect::<Vec<_>>().join(" "))
            }
            "txbxContent" => format!("\n{}", self.inside(node)),
            // Of the forms that one thing is stored in, such as a text box, the first will do.
            "AlternateContent" => node
                .children()
                .map(|form| self.write(form))
                .find(|text| !text.is_empty())
                .unwrap_or_default(),
            "del" | "moveFrom" => String::new(),
            _ => self.inside(node),
        }
    }
}
