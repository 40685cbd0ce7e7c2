//! Web pages. `anydoc` reads HTML only in a book, and only if it is XML, so a page is made into one.

use std::sync::LazyLock;

use encoding_rs::Encoding;
use regex::{Captures, Regex};
use scraper::{ElementRef, Html, Node};

use super::{Parsed, Text, office, plain};

/// Elements below this depth give only their text.
const MAX_DEPTH: usize = 200;
/// With more elements open than this, the parser would take very long.
const MAX_OPEN: usize = 5000;
/// Those that say what a reader sees.
const ATTRIBUTES: [&str; 9] =
    ["alt", "colspan", "rowspan", "start", "reversed", "type", "value", "style", "display"];

static START: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(\s|<\?xml[^>]*>|<!--(?s:.)*?-->)*<(?i-u:!doctype\s+html|html|head|body)[\s>]")
        .expect("it is valid")
});

/// An end tag; the start of an element that needs none; another start tag.
static TAGS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"<(?i-u:(/)|(p|li|t[dhr]|d[dt]|[bh]r|wbr|img|input|meta|link|option|col|area|source)\b|[a-z])[^<>]*?(/?)>").expect("it is valid")
});

static CHARSET: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"<(?i-u:meta)[^>]*(?i-u:charset)\s*=\s*["']?([\w-]+)"#).expect("it is valid")
});

pub fn is_page(text: &str) -> bool {
    START.is_match(text)
}

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    let mut page = plain::decode(bytes)?;
    // What a page declares is better than a guess.
    let declared =
        CHARSET.captures(&page.content).and_then(|found| Encoding::for_label(found[1].as_bytes()));
    if let Some(encoding) =
        declared.filter(|one| one.is_ascii_compatible() && str::from_utf8(bytes).is_err())
    {
        page = plain::decode_as(bytes, encoding);
    }
    page.content = to_text(&page.content)?;
    let way_out = "--raw-html reads it as it is";
    if page.content.trim().is_empty() {
        return Err(format!("is a web page with no text but what its scripts make; {way_out}"));
    }
    page.notices.push(format!("is a web page, and only its text is read; {way_out}"));
    Ok(page)
}

pub fn to_text(html: &str) -> Parsed<String> {
    let open = |open: usize, tag: Captures<'_>| match (tag.get(1), tag.get(2), &tag[3]) {
        (Some(_), ..) => Some(open.saturating_sub(1)),
        (None, None, "") => (open < MAX_OPEN).then_some(open + 1),
        _ => Some(open),
    };
    TAGS.captures_iter(html)
        .try_fold(0, open)
        .ok_or("is a web page that is nested too deeply; save it as PDF")?;
    let mut xml = String::new();
    write(Html::parse_document(html).root_element(), 0, &mut xml);
    let book = office::pack([
        ("META-INF/container.xml", r#"<c><rootfile full-path="book"/></c>"#),
        ("book", r#"<b><item id="p" href="page.html"/><itemref idref="p"/></b>"#),
        ("page.html", &xml),
    ])?;
    Ok(office::read_as(&book, anydoc::Format::Epub)?.content)
}

fn write(element: ElementRef<'_>, depth: usize, xml: &mut String) {
    let escaped =
        |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
    let style = element.attr("style").unwrap_or_default().replace(' ', "");
    let name = match element.value().name() {
        "script" | "style" | "template" | "noscript" | "iframe" => return,
        _ if depth > MAX_DEPTH => {
            return xml.extend(element.text().map(|text| escaped(text) + " "));
        }
        "span" if style.contains("vertical-align:super") => "sup",
        "span" if style.contains("vertical-align:sub") => "sub",
        // `anydoc` would run the cells of a table in a paragraph together.
        "p" | "option" | "button" | "address" | "form" | "legend" => "div",
        name if name != "a" && name.bytes().all(|byte| byte.is_ascii_alphanumeric()) => name,
        _ => "span",
    };
    let kept = element.value().attrs().filter(|(name, _)| ATTRIBUTES.contains(name));
    let attributes: String =
        kept.map(|(name, value)| format!(r#" {name}="{}""#, escaped(value))).collect();
    *xml += &format!("<{name}{attributes}>");
    for child in element.children() {
        match (child.value(), ElementRef::wrap(child)) {
            (Node::Text(text), _) => *xml += &escaped(text),
            (_, Some(inner)) => write(inner, depth + 1, xml),
            _ => {}
        }
    }
    *xml += &format!("</{name}>");
}
