//! A page's text, with the values of each table in their rows and columns.

use hayro_interpret::kurbo::Rect;

use super::{
    drawing::{Drawing, Letter, THIN},
    lines::{Cell, Line, lines},
    words,
};
use crate::documents::row;

/// A larger step between lines than this, in ems, starts a paragraph, and the second ends a table.
const STEPS: [f64; 2] = [1.6, 3.5];
/// The most lines of one cell between two rows of a table with no rules.
const MOST_WRAPPED: usize = 4;

pub fn page(Drawing { mut letters, rules, .. }: Drawing) -> String {
    words::join_fractions(&mut letters, &rules);
    let mut grids = grids(&rules);
    grids.retain(|grid| grid.is_table(&letters));
    let grid_of = |letter: &Letter| {
        grids.iter().position(|grid| letter.turns == 0 && grid.area.contains(letter.centre()))
    };
    // A table stands where its first letter was drawn.
    let (mut inside, mut outside) = (vec![Vec::new(); grids.len()], vec![(None, Vec::new())]);
    let (values, printed): (Vec<Letter>, Vec<Letter>) =
        letters.into_iter().partition(|letter| letter.is_value && grid_of(letter).is_none());
    for letter in printed {
        let last = outside.len() - 1;
        match grid_of(&letter) {
            Some(at) => {
                outside.extend(inside[at].is_empty().then(|| (Some(at), Vec::new())));
                inside[at].push(letter);
            }
            None => outside[last].1.push(letter),
        }
    }
    for value in values {
        let below = |(grid, _): &(Option<usize>, _)| {
            grid.is_none_or(|at| grids[at].area.y0 < value.baseline)
        };
        let part = outside.iter().rposition(below).unwrap_or(0);
        outside[part].1.push(value);
    }
    let part = |(grid, after): &(Option<usize>, Vec<Letter>)| {
        grid.map(|at| format!("\n{}\n", grids[at].text(&inside[at]))).unwrap_or_default()
            + &unruled(&lines(after))
    };
    outside.iter().map(part).collect::<String>().trim_start().into()
}

/// Rules that touch.
struct Grid {
    area: Rect,
    rules: Vec<Rect>,
    /// Where its columns start, and its rows.
    edges: [Vec<f64>; 2],
}

fn grids(rules: &[Rect]) -> Vec<Grid> {
    let mut grids: Vec<Grid> = Vec::new();
    for &rule in rules {
        let mut new = Grid { area: rule, rules: vec![rule], edges: Default::default() };
        for mut old in grids.extract_if(.., |old| old.area.overlaps(rule.inflate(THIN, THIN))) {
            old.rules.append(&mut new.rules);
            new = Grid { area: old.area.union(new.area), ..old };
        }
        grids.push(new);
    }
    for Grid { area, rules, edges } in &mut grids {
        *edges = [vec![area.x0], vec![area.y0]];
        for rule in rules {
            let is_level = rule.width() > rule.height();
            let (start, end) = if is_level { (rule.y0, area.y1) } else { (rule.x0, area.x1) };
            edges[usize::from(is_level)].extend((start < end - 2.0 * THIN).then_some(start));
        }
        for edges in edges {
            edges.sort_by(f64::total_cmp);
            edges.dedup_by(|b, a| *b - *a < 2.0 * THIN);
        }
    }
    grids.retain(|grid| grid.edges.iter().all(|edges| edges.len() > 1));
    grids
}

impl Grid {
    /// Boxes and frames are none: they have text in only one part, or a line of text runs out of its row.
    fn is_table(&self, letters: &[Letter]) -> bool {
        let cell =
            |letter: &Letter| self.area.contains(letter.centre()).then(|| self.cell_of(letter));
        let inked = letters.iter().filter(|letter| !letter.is_blank());
        let placed: Vec<_> = inked.map(|letter| (letter, cell(letter))).collect();
        let runs_out = placed.iter().zip(placed.iter().skip(1)).any(|((a, from), (b, to))| {
            let is_next = a.baseline == b.baseline && (b.left - a.right).abs() < 0.4 * a.size;
            is_next && from.map(|[row, _]| row) != to.map(|[row, _]| row)
        });
        let mut used = placed.iter().filter_map(|(_, cell)| *cell);
        !runs_out && used.next().is_some_and(|first| used.any(|other| other != first))
    }

    /// The row and the column where the cell of `letter` starts.
    fn cell_of(&self, letter: &Letter) -> [usize; 2] {
        let (at, mut corner) = (letter.centre(), self.area.origin());
        for rule in &self.rules {
            if rule.width() > rule.height() && (rule.x0..rule.x1).contains(&at.x) && rule.y0 < at.y
            {
                corner.y = corner.y.max(rule.y0);
            } else if rule.width() <= rule.height()
                && (rule.y0..rule.y1).contains(&at.y)
                && rule.x0 < at.x
            {
                corner.x = corner.x.max(rule.x0);
            }
        }
        [(&self.edges[1], corner.y), (&self.edges[0], corner.x)]
            .map(|(edges, start)| edges.partition_point(|&edge| edge <= start).max(1) - 1)
    }

