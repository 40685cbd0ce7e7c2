//! PDF files. `hayro` runs each page's drawing commands, and the letters that it draws are put together here.

mod drawing;
mod lines;
mod tables;
mod words;

use std::{
    collections::HashSet,
    io::{self, Read},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::LazyLock,
};

use hayro_interpret::{
    InterpreterCache,
    hayro_syntax::{
        Filter, LoadPdfError, Pdf,
        object::{Array, Name, Object, ObjectIdentifier, Stream},
        page::Page,
    },
};
use regex::Regex;

use self::drawing::Drawing;
use super::{Parsed, Text, check_size, damaged, listed, text::marker};

/// The most that the streams which are read may unpack to, together.
const MAX_UNPACKED: u64 = 512 << 20;
/// A file may draw so many things, and so many more for each of its bytes. Forms within forms can multiply.
const MAX_DRAWN: [usize; 2] = [2_000_000, 50];
const USE_OCR: &str = "OCR can read those, as with ocrmypdf";

/// A word that a hyphen breaks over two lines.
static BROKEN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(\p{L})[-\u{AD}\u{2010}]\n(\p{Ll})").expect("it is valid"));

/// Its header may follow other text. A text that only speaks of one does not end as a PDF does.
pub fn is_pdf(bytes: &[u8]) -> bool {
    bytes.trim_ascii_start().starts_with(b"%PDF-")
        || bytes.trim_ascii_end().ends_with(b"%%EOF")
            && bytes.windows(5).take(1024).any(|start| start == b"%PDF-")
}

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    let pdf = Pdf::new(bytes.to_vec()).map_err(|error| match error {
        LoadPdfError::Decryption(_) => {
            "is an encrypted PDF; save a copy without the password".into()
        }
        error => damaged(error),
    })?;
    let (corrupt, cache) = (corrupt_streams(&pdf)?, InterpreterCache::new());
    let (mut content, mut left) = (String::new(), MAX_DRAWN[0] + MAX_DRAWN[1] * bytes.len());
    let (mut blank, mut bad, mut garbled, mut unknown, mut known) = (vec![], vec![], vec![], 0, 0);
    for (page, number) in pdf.pages().iter().zip(1..) {
        let read = catch_unwind(AssertUnwindSafe(|| {
            let drawing = Drawing::of(page, &cache, &mut left);
            (drawing.lacks_font, tables::page(drawing))
        }));
        let (is_bad, text) = read.unwrap_or((true, String::new()));
        let symbols = text.matches(char::REPLACEMENT_CHARACTER).count();
        match () {
            _ if left == 0 => {
                return Err("draws too much for its size; print it to a new PDF".into());
            }
            _ if is_bad || !is_whole(page, &corrupt) => bad.push(number),
            _ if text.trim().is_empty() => blank.push(number),
            _ => garbled.extend((symbols > 0).then_some(number)),
        }
        (unknown, known) = (unknown + symbols, known + text.matches(char::is_alphanumeric).count());
        if !text.trim().is_empty() {
            content += &(marker("page", number) + &BROKEN.replace_all(&text, "$1$2"));
        }
        check_size(content.len())?;
    }
    if content.is_empty() && (blank.is_empty() || !bad.is_empty()) {
        return Err(damaged("no page of it can be read"));
    } else if known <= unknown {
        return Err(format!(
            "is a PDF with no text, only pictures or shapes of letters; {USE_OCR}"
        ));
    }
    let notices = [
        (blank, format!("has no text on {{}}; if it is a scan, {USE_OCR}")),
        (bad, "is damaged, and text may be missing, on {}".into()),
        (
            garbled,
            format!(
                "has symbols that it gives no letter for, {unknown} in all, on {{}}; reading them as \u{FFFD}"
            ),
        ),
    ];
    let notices = notices.iter().filter(|(pages, _)| !pages.is_empty()).map(|(pages, notice)| {
        notice.replace(
            "{}",
            &format!("page{} {}", if pages.len() > 1 { "s" } else { "" }, listed(pages)),
        )
    });
    Ok(Text { notices: notices.collect(), ..content.into() })
}

/// Those that do not unpack. Fails if the others unpack to too much.
fn corrupt_streams(pdf: &Pdf) -> Parsed<HashSet<ObjectIdentifier>> {
    let (mut corrupt, mut left) = (HashSet::new(), MAX_UNPACKED);
    for stream in pdf.objects().into_iter().filter_map(Object::into_stream) {
        let is_image =
            stream.dict().get::<Name<'_>>("Subtype").is_some_and(|kind| kind.as_str() == "Image");
        if stream.filters().first() == Some(&Filter::FlateDecode) && !is_image {
            let packed = stream.raw_data();
            let mut unpacked = flate2::bufread::ZlibDecoder::new(&packed[..]).take(left);
            corrupt.extend(io::copy(&mut unpacked, &mut io::sink()).err().map(|_| stream.obj_id()));
            left = unpacked.limit();
        }
    }
    (left > 0)
        .then_some(corrupt)
        .ok_or_else(|| format!("unpacks to more than {} MiB; split it", MAX_UNPACKED >> 20))
}

/// Whether all of its drawing commands are there.
fn is_whole(page: &Page<'_>, corrupt: &HashSet<ObjectIdentifier>) -> bool {
    let is_sound = |stream: Stream<'_>| !corrupt.contains(&stream.obj_id());
    match page.raw().get::<Array<'_>>("Contents") {
        Some(parts) => {
            parts.filter_iter().map(is_sound).filter(|&is| is).count() == parts.raw_iter().count()
        }
        None => page.raw().get("Contents").map_or(!page.raw().contains_key("Contents"), is_sound),
    }
}
