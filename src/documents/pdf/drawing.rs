//! The letters and the straight lines that a page draws.

use std::{
    f64::consts::FRAC_PI_2,
    panic::resume_unwind,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use hayro_interpret::{
    BlendMode, ClipPath, Context, Device, DrawMode, DrawProps, Image, ImageDrawProps,
    InterpreterCache, InterpreterSettings, InterpreterWarning, RenderContent, SoftMask,
    TransformExt,
    font::{Glyph, GlyphRun},
    hayro_cmap::{BfString, WritingMode},
    hayro_syntax::{
        object::{self, Array, Dict, Name},
        page::Page,
    },
    interpret_page,
    kurbo::{Affine, BezPath, ParamCurveExtrema, PathSeg, Point, Rect, Shape, Vec2},
};

/// The most letters on a page, and the most lines and fields that are looked at.
const MAX_LETTERS: usize = 1 << 20;
const MAX_RULES: usize = 5000;
const MAX_FIELDS: usize = 5000;
/// A shape up to this thick, in points, is a line.
pub const THIN: f64 = 2.5;

/// Places are in points from the top left, once the page is turned so that the letter is upright.
#[derive(Clone, Default)]
pub struct Letter {
    pub text: String,
    pub left: f64,
    pub right: f64,
    pub baseline: f64,
    pub size: f64,
    /// The quarter turns that make it upright.
    pub turns: i8,
    /// Whether it was filled in, and so is drawn after the page.
    pub is_value: bool,
}

impl Letter {
    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    pub fn centre(&self) -> Point {
        Point::new((self.left + self.right) / 2.0, self.baseline - 0.3 * self.size)
    }
}

#[derive(Default)]
pub struct Drawing {
    /// In the order that they were drawn in.
    pub letters: Vec<Letter>,
    pub rules: Vec<Rect>,
    pub lacks_font: bool,
}

struct Recorder<'r> {
    drawing: Drawing,
    /// How much more may be drawn.
    left: &'r mut usize,
    /// For each span of marked content that is open: its first letter, and the text that stands for its letters.
    spans: Vec<(usize, Option<String>)>,
}

impl Drawing {
    /// Unwinds if it draws more things than are `left`.
    pub fn of<'a>(page: &Page<'a>, cache: &InterpreterCache<'a>, left: &mut usize) -> Self {
        let (upright, (width, height)) =
            (page.initial_transform(true).to_kurbo(), page.render_dimensions());
        let lacks_font = Arc::new(AtomicBool::new(false));
        let mut recorder = Recorder { drawing: Self::default(), left, spans: Vec::new() };
        let mut draw = |render_content| {
            let flag = lacks_font.clone();
            let warning_sink = Arc::new(move |warning| {
                _ = flag.fetch_or(
                    matches!(warning, InterpreterWarning::UnsupportedFont),
                    Ordering::Relaxed,
                )
            });
            let settings =
                InterpreterSettings { render_content, warning_sink, ..Default::default() };
            let area = Rect::new(0.0, 0.0, width.into(), height.into());
            interpret_page(
                page,
                &mut Context::new(upright, area, cache, page.xref(), settings),
                &mut recorder,
            );
            (recorder.drawing.letters.len(), recorder.drawing.rules.len())
        };
        let ((printed, rules), _) = (draw(RenderContent::PAGE), draw(RenderContent::ANNOTATIONS));
        // Each letter will be held against each line.
        recorder.count(recorder.drawing.letters.len() * rules / 1000);
        let mut drawing =
            Self { lacks_font: lacks_font.load(Ordering::Relaxed), ..recorder.drawing };
        let annotations = page.raw().get::<Array<'_>>("Annots").unwrap_or_default();
        let fields = annotations.filter_iter::<Dict<'_>>();
        let drawn = &drawing.letters[printed..];
        let values: Vec<Letter> = fields
            .take(MAX_FIELDS)
            .filter_map(|field| undrawn_value(&field, upright, drawn))
            .collect();
        drawing.letters.extend(values);
        drawing.letters[printed..].iter_mut().for_each(|letter| letter.is_value = true);
        drawing.rules.truncate(rules.min(MAX_RULES));
        drawing
    }
}

/// That of a box to tick, which may be drawn as a shape, or of a field that leaves its drawing to the viewer.
fn undrawn_value(field: &Dict<'_>, upright: Affine, drawn: &[Letter]) -> Option<Letter> {
    let object::Rect { x0, y0, x1, y1 } = field.get("Rect")?;
    let place = upright.transform_rect_bbox(Rect::new(x0, y0, x1, y1));
    let value =
        |field: &Dict<'_>| field.get::<object::String<'_>>("V").map(|value| text_string(&value));
    let text = match field
        .get::<Name<'_>>("AS")
        .filter(|_| field.contains_key("FT") || field.contains_key("Parent"))
    {
        _ if field.get::<u32>("F").is_some_and(|flags| flags & 0b10_0010 != 0) => return None,
        Some(state) => if state.as_str() == "Off" { "[ ]" } else { "[x]" }.into(),
        None if drawn.iter().any(|letter| place.contains(letter.centre())) => return None,
        None => value(field).or_else(|| value(&field.get("Parent")?))?,
    };
    let baseline = place.y0 + place.height().min(20.0) / 2.0 + 4.0;
    Some(Letter {
        text,
        left: place.x0,
        right: place.x1,
        baseline,
        size: 10.0,
        ..Letter::default()
    })
}

