//! Plain text, in any encoding.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use content_inspector::{ContentType, inspect};
use encoding_rs::Encoding;

use super::{Parsed, Text};

pub fn decode(bytes: &[u8]) -> Parsed<Text> {
    // A crash leaves one run of NULs in a log. A binary file has more.
    let after_nuls = bytes.iter().skip_while(|&&byte| byte != 0).skip_while(|&&byte| byte == 0);
    let rest = &bytes[bytes.len() - after_nuls.count()..];
    match (inspect(bytes), infer::get(bytes)) {
        (ContentType::UTF_32LE | ContentType::UTF_32BE, _) => {
            return Err("is UTF-32; save it as UTF-8".into());
        }
        (ContentType::BINARY, Some(kind)) => {
            return Err(format!("is not text, but {}; give a text file", kind.mime_type()));
        }
        (ContentType::BINARY, None) if rest.is_empty() || inspect(rest).is_binary() => {
            return Err(
                "is a binary file, or UTF-16 with no byte order mark; save it as UTF-8 text".into(),
            );
        }
        _ => {}
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    // It may have been cut in the middle of a letter.
    detector.feed(bytes, false);
    Ok(decode_as(bytes, detector.guess(None, Utf8Detection::Allow)))
}

/// A byte order mark overrides `encoding`.
pub fn decode_as(bytes: &[u8], encoding: &'static Encoding) -> Text {
    let (content, encoding, is_flawed) = encoding.decode(bytes);
    let name = encoding.name();
    let notices = [
        (!name.starts_with("UTF")).then(|| format!("is not UTF-8; reading it as {name}")),
        is_flawed.then(|| format!("has bytes that are not valid {name}; reading them as \u{FFFD}")),
        content.contains('\0').then(|| "has NUL bytes; reading it without them".into()),
    ];
    let line_end = if content.contains('\n') { "\r\n" } else { "\r" };
    let content = console::strip_ansi_codes(&content).replace('\0', "").replace(line_end, "\n");
    Text { notices: notices.into_iter().flatten().collect(), ..content.into() }
}
