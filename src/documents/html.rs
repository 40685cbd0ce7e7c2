//! Web pages, without their scripts, styles and tags.

use std::sync::LazyLock;

use encoding_rs::Encoding;
use regex::Regex;

use super::{Parsed, Text, text, tidy};

/// Where a page says what it is.
const HEAD_BYTES: usize = 4096;
/// So wide that no line is wrapped.
const WIDTH: usize = 100_000;
const CELL: char = '│';

static START: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(\s|<\?xml[^>]*>|<!--(?s:.)*?-->)*<(!doctype\s+html|html|head|body)[\s>]")
        .expect("it is valid")
});
static CHARSET: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"<meta[^>]*charset\s*=\s*["']?([\w-]+)"#).expect("it is valid"));

/// The ASCII at the start, in lower case, whatever the encoding.
fn head(bytes: &[u8]) -> String {
    let ascii = bytes.iter().take(HEAD_BYTES).filter(|byte| matches!(byte, 1..0x80));
    ascii.map(|byte| char::from(byte.to_ascii_lowercase())).collect()
}

pub fn is_page(bytes: &[u8]) -> bool {
    START.is_match(&head(bytes))
}

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    let head = head(bytes);
    let declared =
        CHARSET.captures(&head).and_then(|found| Encoding::for_label(found[1].as_bytes()));
    let Text { content, mut notices } =
        text::decode_as(bytes, declared.filter(|encoding| encoding.is_ascii_compatible()))?;
    let content = to_text(&content)?;
    if content.trim().is_empty() {
        return Err(
            "is a web page with no text but what its scripts make; --raw-html reads it as it is"
                .into(),
        );
    }
    notices.push("is a web page, and only its text is read; --raw-html reads it as it is".into());
    Ok(Text { content, notices })
}

pub fn to_text(html: &str) -> Parsed<String> {
    let render = |cells_apart: bool| {
        let config = html2text::config::plain().link_footnotes(false).allow_width_overflow();
        // `raw_mode(false)` would turn the borders off too.
        let config = if cells_apart { config.raw_mode(true) } else { config };
        config
            .string_from_read(html.as_bytes(), WIDTH)
            .map_err(|cause| format!("is HTML that cannot be read ({cause}); try --raw-html"))
    };
    let text = render(false)?;
    // Cells of several lines are a page's layout. Side by side, their lines would be mixed up.
    let rows: Vec<bool> = text.lines().map(|line| line.contains(CELL)).collect();
    let text = if rows.windows(2).any(|pair| pair == [true; 2]) { render(true)? } else { text };
    let is_border =
        |line: &&str| !line.trim().is_empty() && line.trim().chars().all(|c| "─┬┴┼".contains(c));
    let row = |line: &str| match line.contains(CELL) {
        true => {
            format!("| {} |\n", line.split(CELL).map(str::trim).collect::<Vec<_>>().join(" | "))
        }
        false => format!("{line}\n"),
    };
    Ok(tidy(&text.lines().filter(|line| !is_border(line)).map(row).collect::<String>()))
}
