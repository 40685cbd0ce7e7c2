//! Letters become lines, in the order that they were drawn in. For most programs that is the order of
//! reading, also where there are columns.
//!
//! Distances are in ems.

use super::{drawing::Letter, words};

/// The least gap between the cells of a line. Among text that draws its spaces, the second will do if it has none.
const CELL_GAP: f64 = 0.95;
const BARE_CELL_GAP: f64 = 0.6;
/// The most letters in what may be a label, or a value that was drawn long after it.
const SHORT: usize = 25;
/// The lines that a cell may come back to: right after a cell of several lines, and at all.
const LOOKED_BACK: [usize; 2] = [6, 200];

pub struct Cell {
    pub text: String,
    pub left: f64,
    pub right: f64,
}

pub struct Line {
    /// From the left. Never empty.
    pub cells: Vec<Cell>,
    pub baseline: f64,
    pub size: f64,
}

pub fn lines(letters: &[Letter]) -> Vec<Line> {
    let follows = |a: &Letter, b: &Letter| {
        let size = a.size.max(b.size);
        let is_near = (b.left - a.right).max(a.left - b.right) < CELL_GAP * size;
        (a.turns, a.is_value) == (b.turns, b.is_value)
            && is_near
            && (a.baseline - b.baseline).abs() < 0.75 * size
    };
    let runs: Vec<&[Letter]> = letters
        .chunk_by(follows)
        .filter(|run| run.iter().any(|letter| !letter.is_blank()))
        .collect();
    let mut lines: Vec<(&Letter, Vec<&[Letter]>)> = Vec::new();
    for (at, &run) in runs.iter().enumerate() {
        let main = words::main_letter(run);
        let among_short = runs[at.saturating_sub(1)..].iter().take(3).all(|run| run.len() <= SHORT);
        let takes = |back: usize, (other, there): &(&Letter, Vec<&[Letter]>)| {
            let off = (other.baseline - main.baseline).abs() / other.size.max(main.size);
            other.turns == main.turns
                && match back {
                    _ if main.is_value => off < 0.8,
                    0 => off < 0.5,
                    _ if back < LOOKED_BACK[0] => {
                        off < 0.2 && (run.len() <= SHORT || there[0].len() <= SHORT)
                    }
                    _ => {
                        off < 0.2
                            && among_short
                            && there.iter().take(9).all(|run| run.len() <= SHORT)
                    }
                }
        };
        let mut latest = lines.iter_mut().rev().take(LOOKED_BACK[1]).enumerate();
        if let Some((_, (_, there))) = latest.find(|(back, line)| takes(*back, line)) {
            there.push(run);
        } else {
            // A value with no label beside it follows the line above it.
            let below = |(_, (other, _)): &(usize, &(&Letter, _))| {
                main.is_value && other.baseline < main.baseline
            };
            let above = lines
                .iter()
                .enumerate()
                .rev()
                .take(LOOKED_BACK[1])
                .filter(below)
                .max_by(|a, b| a.1.0.baseline.total_cmp(&b.1.0.baseline));
            lines.insert(above.map_or(lines.len(), |(at, _)| at + 1), (main, vec![run]));
        }
    }
    let has_spaces = 20 * letters.iter().filter(|letter| letter.is_blank()).count() > letters.len();
    lines
        .into_iter()
        .map(|(main, runs)| Line {
            cells: cells(words::from_the_left(runs.concat()), main.size, has_spaces),
            baseline: main.baseline,
            size: main.size,
        })
        .collect()
}

fn cells(letters: Vec<Letter>, size: f64, has_spaces: bool) -> Vec<Cell> {
    let inked: Vec<usize> = (0..letters.len()).filter(|&at| !letters[at].is_blank()).collect();
    let gap = |a: usize, b: usize| (letters[b].left - letters[a].right) / size;
    // In a justified line of prose, the gaps between words can all be as wide as those between cells.
    let gaps = inked.windows(2).map(|pair| gap(pair[0], pair[1])).filter(|&gap| gap > 0.2);
    let (least, most, count) = gaps.fold((f64::MAX, 0.0_f64, 0), |(least, most, count), gap| {
        (least.min(gap), most.max(gap), count + 1)
    });
    let is_prose = count > 1
        && most < 3.0
        && least > 0.8 * most
        && !letters.iter().any(|letter| letter.text.contains(char::is_numeric));
    let cell = |part: &[usize]| {
        let part = &letters[part[0]..=part[part.len() - 1]];
        Cell { text: words::text(part), left: part[0].left, right: part[part.len() - 1].right }
    };
    let least =
        |a: usize, b: usize| if has_spaces && b == a + 1 { BARE_CELL_GAP } else { CELL_GAP };
    let mut cells: Vec<Cell> =
        inked.chunk_by(|&a, &b| is_prose || gap(a, b) < least(a, b)).map(cell).collect();
    // A list's bullet or number is no cell.
    let is_label = |text: &str| {
        text.chars().count() <= 4 && !text.ends_with(char::is_alphanumeric) && !text.ends_with('%')
    };
    if cells.len() == 2
        && is_label(&cells[0].text)
        && let Some(Cell { text, right, .. }) = cells.pop()
    {
        cells[0] = Cell { text: format!("{} {text}", cells[0].text), right, ..cells[0] };
    }
    cells
}
