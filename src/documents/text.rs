//! Text, in the encodings and with the flaws that people's files have.

use std::sync::LazyLock;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use regex::Regex;

use super::{Parsed, Text};

const AS_TEXT: &str = "save it as plain text";
/// How binary files start, what they are, and what to do.
const BINARIES: [(&[u8], &str, &str); 10] = [
    (b"%PDF-", "a PDF", AS_TEXT),
    (b"PK\x03\x04", "a Word, Office, EPUB or other ZIP file", AS_TEXT),
    (b"\xD0\xCF\x11\xE0", "an old Word or Office file", AS_TEXT),
    (b"{\\rtf", "an RTF document", AS_TEXT),
    (b"\x1F\x8B", "a gzip archive", "unpack it first"),
    (b"\xFF\xFE\0\0", "UTF-32", "save it as UTF-8"),
    (b"\x89PNG", "a PNG image", "give a text file"),
    (b"\xFF\xD8\xFF", "a JPEG image", "give a text file"),
    (b"GGUF\x03\0", "a model", "give a text file"),
    (b"RIPPLE-STATE", "a saved chat", "open it with /load"),
];

/// A terminal's colours and moves, its titles and links, and its choice of characters.
static ESCAPES: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"\x1b(\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(\x07|\x1b\\)|\([0B])")
        .expect("it is valid")
});

pub fn decode(bytes: &[u8]) -> Parsed<Text> {
    decode_as(bytes, None)
}

/// `declared` is the encoding that the text names, which holds unless it plainly is another.
pub fn decode_as(bytes: &[u8], declared: Option<&'static Encoding>) -> Parsed<Text> {
    if let Some((_, kind, way_out)) = BINARIES.iter().find(|(start, ..)| bytes.starts_with(start)) {
        let stream: Vec<u8> = "EncryptedPackage".bytes().flat_map(|byte| [byte, 0]).collect();
        return Err(
            match bytes[0] == 0xD0 && bytes.windows(stream.len()).any(|part| part == stream) {
                true => "is an encrypted Office file; save a copy without the password".into(),
                false => format!("is {kind}, not text; {way_out}"),
            },
        );
    }
    let mut notices = Vec::new();
    let known = Encoding::for_bom(bytes).or_else(|| is_utf8(bytes).then_some((UTF_8, 0)));
    let known = known.filter(|&(_, mark)| mark > 0 || utf16(bytes).is_none());
    let declared = declared.filter(|&encoding| encoding != UTF_8).map(|encoding| (encoding, 0));
    let (encoding, mark) = known.or(declared).unwrap_or_else(|| {
        let encoding = utf16(bytes).unwrap_or_else(|| code_page(bytes));
        notices.push(format!("is not UTF-8; reading it as {}", encoding.name()));
        (encoding, 0)
    });
    let (content, is_flawed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // Text has the odd form feed or escape, and few of the others. A crash can leave a run of NULs.
    let controls = content.chars().filter(|c| matches!(c, '\x01'..'\x07' | '\x0E'..'\x1A')).count();
    let runs = content.split('\0').filter(|text| !text.is_empty()).count();
    let flaws = content.matches(char::REPLACEMENT_CHARACTER).count();
    let is_blank = runs == 0 && !content.is_empty();
    if controls > content.len() / 50 || runs > 9 + content.len() / 200 || is_blank {
        return Err("is a binary file or UTF-32, not text; save it as UTF-8 text".into());
    } else if is_flawed && flaws > 4 + content.len() / 20 {
        return Err(format!("is not valid {}; save it as UTF-8", encoding.name()));
    } else if is_flawed {
        notices.push(format!(
            "has bytes that are not valid {}; reading them as \u{FFFD}",
            encoding.name()
        ));
    }
    if content.contains('\0') {
        notices.push("has NUL bytes; reading it without them".into());
    }
    let lone_returns = if content.contains('\n') { "\r\n" } else { "\r" };
    let content = ESCAPES.replace_all(&content, "").replace('\0', "").replace(lone_returns, "\n");
    Ok(Text { content, notices })
}

fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let zeros =
        |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > bytes.len() / 8 && odd > 8 * even => Some(UTF_16LE),
        (even, odd) if even > bytes.len() / 8 && even > 8 * odd => Some(UTF_16BE),
        _ => None,
    }
}

