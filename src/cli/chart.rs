//! The chart of a model's layers, for `profile` and `show`.

use std::{fmt::Write, path::Path};

use anyhow::Result;
use console::style;
use ripple_llama::{LayerKind, Model, Profile, Session, Settings, internal::Places};
use serde::Serialize;

use super::{
    memory::Totals,
    svg::{self, Panel},
    terminal::{self, bytes},
};

const BAR_WIDTH: f64 = 30.0;
/// The trained contexts in the text that is shown as an example of a long one.
const LONG_TEXT: usize = 4;

#[derive(Serialize)]
pub struct Chart {
    model: String,
    context: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    memory: Option<Totals>,
    layers: Vec<Layer>,
    /// With every budget full.
    bytes: usize,
    /// These are for a prompt that fills the context.
    peak_bytes: usize,
    spill_bytes: usize,
    /// The sketches' part of `bytes`.
    sketch_bytes: usize,
    #[serde(skip)]
    sketches_on_top: bool,
    full_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    places: Option<Places>,
    #[serde(skip_serializing_if = "Option::is_none")]
    server: Option<Served>,
    #[serde(skip_serializing_if = "Option::is_none")]
    long_text: Option<LongText>,
    /// These come from the profile, if there is one.
    agreement: Option<f64>,
    curve: Option<String>,
    /// How much lower its KL was than with uniform budgets.
    curve_gain: Option<f64>,
}

/// The totals of a server whose requests all fill the context.
#[derive(Serialize)]
struct Served {
    parallel: usize,
    bytes: usize,
    peak_bytes: usize,
}

/// What a text past the trained context takes, with a `-c` of its length.
#[derive(Serialize)]
struct LongText {
    tokens: usize,
    bytes: usize,
    sketch_bytes: usize,
    spill_bytes: usize,
}

/// A layer without a budget has 0 for all numbers, and with no profile all have 0 for their sensitivity.
#[derive(Serialize)]
struct Layer {
    layer: usize,
    sensitivity: f64,
    rows: usize,
    /// Of its rows and its sketches.
    bytes: usize,
    sketch_bytes: usize,
    kind: LayerKind,
}

impl Chart {
    pub fn new(model: &Model, settings: &Settings, profile: Option<&Profile>) -> Result<Self> {
        let mut session = Session::without_disk(model, settings, profile)?;
        session.tell(&mut terminal::notices_only);
        Ok(Self::of(&session, settings, profile))
    }

    fn of(session: &Session, settings: &Settings, profile: Option<&Profile>) -> Self {
        let model = session.model();
        let (usage, row_bytes, forecast) =
            (session.usage(), session.row_bytes(), session.forecast());
        let layer = |(layer, kind): (usize, LayerKind)| Layer {
            layer,
            sensitivity: profile.and_then(|profile| profile.sensitivity(layer)).unwrap_or(0.0),
            rows: usage.budgets[layer],
            bytes: usage.budgets[layer] * row_bytes[layer] + forecast.sketch_bytes[layer],
            sketch_bytes: forecast.sketch_bytes[layer],
            kind,
        };
        let layers: Vec<Layer> = model.layer_kinds().into_iter().enumerate().map(layer).collect();
        let ours: usize = layers.iter().map(|layer| layer.bytes).sum();
        let (curve, curve_gain) = profile.map(Profile::tuning).unzip();
        let sketch_bytes = forecast.sketch_bytes.iter().sum();
        let total = |budgeted| usage.bytes + if settings.stock { 0 } else { budgeted };
        Self {
            model: model.name(),
            context: forecast.context,
            memory: None,
            layers,
            bytes: total(ours),
            peak_bytes: total(forecast.peak_bytes),
            spill_bytes: forecast.spill_bytes,
            sketch_bytes,
            sketches_on_top: forecast.sketches_on_top,
            full_bytes: usage.full_bytes,
            places: forecast.places,
            server: None,
            long_text: None,
            agreement: profile.and_then(Profile::agreement),
            curve,
            curve_gain: curve_gain.flatten(),
        }
    }

    /// With the totals for `parallel` requests at once.
    pub fn served(self, parallel: usize) -> Self {
        let [bytes, peak_bytes] = [self.bytes, self.peak_bytes].map(|one| one * parallel);
        Self { server: Some(Served { parallel, bytes, peak_bytes }), ..self }
    }

    pub fn with_totals(self, totals: Totals) -> Self {
        Self { memory: Some(totals), ..self }
    }

    /// With what a text past the trained context takes, if there can be one.
    pub fn with_long_text(
        self,
        model: &Model,
        settings: &Settings,
        profile: Option<&Profile>,
    ) -> Result<Self> {
        let (mut long, trained) = (settings.clone(), model.context_length());
        let tokens = *long.context.get_or_insert(LONG_TEXT * trained);
        if !Session::can_fold(model, &long) {
            return Ok(self);
        }
        let session = Session::without_disk(model, &long, profile)?;
        let Self { bytes, sketch_bytes, spill_bytes, .. } = Self::of(&session, &long, profile);
        Ok(Self { long_text: Some(LongText { tokens, bytes, sketch_bytes, spill_bytes }), ..self })
    }

