//! Pictures for `--svg`: panels of bars, lines or cells, one above the other.

use std::path::Path;

use anyhow::Result;
use plotters::{
    coord::Shift,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};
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

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub trait Figure {
    fn draw(&self, area: &Area<'_>) -> Result<()>;
}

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
}

impl Figure for Panel {
    fn draw(&self, area: &Area<'_>) -> Result<()> {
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

/// Cells that each have a count out of a total, and are coloured by that share.
pub struct Grid {
    pub title: String,
    /// What the columns are, and the rows.
    pub labels: [String; 2],
    pub rows: Vec<String>,
    pub columns: Vec<(String, Vec<(usize, usize)>)>,
}

impl Figure for Grid {
    fn draw(&self, area: &Area<'_>) -> Result<()> {
        let area = area.margin(8, 0, 0, 20).titled(&printable(&self.title), (FONT, 17))?;
        let (area, below) = area.split_vertically(area.dim_in_pixel().1 - 48);
        let [(names, cells), (_, below)] = [area, below].map(|area| area.split_horizontally(140));
        let write = |area: &Area<'_>, text: &str| {
            let (width, height) = area.dim_in_pixel();
            let style = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Center, VPos::Center));
            area.draw_text(text, &style, (width as i32 / 2, height as i32 / 2))
        };
        let ((side, names), (lengths, foot)) =
            (names.split_horizontally(50), below.split_vertically(24));
        let upright = TextStyle::from((FONT, 15)).transform(FontTransform::Rotate270);
        let middle = (30, side.dim_in_pixel().1 as i32 / 2);
        side.draw_text(
            &self.labels[1],
            &upright.pos(Pos::new(HPos::Center, VPos::Center)),
            middle,
        )?;
        write(&foot, &self.labels[0])?;
        names
            .split_evenly((self.rows.len(), 1))
            .iter()
            .zip(&self.rows)
            .try_for_each(|(area, row)| write(area, row))?;

        let [cells, lengths] =
            [cells, lengths].map(|area| area.split_evenly((1, self.columns.len())));
        for ((name, counts), (cells, below)) in self.columns.iter().zip(cells.iter().zip(&lengths))
        {
            write(below, name)?;
            for (&(count, total), cell) in counts.iter().zip(cells.split_evenly((counts.len(), 1)))
            {
                if total > 0 {
                    let share = count as f64 / total as f64;
                    let colour = if share < 0.5 { COLOURS[1] } else { COLOURS[5] };
                    cell.margin(1, 1, 1, 1).fill(&colour.mix(0.1 + 1.4 * (share - 0.5).abs()))?;
                    write(&cell, &format!("{count}/{total}"))?;
                }
            }
        }
        Ok(())
    }
}

/// plotters escapes markup, but XML has no way at all to write these.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'), " ")
}

pub fn write(path: &Path, title: &str, panels: &[impl Figure]) -> Result<()> {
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