fn text_string(string: &object::String<'_>) -> String {
    // With no byte order mark it is PDFDocEncoding, which has its own signs from 0x80 to 0xA0.
    let signs = "•†‡…—–ƒ⁄‹›−‰„“”‘’‚™ﬁﬂŁŒŠŸŽıłœšž\u{FFFD}€";
    let letter =
        |&byte: &u8| signs.chars().nth(byte.wrapping_sub(0x80).into()).unwrap_or(byte.into());
    match encoding_rs::Encoding::for_bom(string.as_bytes()) {
        Some((encoding, _)) => encoding.decode(string.as_bytes()).0.into_owned(),
        None => string.as_bytes().iter().map(letter).collect(),
    }
}

impl Recorder<'_> {
    fn count(&mut self, things: usize) {
        *self.left = self.left.saturating_sub(things);
        if *self.left == 0 || self.drawing.letters.len() > MAX_LETTERS {
            resume_unwind(Box::new(()));
        }
    }
}

impl<'a> Device<'a> for Recorder<'_> {
    fn draw_glyph_run(&mut self, run: &GlyphRun<'_, 'a>, props: DrawProps<'a>, _: &DrawMode) {
        self.count(run.glyphs().len());
        for glyph in run.glyphs() {
            let text = match glyph.as_unicode() {
                Some(BfString::Char(letter)) => letter.into(),
                Some(BfString::String(text)) => text,
                None => "\u{FFFD}".into(),
            };
            let text = text.replace(|c: char| c.is_control() && !c.is_whitespace(), "\u{FFFD}");
            let advance = match (run.writing_mode(), &**glyph) {
                (WritingMode::Vertical, _) => None,
                (_, Glyph::Outline(glyph)) => glyph.advance_width().or(Some(500.0)),
                (_, Glyph::Type3(glyph)) => glyph.advance_width(),
            };
            // A glyph is 1,000 units high. One that is written downwards is taken as turned.
            let turned = Affine::translate((0.0, 1000.0)) * Affine::rotate(-FRAC_PI_2);
            let place =
                props.transform * glyph.transform() * advance.map_or(turned, |_| Affine::IDENTITY);
            let from_origin = |x, y| -> Vec2 { place * Point::new(x, y) - place * Point::ZERO };
            let turns = (from_origin(1.0, 0.0).atan2() / FRAC_PI_2).round().rem_euclid(4.0);
            let Point { x: left, y: baseline } =
                Affine::rotate(-turns * FRAC_PI_2) * place * Point::ZERO;
            let right = left + from_origin(advance.map_or(1000.0, f64::from), 0.0).length();
            let size = from_origin(0.0, 1000.0).length();
            self.drawing.letters.push(Letter {
                text,
                left,
                right,
                baseline,
                size,
                turns: turns as i8,
                is_value: false,
            });
        }
    }

    fn draw_path(&mut self, path: &BezPath, props: DrawProps<'a>, mode: &DrawMode) {
        self.count(1);
        let is_thin = |area: &Rect| area.size().min_side() <= THIN && area.size().max_side() > THIN;
        let (path, rules) = (props.transform * path, &mut self.drawing.rules);
        let lines = path.segments().filter(|part| matches!(part, PathSeg::Line(_)));
        let lines = lines.map(|line| ParamCurveExtrema::bounding_box(&line)).filter(is_thin);
        match Shape::bounding_box(&path) {
            _ if rules.len() > MAX_RULES => {}
            area if is_thin(&area) => rules.push(area),
            _ if matches!(mode, DrawMode::Stroke(_)) => rules.extend(lines),
            _ => {}
        }
    }

    fn begin_marked_content(&mut self, _: &[u8], properties: Option<&Dict<'_>>) {
        let text = properties.and_then(|all| all.get("ActualText")).map(|text| text_string(&text));
        self.spans.push((self.drawing.letters.len(), text));
    }

    fn end_marked_content(&mut self) {
        let Some((first, Some(text))) = self.spans.pop() else { return };
        let letters = &mut self.drawing.letters;
        let wider = |all: Letter, one: Letter| Letter {
            left: all.left.min(one.left),
            right: all.right.max(one.right),
            ..all
        };
        let whole = letters.drain(first.min(letters.len())..).reduce(wider);
        letters.extend(whole.map(|whole| Letter { text, ..whole }));
    }

    fn push_clip_path(&mut self, _: &ClipPath) {
        self.count(1);
    }

    fn push_transparency_group(
        &mut self,
        _: f32,
        _: Option<SoftMask<'a>>,
        _: BlendMode,
        _: bool,
        _: bool,
    ) {
    }
    fn draw_image(&mut self, _: Image<'a, '_>, _: ImageDrawProps<'a>) {}
    fn pop_clip(&mut self) {}
    fn pop_transparency_group(&mut self) {}
}