/// UTF-8 that was cut or damaged is still UTF-8, and must not be read as a code page.
fn is_utf8(bytes: &[u8]) -> bool {
    // A cut at the start leaves up to three stray bytes, which are one flaw.
    let cut = bytes.iter().take(3).take_while(|&&byte| byte & 0xC0 == 0x80).count();
    let (mut good, mut bad, mut is_familiar) = (0, usize::from(cut > 0), true);
    for chunk in bytes[cut..].utf8_chunks() {
        for wide in chunk.valid().chars().filter(|c| !c.is_ascii()) {
            good += 1;
            // Accented letters, punctuation and kana hardly come about by chance.
            is_familiar &= matches!(wide, '\u{A0}'..='\u{17F}' | '\u{2000}'..='\u{20CF}' | '\u{3000}'..='\u{30FF}');
        }
        bad += usize::from(!chunk.invalid().is_empty());
    }
    bad == 0 || good > 4 * bad || (good >= bad && is_familiar)
}

fn code_page(bytes: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(None, Utf8Detection::Deny)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Parsed<String> {
        decode(bytes).map(|text| text.content)
    }

    #[test]
    fn every_way_to_save_a_text_gives_the_same_text() {
        let clean = "The café’s owner said “déjà vu” — twice.\nIt cost €5.\n";
        let windows = clean.replace('\n', "\r\n");
        let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{mark}{windows}").encode_utf16().flat_map(bytes).collect()
        };
        for bytes in [
            format!("\u{feff}{windows}").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
            encoding_rs::WINDOWS_1252.encode(&windows).0.into_owned(),
        ] {
            assert_eq!(read(&bytes).unwrap(), clean);
        }
        let japanese = "今日は朝から雨が降っていて、駅まで歩くのに時間がかかりました。\n";
        assert_eq!(read(&encoding_rs::SHIFT_JIS.encode(japanese).0).unwrap(), japanese);
    }

    #[test]
    fn utf8_that_is_cut_or_has_a_stray_byte_is_read_as_utf8_with_a_notice() {
        let japanese = "雨が降っていて、寒い".as_bytes();
        for (bytes, expected) in [
            (&japanese[..20], "雨が降ってい\u{FFFD}"),
            (&japanese[1..], "\u{FFFD}\u{FFFD}が降っていて、寒い"),
            (
                b"He said \xE2\x80\x9Cno\xE2\x80\x9D.\xFF Then he left.",
                "He said “no”.\u{FFFD} Then he left.",
            ),
            (b"It\xE2\x80\x99s over \xE2\x80", "It’s over \u{FFFD}"),
        ] {
            let text = decode(bytes).unwrap();
            assert_eq!(text.content, expected);
            assert!(text.notices[0].contains("not valid UTF-8"));
        }
    }

    #[test]
    fn a_log_is_read_without_its_nuls_and_colour_codes() {
        assert_eq!(read(b"started\n\0\0\0\0\0\0\0\0stopped\n").unwrap(), "started\nstopped\n");
        assert_eq!(
            read(b"\x1b[1;31mfailed\x1b[0m\x1b(B \x1b]0;title\x07again").unwrap(),
            "failed again"
        );
    }

    #[test]
    fn a_binary_is_called_what_it_is() {
        for (bytes, kind) in [
            (&b"%PDF-1.7\n"[..], "a PDF"),
            (b"PK\x03\x04\x14\0", "Word"),
            (b"\x7fELF\x02\x01\x01\0\0\0\0\0", "binary"),
            (&[0; 99], "binary"),
            (&b"a\0\0\0".repeat(20), "UTF-32"),
        ] {
            let message = read(bytes).unwrap_err();
            assert!(message.starts_with("is") && message.contains(kind), "{message}");
        }
    }
}