    pub fn print(&self, json: bool) -> Result<()> {
        if json { terminal::print_json(self) } else { terminal::print(self.text()?) }
    }

    fn text(&self) -> Result<String> {
        let most =
            self.layers.iter().map(|layer| layer.sensitivity).fold(f64::MIN_POSITIVE, f64::max);
        let mut text = format!("{}\n", style(&self.model).bold());
        if let Some(totals) = &self.memory {
            writeln!(text, "{}\n{}\n{}\n", totals.of_one(), totals.of_server(), totals.of_stock())?;
        }
        text += "layer  sensitivity    rows     memory\n";
        for &Layer { layer, sensitivity, rows, bytes: size, kind, .. } in &self.layers {
            match kind {
                LayerKind::Full if self.curve.is_none() => {
                    writeln!(text, "{layer:5}  {:>11}  {rows:6}  {:>9}", "-", bytes(size))?
                }
                LayerKind::Full => {
                    let bar = style(bar(sensitivity / most)).cyan();
                    writeln!(
                        text,
                        "{layer:5}  {sensitivity:11.5}  {rows:6}  {:>9}  {bar}",
                        bytes(size)
                    )?;
                }
                LayerKind::Sliding => {
                    writeln!(text, "{layer:5}  sliding window, kept by llama.cpp")?
                }
                LayerKind::Shared => writeln!(text, "{layer:5}  shares an earlier layer's cache")?,
                _ => writeln!(text, "{layer:5}  recurrent, kept by llama.cpp")?,
            }
        }
        let (ours, full, share) = (
            bytes(self.bytes),
            bytes(self.full_bytes),
            100.0 * self.bytes as f64 / self.full_bytes as f64,
        );
        writeln!(
            text,
            "\nKV cache: {ours}, {share:.0}% of llama.cpp's {full} for {} tokens",
            self.context
        )?;
        if self.sketch_bytes > 0 {
            let beyond =
                if self.sketches_on_top { ", which come on top of the budget" } else { "" };
            writeln!(text, "of that, sketches for recall: {}{beyond}", bytes(self.sketch_bytes))?;
        }
        if self.peak_bytes > self.bytes {
            writeln!(text, "while a long prompt is read: about {}", bytes(self.peak_bytes))?;
        }
        if self.spill_bytes > 0 {
            writeln!(text, "on disk, for recall: up to {}", bytes(self.spill_bytes))?;
        }
        if let Some(Places { device_bytes, staging_bytes, host_bytes, fallback }) = &self.places {
            let [device, staging, host] = [*device_bytes, *staging_bytes, *host_bytes].map(bytes);
            writeln!(
                text,
                "a text that outgrows the budget takes up to {device} on devices and {host} on the host"
            )?;
            match fallback {
                Some(cause) => writeln!(text, "the CPU then attends, since {cause}")?,
                None => writeln!(
                    text,
                    "staging on a device, while it reads or drafts: up to {staging} more"
                )?,
            }
        }
        if let Some(LongText { tokens, bytes: held, sketch_bytes, spill_bytes }) = self.long_text
            && tokens != self.context
        {
            let [held, sketches, disk] = [held, sketch_bytes, spill_bytes].map(bytes);
            writeln!(
                text,
                "with -c {tokens}, which is past the trained context: {held}, of which sketches {sketches}, and {disk} on disk"
            )?;
        }
        if let Some(Served { parallel, bytes: held, peak_bytes }) = self.server {
            let [held, peak] = [held, peak_bytes].map(bytes);
            writeln!(
                text,
                "serve -np {parallel}: up to {held}, or {peak} while all read long prompts"
            )?;
        }
        if let Some(agreement) = self.agreement {
            writeln!(text, "agreement of the profile's two halves: {agreement:.2}")?;
        }
        let Some(curve) = &self.curve else { return Ok(text) };
        write!(text, "tuned curve, for --recall off: {curve}")?;
        if let Some(gain) = self.curve_gain {
            write!(text, " ({:+}% KL against uniform budgets)", (-100.0 * gain).round() as i64)?;
        }
        Ok(text + "\n")
    }

    pub fn draw(&self, path: &Path) -> Result<()> {
        let budgeted = || self.layers.iter().filter(|layer| layer.kind == LayerKind::Full);
        let panel = |label: &str, value: fn(&Layer) -> f64| {
            Panel::bars(
                "layer",
                label,
                budgeted().map(|layer| (layer.layer as f64, value(layer))).collect(),
            )
        };
        let title = format!("{}: {} of {}", self.model, bytes(self.bytes), bytes(self.full_bytes));
        let panels =
            [panel("sensitivity (KL)", |l| l.sensitivity), panel("rows", |l| l.rows as f64)];
        svg::write(path, &title, &panels[usize::from(self.curve.is_none())..])
    }
}

/// A bar that is `share` of the full width, to an eighth of a character.
fn bar(share: f64) -> String {
    let eighths = (share * BAR_WIDTH * 8.0).round().max(1.0) as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}
