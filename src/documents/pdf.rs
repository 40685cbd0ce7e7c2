//! PDF files. The text comes in the order that it was drawn in, which for most programs is that of
//! reading.
//!
//! This is `pdf-extract`. `pdf_oxide` finds the same words in our test files, and takes minutes
//! longer to build.

use std::{collections::HashSet, io, io::Read};

use pdf_extract::{
    Dictionary, Document, MediaBox, Object, ObjectId, OutputDev, OutputError, PlainTextOutput,
    Transform, content::Content,
};

use super::{Parsed, Problem, Text, tidy};

/// The most that the streams which are read may unpack to, together.
const MAX_UNPACKED: u64 = 512 << 20;
/// The reader follows a form within a form by recursion.
const MAX_FORM_DEPTH: usize = 32;
const LIGATURES: [(char, &str); 5] =
    [('ﬀ', "ff"), ('ﬁ', "fi"), ('ﬂ', "fl"), ('ﬃ', "ffi"), ('ﬄ', "ffl")];

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    let mut document = Document::load_mem(bytes).map_err(damaged)?;
    if document.is_encrypted() && document.decrypt("").is_err() {
        return Err("is an encrypted PDF; save a copy without the password".into());
    }
    drop_images(&mut document);
    check_streams(&document)?;
    check_forms(&document)?;

    let mut text = String::new();
    let mut pages = Pages { out: PlainTextOutput::new(&mut text), has_text: Vec::new() };
    pdf_extract::output_doc(&document, &mut pages).map_err(damaged)?;
    let (count, blank) = (pages.has_text.len(), pages.has_text.iter().filter(|has| !**has).count());
    let way_out = "a scan needs OCR first, as with ocrmypdf";
    if count == 0 {
        return Err(damaged("it has no pages"));
    } else if blank == count {
        return Err(format!("is a PDF with no text, only pictures; {way_out}"));
    }
    let notice =
        (blank > 0).then(|| format!("has no text on {blank} of its {count} pages; {way_out}"));
    let text =
        LIGATURES.iter().fold(tidy(&text), |text, (one, letters)| text.replace(*one, letters));
    Ok(Text { content: join_hyphenated(&text), notices: notice.into_iter().collect() })
}

fn damaged(cause: impl std::fmt::Display) -> Problem {
    format!("is a damaged PDF ({cause}); get another copy")
}

/// The reader would unpack each, and take its bytes for drawing commands.
fn drop_images(document: &mut Document) {
    for stream in document.objects.values_mut().filter_map(|object| object.as_stream_mut().ok()) {
        if stream.dict.get(b"Subtype").and_then(Object::as_name).is_ok_and(|kind| kind == b"Image")
        {
            stream.set_plain_content(Vec::new());
        }
    }
}

fn check_streams(document: &Document) -> Parsed<()> {
    let mut left = MAX_UNPACKED;
    for stream in document.objects.values().filter_map(|object| object.as_stream().ok()) {
        let mut unpacked = flate2::read::ZlibDecoder::new(&stream.content[..]).take(left);
        // One that is packed in another way fails at once.
        let _ = io::copy(&mut unpacked, &mut io::sink());
        left = unpacked.limit();
    }
    if left == 0 {
        Err(format!("unpacks to more than {} MiB; split it", MAX_UNPACKED >> 20))
    } else {
        Ok(())
    }
}

/// Fails if a form draws itself.
fn check_forms(document: &Document) -> Parsed<()> {
    let mut sound = HashSet::new();
    for page in document.page_iter() {
        let (own, inherited) = document.get_page_resources(page).map_err(damaged)?;
        for resources in own
            .into_iter()
            .chain(inherited.into_iter().filter_map(|id| document.get_dictionary(id).ok()))
        {
            for (name, _) in forms(document, resources).into_iter().flatten() {
                check_form(document, (resources, name), 0, &mut sound)?;
            }
        }
    }
    Ok(())
}

fn forms<'a>(document: &'a Document, resources: &'a Dictionary) -> Option<&'a Dictionary> {
    resources.get_deref(b"XObject", document).and_then(Object::as_dict).ok()
}

fn check_form(
    document: &Document,
    (resources, name): (&Dictionary, &[u8]),
    depth: usize,
    sound: &mut HashSet<ObjectId>,
) -> Parsed<()> {
    let id = forms(document, resources)
        .and_then(|forms| forms.get(name).and_then(Object::as_reference).ok());
    let Some(id) = id.filter(|id| !sound.contains(id)) else { return Ok(()) };
    let Ok(form) = document.get_object(id).and_then(Object::as_stream) else { return Ok(()) };
    if depth > MAX_FORM_DEPTH {
        return Err(damaged("a form in it draws itself"));
    }
    let resources =
        form.dict.get_deref(b"Resources", document).and_then(Object::as_dict).unwrap_or(resources);
    let content = form.get_plain_content().ok().and_then(|bytes| Content::decode(&bytes).ok());
    for drawn in
        content.iter().flat_map(|content| &content.operations).filter(|step| step.operator == "Do")
    {
        if let Some(Object::Name(name)) = drawn.operands.first() {
            check_form(document, (resources, name), depth + 1, sound)?;
        }
    }
    sound.insert(id);
    Ok(())
}

/// Joins a word that a hyphen breaks over two lines.
fn join_hyphenated(text: &str) -> String {
    let (mut pieces, mut joined) = (text.split("-\n"), String::new());
    joined.extend(pieces.next());
    for piece in pieces {
        let is_word =
            joined.ends_with(char::is_alphabetic) && piece.starts_with(char::is_lowercase);
        joined.extend([if is_word { "" } else { "-\n" }, piece]);
    }
    joined
}

/// Plain text, and which pages had any.
struct Pages<'a> {
    out: PlainTextOutput<&'a mut String>,
    has_text: Vec<bool>,
}

type Drawn = Result<(), OutputError>;

impl OutputDev for Pages<'_> {
    fn begin_page(
        &mut self,
        number: u32,
        media: &MediaBox,
        art: Option<(f64, f64, f64, f64)>,
    ) -> Drawn {
        self.has_text.push(false);
        self.out.begin_page(number, media, art)
    }

    /// A page's first word may stand just where the last page's last one ended.
    fn end_page(&mut self) -> Drawn {
        self.out.output_character(&Transform::identity(), 0.0, 0.0, 0.0, "\n\n")
    }

    fn output_character(
        &mut self,
        place: &Transform,
        width: f64,
        spacing: f64,
        size: f64,
        text: &str,
    ) -> Drawn {
        self.has_text.last_mut().into_iter().for_each(|has| *has |= !text.trim().is_empty());
        self.out.output_character(place, width, spacing, size, text)
    }

    fn begin_word(&mut self) -> Drawn {
        self.out.begin_word()
    }

    fn end_word(&mut self) -> Drawn {
        self.out.end_word()
    }

    fn end_line(&mut self) -> Drawn {
        self.out.end_line()
    }
}
