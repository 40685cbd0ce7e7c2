//! Reading text as people save it. Every text input comes through here.

use std::{fs::File, io::Read, path::Path};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Error, Result};

/// The largest text input: some 16 million tokens.
pub const MAX_BYTES: u64 = 64 << 20;

const AS_TEXT: &str = "save it as plain text";
/// How binary files start, what they are, and what to do.
const BINARIES: [(&[u8], &str, &str); 9] = [
    (b"%PDF-", "a PDF", "extract its text first, with pdftotext for one"),
    (b"PK\x03\x04", "a Word, Office, EPUB or other ZIP file", AS_TEXT),
    (b"\xD0\xCF\x11\xE0", "an old Word or Office file", AS_TEXT),
    (b"{\\rtf", "an RTF document", AS_TEXT),
    (b"\x1F\x8B", "a gzip archive", "unpack it first"),
    (b"\x89PNG", "a PNG image", "give a text file"),
    (b"\xFF\xD8\xFF", "a JPEG image", "give a text file"),
    (b"GGUF\x03\0", "a model", "give a text file"),
    (b"RIPPLE-STATE", "a saved chat", "open it with /load"),
];

/// Decoded text, with `\n` for every line end.
pub struct Text {
    /// The text.
    pub content: String,
    /// For the user, if the encoding had to be guessed.
    pub notice: Option<String>,
}

/// Reads and decodes a file of bounded size.
pub fn read_file(path: &Path) -> Result<Text> {
    read_stream(File::open(path).map_err(Error::io("read", path))?, path)
}

/// `name` stands for the stream in messages.
pub fn read_stream(stream: impl Read, name: &Path) -> Result<Text> {
    let mut bytes = Vec::new();
    stream.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io("read", name))?;
    if bytes.len() as u64 > MAX_BYTES {
        let limit = MAX_BYTES >> 20;
        return Err(Error::file(
            name,
            format!("is larger than the {limit} MiB that a text may be; split it"),
        ));
    }
    decode(&bytes, name)
}

fn decode(bytes: &[u8], name: &Path) -> Result<Text> {
    if let Some((_, kind, way_out)) = BINARIES.iter().find(|(start, ..)| bytes.starts_with(start)) {
        return Err(Error::file(name, format!("is {kind}, not text; {way_out}")));
    }
    let (encoding, mark, guessed) = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => (encoding, mark, false),
        None => {
            let encoding = guess(bytes);
            (encoding, 0, encoding != UTF_8)
        }
    };
    let content = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let Some(content) = content else {
        return Err(Error::file(
            name,
            format!("is not valid {}; save it as UTF-8", encoding.name()),
        ));
    };
    // Text has the odd form feed or escape, but no NUL, and few of the others.
    let controls = content.chars().filter(|&c| c < '\t' || ('\x0E'..'\x1A').contains(&c)).count();
    if content.contains('\0') || controls > content.len() / 50 {
        return Err(Error::file(
            name,
            "is a binary file or UTF-32, not text; save it as UTF-8 text",
        ));
    }
    let notice = guessed
        .then(|| format!("{} is not UTF-8; reading it as {}", name.display(), encoding.name()));
    let lone_returns = if content.contains('\n') { "\r\n" } else { "\r" };
    Ok(Text { content: content.replace(lone_returns, "\n"), notice })
}

fn guess(bytes: &[u8]) -> &'static Encoding {
    let zeros =
        |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > bytes.len() / 8 && odd > 8 * even => return UTF_16LE,
        (even, odd) if even > bytes.len() / 8 && even > 8 * odd => return UTF_16BE,
        _ => {}
    }
    // UTF-8 that was cut or damaged is still UTF-8, and is refused as that, not read as a code page.
    let chunks = bytes.utf8_chunks();
    let (good, bad) = chunks.fold((0, 0), |(good, bad), chunk| {
        let wide = chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        (good + wide, bad + usize::from(!chunk.invalid().is_empty()))
    });
    if bad == 0 || good > 4 * bad {
        return UTF_8;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(None, Utf8Detection::Deny)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String> {
        decode(bytes, Path::new("notes")).map(|text| text.content)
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
    fn a_binary_is_called_what_it_is() {
        for (bytes, kind) in [
            (&b"%PDF-1.7\n"[..], "a PDF"),
            (b"PK\x03\x04\x14\0", "Word"),
            (b"\x7fELF\x02\x01\x01\0\0\0\0\0", "binary"),
            (&"雨が降っていて".as_bytes()[..20], "not valid UTF-8"),
        ] {
            let message = read(bytes).unwrap_err().to_string();
            assert!(message.starts_with("notes is") && message.contains(kind), "{message}");
        }
    }
}
