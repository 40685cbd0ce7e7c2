//! Rewrites a file so that `anydoc` keeps what it would drop: raised and lowered text, where a slide
//! starts, and the name of a lone sheet.
//!
//! It follows bold and italic through every format's styles, and we need neither. So italic is made to
//! stand for raised text, and bold for lowered. In books and Excel's cells, marks go into the text instead.

use std::{
    borrow::Cow,
    io::{Cursor, Read, Write},
    sync::LazyLock,
};

use anydoc::Format;
use regex::bytes::{Captures, Regex};
use zip::{CompressionMethod, ZipArchive, ZipWriter, write::SimpleFileOptions};

use crate::documents::{Parsed, damaged};

/// The most that a file's XML may unpack to.
const MAX_UNPACKED: u64 = 128 << 20;
/// With a second sheet, the first gets its name.
pub const SPARE_SHEET: &str = "ripple-llama spare";

/// A part's name, a pattern in it, and what that becomes. `{part}` is the part's own name, and `{n}` counts the matches.
const RULES: [(&str, &str, &str); 27] = [
    ("^word/", r"<(/?)w:[bi]\b", "<${1}w:unused"),
    ("^word/", r#"<w:vertAlign w:val="superscript"\s*/>"#, "<w:i/>"),
    ("^word/", r#"<w:vertAlign w:val="subscript"\s*/>"#, "<w:b/>"),
    ("^word/", r#"<w:vertAlign w:val="baseline"\s*/>"#, r#"<w:i w:val="0"/><w:b w:val="0"/>"#),
    ("^ppt/", r#"(<a:\w*[rR]Pr\b[^>]*) b="\w+""#, "$1"),
    ("^ppt/", r#"(<a:\w*[rR]Pr\b[^>]*) i="\w+""#, "$1"),
    ("^ppt/", r#"(<a:\w*[rR]Pr\b[^>]*) baseline="[1-9][^"]*""#, r#"$1 i="1""#),
    ("^ppt/", r#"(<a:\w*[rR]Pr\b[^>]*) baseline="-[1-9][^"]*""#, r#"$1 b="1""#),
    // A slide that a link leads to gets an anchor with its number.
    (
        "^ppt/slides/_rels/",
        "</Relationships>",
        r#"<Relationship Id="self" Target="{part}" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/slide"/>$0"#,
    ),
    (
        "^xl/",
        r#"(<vertAlign val="superscript"\s*/>(?:<[^t][^>]*>)*<t\b[^>]*>)([^<]*)"#,
        "$1\u{FDD0}^$2\u{FDD0}",
    ),
    (
        "^xl/",
        r#"(<vertAlign val="subscript"\s*/>(?:<[^t][^>]*>)*<t\b[^>]*>)([^<]*)"#,
        "$1\u{FDD0}_$2\u{FDD0}",
    ),
    (
        "^xl/workbook",
        r"</(\w+:)?sheets>",
        r#"<${1}sheet name="{spare}" xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships" r:id="spare"/>$0"#,
    ),
    (
        "^xl/_rels/workbook",
        "</Relationships>",
        r#"<Relationship Id="spare" Type="spare" Target="spare.xml"/>$0"#,
    ),
    ("^(content|styles)", r#"(<style:text-properties\b[^>]*) fo:font-weight="\w+""#, "$1"),
    ("^(content|styles)", r#"(<style:text-properties\b[^>]*) fo:font-style="\w+""#, "$1"),
    (
        "^(content|styles)",
        r#"(<style:text-properties\b[^>]*) style:text-position="(super|[1-9])[^"]*""#,
        r#"$1 fo:font-style="italic""#,
    ),
    (
        "^(content|styles)",
        r#"(<style:text-properties\b[^>]*) style:text-position="(sub|-)[^"]*""#,
        r#"$1 fo:font-weight="bold""#,
    ),
    ("^content", "<text:page-number>&lt;[^<]*", "<text:page-number>"),
    ("^content", "</office:spreadsheet>", "<table:table/>$0"),
    (
        "^content",
        r"<draw:page\s[^>]*[^/]>",
        r#"$0<draw:frame presentation:class="title"><draw:text-box><text:p>slide-{n}</text:p></draw:text-box></draw:frame>"#,
    ),
    ("html?$", r"<sup\b([^>]*[^/>])?>", "$0\u{FDD0}^"),
    ("html?$", r"<sub\b([^>]*[^/>])?>", "$0\u{FDD0}_"),
    ("html?$", "</su[pb]>", "\u{FDD0}$0"),
    ("html?$", r"(<a\b[^>]*noteref[^>]*>)([^<]+)", "$1\u{FDD0}^$2\u{FDD0}"),
    // It would lose all that follows one of these, if a book leaves it open as HTML does.
    ("html?$", r"<((?:br|hr|img|meta|link|col|input|wbr)\b(?:[^>]*[^/>])?)>", "<$1/>"),
    ("html?$", "</(br|hr|img|meta|link|col|input|wbr)>", ""),
    // It would run these together.
    (
        "html?$",
        r"</?(div|dt|dd|section|article|header|footer|figcaption|summary)\b[^>]*>",
        "$0<p/>",
    ),
];

static PATTERNS: LazyLock<[[Regex; 2]; RULES.len()]> =
    LazyLock::new(|| RULES.map(|(part, pattern, _)| [part, pattern].map(regex)));
static RTF_WORDS: LazyLock<Regex> = LazyLock::new(|| regex(r"\\(\\|[a-z]+)"));

fn regex(pattern: &str) -> Regex {
    Regex::new(&format!("(?-u){pattern}")).expect("it is valid")
}

pub fn rewrite(bytes: &[u8], format: Format) -> Parsed<Cow<'_, [u8]>> {
    if format == Format::Rtf {
        return Ok(RTF_WORDS.replace_all(bytes, |word: &Captures<'_>| match &word[1] {
            b"b" | b"i" => br"\x".to_vec(),
            b"super" => br"\i".to_vec(),
            b"sub" => br"\b".to_vec(),
            b"nosupersub" => br"\i0\b0".to_vec(),
            _ => word[0].to_vec(),
        }));
    } else if bytes.starts_with(super::COMPOUND_FILE) {
        return Ok(bytes.into());
    }
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let (mut parts, mut left) = (Vec::new(), MAX_UNPACKED);
    for index in 0..archive.len() {
        let file = archive.by_index(index).map_err(damaged)?;
        let (name, mut part) = (file.name().map_err(damaged)?.to_string(), Vec::new());
        if !["media/", "Pictures/", ".jpg", ".jpeg", ".png"]
            .iter()
            .any(|picture| name.contains(picture))
        {
            // A part that is cut short is reported by its reader, and costs only that part.
            let _ = file.take(left + 1).read_to_end(&mut part);
        }
        let swollen = || format!("unpacks to more than {} MiB; split it", MAX_UNPACKED >> 20);
        left = left.checked_sub(part.len() as u64).ok_or_else(swollen)?;
        if name == "META-INF/encryption.xml" && regex(r#"html?""#).is_match(&part) {
            return Err("is a book that is encrypted (DRM); give a copy without that".into());
        }
        parts.push((name.clone(), rewrite_part(&name, part)));
    }
    pack(parts).map(Cow::from)
}

fn rewrite_part(name: &str, mut part: Vec<u8>) -> Vec<u8> {
    let own_name = name.rsplit('/').next().unwrap_or(name).trim_end_matches(".rels");
    for ([parts, pattern], (.., new)) in PATTERNS.iter().zip(RULES) {
        let (new, mut count) = (new.replace("{part}", own_name).replace("{spare}", SPARE_SHEET), 0);
        let expand = |found: &Captures<'_>| {
            let mut expanded = Vec::new();
            count += 1;
            found.expand(new.replace("{n}", &count.to_string()).as_bytes(), &mut expanded);
            expanded
        };
        if parts.is_match(name.as_bytes())
            && let Cow::Owned(changed) = pattern.replace_all(&part, expand)
        {
            part = changed;
        }
    }
    part
}

/// A ZIP file of these parts.
pub fn pack(
    parts: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
) -> Parsed<Vec<u8>> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for (name, part) in parts {
        zip.start_file(name.as_ref(), options).map_err(damaged)?;
        zip.write_all(part.as_ref()).map_err(damaged)?;
    }
    Ok(zip.finish().map_err(damaged)?.into_inner())
}
