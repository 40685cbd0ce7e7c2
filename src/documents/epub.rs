//! EPUB books: the pages of the spine, in its order.

use std::{collections::HashMap, sync::LazyLock};

use percent_encoding::percent_decode_str;
use regex::Regex;

use super::{
    Parsed,
    archive::{Archive, all, attribute, damaged, xml},
    html,
};

/// XHTML may close these in their opening tags. Read as HTML, they would swallow the page.
static EMPTY: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"<(script|style|title|textarea|iframe)(\s[^>]*)?/>").expect("it is valid")
});

/// `container` is the archive's `container.xml`.
pub fn read(archive: &mut Archive<'_>, container: &str) -> Parsed<String> {
    let container = xml(container)?;
    let path =
        all(container.root(), "rootfile").next().map_or("", |root| attribute(root, "full-path"));
    let lacking = |path: &str| damaged(format_args!("it lacks `{}`", path.escape_debug()));
    let package = archive.part(path)?.ok_or_else(|| lacking(path))?;
    let package = xml(&package)?;
    let files: HashMap<&str, &str> = all(package.root(), "item")
        .map(|item| (attribute(item, "id"), attribute(item, "href")))
        .collect();
    // Fonts are often listed there too, which does no harm.
    let encryption = archive.part("META-INF/encryption.xml")?.unwrap_or_default();
    let encryption = percent_decode_str(&encryption).decode_utf8_lossy();

    let mut pages = Vec::new();
    for entry in all(package.root(), "itemref") {
        let id = attribute(entry, "idref");
        let page = beside(path, files.get(id).ok_or_else(|| lacking(id))?);
        if encryption.contains(&format!("\"{page}\"")) {
            return Err("is a book that is encrypted (DRM); give a copy without that".into());
        }
        let source = archive.part(&page)?.ok_or_else(|| lacking(&page))?;
        pages.push(html::to_text(&EMPTY.replace_all(&source, ""))?);
    }
    Ok(super::tidy(&pages.join("\n")))
}

/// The path that the link `to` has in the file `from`.
fn beside(from: &str, to: &str) -> String {
    let (mut parts, to): (Vec<&str>, _) =
        (from.split('/').collect(), percent_decode_str(to).decode_utf8_lossy());
    parts.pop();
    for part in to.split('/') {
        match part {
            ".." => drop(parts.pop()),
            "." => {}
            name => parts.push(name),
        }
    }
    parts.join("/")
}