    fn text(&self, letters: &[Letter]) -> String {
        let mut placed: Vec<([usize; 2], &Letter)> =
            letters.iter().map(|letter| (self.cell_of(letter), letter)).collect();
        placed.sort_by_key(|(cell, _)| *cell);
        let mut text = String::new();
        for band in placed.chunk_by(|a, b| a.0[0] == b.0[0]) {
            // Each line of the band, with its column, and whether it could have stood on the line before.
            let mut all: Vec<(f64, usize, bool, String)> = Vec::new();
            let lines_of = |cell: &[([usize; 2], &Letter)]| {
                (
                    cell[0].0[1],
                    lines(&cell.iter().map(|(_, letter)| (*letter).clone()).collect::<Vec<_>>()),
                )
            };
            let columns: Vec<(usize, Vec<Line>)> =
                band.chunk_by(|a, b| a.0 == b.0).map(lines_of).collect();
            // Where a cell has columns of its own, the rules are only a frame.
            if columns
                .iter()
                .any(|(_, lines)| lines.iter().filter(|line| line.cells.len() > 1).count() > 1)
            {
                text += &unruled(&side_by_side(
                    columns.into_iter().flat_map(|(_, lines)| lines).collect(),
                ));
                continue;
            }
            for (column, lines) in columns {
                let (end, mut room) = (self.edges[0].get(column + 1).unwrap_or(&self.area.x1), 0.0);
                for line in lines {
                    let (words, width) = (
                        joined(&line),
                        line.cells[line.cells.len() - 1].right - line.cells[0].left,
                    );
                    let first_word =
                        width * words.find(' ').unwrap_or(words.len()) as f64 / words.len() as f64;
                    let is_new = room > first_word + 1.5 * line.size
                        || (room > 0.0 && !words.contains(char::is_alphabetic));
                    room = end - self.edges[0][column] - width;
                    all.push((line.baseline, column, is_new, words));
                }
            }
            all.sort_by(|a, b| a.0.total_cmp(&b.0));
            // A band has several rows if two of its cells start a new line together, as in a bank's statement.
            let mut cells = vec![String::new(); self.edges[0].len()];
            for level in all.chunk_by(|a, b| b.0 - a.0 < THIN) {
                if level.len() > 1 && level.iter().any(|line| line.2) {
                    text += &row(&std::mem::replace(
                        &mut cells,
                        vec![String::new(); self.edges[0].len()],
                    ));
                }
                level
                    .iter()
                    .for_each(|(_, column, _, words)| cells[*column] += &format!(" {words}"));
            }
            text += &row(&cells);
        }
        text
    }
}

/// From the top, with those that are level made one.
fn side_by_side(mut lines: Vec<Line>) -> Vec<Line> {
    lines.sort_by(|a, b| a.baseline.total_cmp(&b.baseline));
    lines.dedup_by(|b, a| {
        let is_level = b.baseline - a.baseline < THIN;
        if is_level {
            a.cells.append(&mut b.cells);
            a.cells.sort_by(|a, b| a.left.total_cmp(&b.left));
        }
        is_level
    });
    lines
}

fn joined(line: &Line) -> String {
    line.cells.iter().map(|cell| &*cell.text).collect::<Vec<_>>().join(" ")
}

/// Lines with several cells that follow each other are a table.
fn unruled(lines: &[Line]) -> String {
    let step = |at: usize| {
        (lines[at].baseline - lines[at - 1].baseline) / lines[at].size.min(lines[at - 1].size)
    };
    let (mut text, mut at) = (String::new(), 0);
    while let Some(first) = lines.get(at) {
        let mut end = at + 1;
        // A heading has larger letters, and its number may stand apart.
        let is_row = |&next: &usize| {
            first.cells.len() > 1
                && step(next).abs() < STEPS[1]
                && (first.cells.len() > 2 || first.size < 1.2 * lines[next].size)
        };
        for next in (end..lines.len()).take_while(is_row) {
            match &lines[next].cells[..] {
                [only]
                    if next - end >= MOST_WRAPPED
                        || first.cells.iter().filter(|cell| overlap(only, cell) > 0.0).count()
                            > 1 =>
                {
                    break;
                }
                [_] => {}
                _ => end = next + 1,
            }
        }
        text += if at > 0 && !(0.0..STEPS[0]).contains(&step(at)) { "\n" } else { "" };
        text += &if end > at + 1 { table(&lines[at..end]) } else { joined(first) + "\n" };
        at = end;
    }
    text
}

/// Negative if they are apart.
fn overlap(a: &Cell, b: &Cell) -> f64 {
    a.right.min(b.right) - a.left.max(b.left)
}

/// The fullest lines say where the columns are.
fn table(lines: &[Line]) -> String {
    let width = lines.iter().map(|line| line.cells.len()).max().unwrap_or(0);
    let column = |at: usize| {
        let cells =
            lines.iter().filter(|line| line.cells.len() == width).map(|line| &line.cells[at]);
        let (left, right) = cells.fold((f64::MAX, f64::MIN), |(left, right), cell| {
            (left.min(cell.left), right.max(cell.right))
        });
        Cell { text: String::new(), left, right }
    };
    let columns: Vec<Cell> = (0..width).map(column).collect();
    let write = |line: &Line| {
        let (mut cells, mut free) = (vec![String::new(); width], 0);
        for (cell, after) in line.cells.iter().zip((0..line.cells.len()).rev()) {
            // A number that is set to the right may lie past the end of its heading.
            let is_before = |column: &Cell| {
                !cell.text.contains(char::is_alphabetic) && cell.right < column.left
            };
            let fit = |&at: &usize| {
                if is_before(&columns[at]) {
                    f64::MIN
                } else {
                    overlap(cell, &columns[at]).min(1.0)
                }
            };
            free = (free..width - after)
                .rev()
                .max_by(|a, b| fit(a).total_cmp(&fit(b)))
                .unwrap_or(free)
                + 1;
            cells[free - 1].clone_from(&cell.text);
        }
        row(&cells)
    };
    lines.iter().map(write).collect()
}
