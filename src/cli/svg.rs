//! Pictures for `--svg`: panels of bars or lines, one above the other.

use std::path::Path;

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};
use ripple_llama::internal;

const WIDTH: u32 = 760;
const PANEL_HEIGHT: u32 = 260;
const LEGEND_WIDTH: u32 = 170;
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which colour-blind readers can tell apart, and two greys.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
    RGBColor(120, 80, 30),
];

pub struct Panel {
    labels: [String; 2],
    bars: Vec<(f64, f64)>,
    lines: Vec<(String, Vec<(f64, f64)>)>,
    /// Whether the lines all have the same one x, and so stand side by side as bars.
    side_by_side: bool,
}

impl Panel {
    /// Bars at whole numbers.
    pub fn bars(x: &str, y: &str, bars: Vec<(f64, f64)>) -> Self {
        Self { labels: [x.into(), y.into()], bars, lines: Vec::new(), side_by_side: false }
    }

    /// One line for each name among `points`. A line without an x is level across the panel.
    pub fn lines(
        x: &str,
        y: &str,
        points: impl IntoIterator<Item = (String, Option<f64>, f64)>,
    ) -> Self {
        let points: Vec<_> = points.into_iter().collect();
        let xs: Vec<f64> = points.iter().filter_map(|point| point.1).collect();
        let ends = [xs.iter().copied().reduce(f64::min), xs.iter().copied().reduce(f64::max)]
            .map(|x| x.unwrap_or(0.0));
        let mut panel = Self::bars(x, y, Vec::new());
        for (name, x, y) in points {
            let index = panel.lines.iter().position(|line| line.0 == name).unwrap_or_else(|| {
                panel.lines.push((name, Vec::new()));
                panel.lines.len() - 1
            });
            panel.lines[index]
                .1
                .extend(x.map_or(ends.to_vec(), |x| vec![x]).into_iter().map(|x| (x, y)));
        }
        panel.lines.iter_mut().for_each(|(_, line)| line.sort_by(|a, b| a.0.total_cmp(&b.0)));
        if ends[0] == ends[1] {
            (panel.side_by_side, panel.labels[0]) = (true, format!("{x}: {:.0}", ends[0]));
            for (index, (_, line)) in panel.lines.iter_mut().enumerate() {
                *line = vec![(index as f64, line[0].1)];
            }
        }
        panel
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<()> {
        let points = || self.bars.iter().chain(self.lines.iter().flat_map(|(_, line)| line));
        let left = points().map(|point| point.0).reduce(f64::min).unwrap_or(0.0);
        let right = points().map(|point| point.0).fold(left, f64::max);
        let top = points().map(|point| point.1).filter(|y| y.is_finite()).fold(1e-9, f64::max);
        let margin =
            if self.bars.is_empty() && !self.side_by_side { (right - left) / 20.0 } else { 0.7 };

        let (plot, legend) =
            area.split_horizontally(WIDTH - if self.lines.is_empty() { 0 } else { LEGEND_WIDTH });
        let mut chart = ChartBuilder::on(&plot)
            .margin(12)
            .x_label_area_size(38)
            .y_label_area_size(70)
            .build_cartesian_2d(left - margin..right + margin, 0.0..top * 1.08)?;
        let number = |value: &f64| {
            format!("{value:.5}").trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        let across = |x: &f64| {
            if !self.side_by_side && (self.bars.is_empty() || x.fract() == 0.0) {
                number(x)
            } else {
                String::new()
            }
        };
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.1)).y_labels(6);
        mesh.label_style((FONT, 15)).x_label_formatter(&across).y_label_formatter(&number);
        mesh.x_desc(&self.labels[0]).y_desc(&self.labels[1]).draw()?;

        let bar = |(x, y): (f64, f64), colour: &RGBColor| {
            Rectangle::new([(x - 0.4, 0.0), (x + 0.4, y)], colour.filled())
        };
        chart.draw_series(self.bars.iter().map(|&point| bar(point, &COLOURS[0])))?;
        for (index, ((name, line), colour)) in
            self.lines.iter().zip(COLOURS.iter().cycle()).enumerate()
        {
            if self.side_by_side {
                chart.draw_series([bar(line[0], colour)])?;
            } else {
                chart.draw_series(LineSeries::new(line.iter().copied(), colour.stroke_width(2)))?;
                chart.draw_series(
                    line.iter().map(|&point| Circle::new(point, 3, colour.filled())),
                )?;
            }
            let y = 20 + 20 * index as i32;
            legend.draw(&Rectangle::new([(0, y), (12, y + 10)], colour.filled()))?;
            legend.draw(&Text::new(printable(name), (18, y), (FONT, 15)))?;
        }
        Ok(())
    }
}

/// plotters escapes markup, but XML has no way at all to write these.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'), " ")
}

pub fn write(path: &Path, title: &str, panels: &[Panel]) -> Result<()> {
    let mut svg = String::new();
    {
        let root =
            SVGBackend::with_string(&mut svg, (WIDTH, 40 + PANEL_HEIGHT * panels.len() as u32))
                .into_drawing_area();
        root.fill(&WHITE)?;
        let body = root.margin(8, 0, 0, 0).titled(&printable(title), (FONT, 20))?;
        for (panel, area) in panels.iter().zip(body.split_evenly((panels.len(), 1))) {
            panel.draw(&area)?;
        }
        root.present()?;
    }
    Ok(internal::write_bytes(path, svg.as_bytes())?)
}

#[test]
fn a_models_name_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("chart.svg");
    write(&path, "<script>&\u{1}", &[Panel::bars("x", "y", vec![(0.0, 1.0)])]).unwrap();
    let svg = std::fs::read_to_string(path).unwrap();
    assert!(svg.contains("&lt;script&gt;&amp;") && !svg.contains('\u{1}'));
}
