//! The text of letters that lie side by side: spaces, fractions, raised text and the direction of writing.
//!
//! Distances are in ems.

use hayro_interpret::kurbo::Rect;
use unicode_bidi::{BidiClass, Level, ParagraphBidiInfo, bidi_class};
use unicode_normalization::UnicodeNormalization;

use super::drawing::Letter;
use crate::documents::shifted;

/// How much wider than that between letters a gap between words is, at least.
const SPACE: f64 = 0.14;

/// The size and the baseline of the largest letters.
pub fn main_letter(letters: &[Letter]) -> &Letter {
    let larger = |most: &'_ Letter, one: &'_ Letter| one.size > 1.1 * most.size && !one.is_blank();
    letters.iter().fold(&letters[0], |most, one| if larger(most, one) { one } else { most })
}

/// The letters of a line that a reader sees, in order. Where two texts overlap, the words of each stay whole.
pub fn from_the_left(letters: Vec<Letter>) -> Vec<Letter> {
    let mut order: Vec<(usize, &Letter)> = letters.iter().enumerate().collect();
    // A value may be written over a line of underscores.
    if letters.iter().any(|letter| letter.is_value) {
        order.retain(|(_, letter)| letter.is_value || letter.text != "_");
    }
    order.sort_by(|(_, a), (_, b)| a.left.total_cmp(&b.left));
    // Bold is sometimes made by drawing twice, and a space may lie under a letter.
    order.dedup_by(|(_, b), (_, a)| a.text == b.text && b.left - a.left < 0.3 * (a.right - a.left));
    let is_seen = |&at: &usize| {
        let (drawn, letter) = order[at];
        let covers = |&(when, other): &(usize, &Letter)| {
            when + 1 != drawn
                && !other.is_blank()
                && (other.left..other.right).contains(&letter.centre().x)
        };
        !letter.is_blank() || !order[at.saturating_sub(1)..].iter().take(3).any(covers)
    };
    let mut seen: Vec<(usize, &Letter)> =
        (0..order.len()).filter(is_seen).map(|at| order[at]).collect();
    seen.sort_by_key(|(drawn, _)| *drawn);
    let mut pieces: Vec<_> = seen
        .chunk_by(|(_, a), (_, b)| b.left >= a.left && (b.left - a.right).abs() < SPACE * a.size)
        .collect();
    pieces.sort_by(|a, b| a[0].1.left.total_cmp(&b[0].1.left));
    pieces.concat().into_iter().map(|(_, letter)| letter.clone()).collect()
}

/// `letters` are in order from the left.
pub fn text(letters: &[Letter]) -> String {
    let main = main_letter(letters);
    // Only a line that draws its spaces shows how far apart its letters are set.
    let mut gaps: Vec<f64> = letters.windows(2).map(|pair| pair[1].left - pair[0].right).collect();
    gaps.sort_by(f64::total_cmp);
    let tracking = gaps
        .get(gaps.len() / 2)
        .filter(|_| letters.iter().any(Letter::is_blank))
        .map_or(0.0, |gap| gap.max(0.0));
    let mark = |letter: &Letter| match (main.baseline - letter.baseline) / main.size {
        rise if letter.size > 0.9 * main.size || letter.is_value || rise.abs() < 0.08 => None,
        rise => Some(if rise > 0.0 { '^' } else { '_' }),
    };
    let (mut units, mut right): (Vec<(Option<char>, &str)>, f64) = (Vec::new(), letters[0].right);
    for letter in letters {
        let gap = letter.left - right;
        let overlaps = gap < -main.size.max(letter.right - letter.left) && !units.is_empty();
        if gap > tracking + SPACE * main.size || overlaps {
            units.push((None, " "));
        }
        units.push((mark(letter), &letter.text));
        right = if overlaps { letter.right } else { right.max(letter.right) };
    }
    let run = |run: &[(Option<char>, &str)]| {
        let text: String = run.iter().map(|unit| unit.1).collect();
        run[0].0.map(|mark| shifted(mark, &text)).unwrap_or(text)
    };
    let text: String = in_reading_order(units).chunk_by(|a, b| a.0 == b.0).map(run).collect();
    // Ligatures, Arabic's forms, and radicals that fonts have in place of Han letters.
    let plain = |c: char| match c {
        '\u{FB00}'..='\u{FDFF}' | '\u{FE70}'..='\u{FEFC}' | '\u{2F00}'..='\u{2FDF}' => {
            c.nfkc().collect()
        }
        _ => String::from(c),
    };
    text.split_whitespace().collect::<Vec<_>>().join(" ").chars().map(plain).collect()
}

/// Unicode's rules give the order on the page from that of reading, and nearly always the reverse too.
fn in_reading_order<T: Copy>(units: Vec<(T, &str)>) -> Vec<(T, &str)> {
    let firsts: String = units.iter().map(|(_, text)| text.chars().next().unwrap_or(' ')).collect();
    let count = |classes: &[BidiClass]| {
        firsts.chars().filter(|&c| classes.contains(&bidi_class(c))).count()
    };
    let level = match count(&[BidiClass::R, BidiClass::AL]) {
        0 => return units,
        leftwards if leftwards >= count(&[BidiClass::L]) => Level::rtl(),
        _ => Level::ltr(),
    };
    let levels =
        ParagraphBidiInfo::new(&firsts, Some(level)).reordered_levels_per_char(0..firsts.len());
    ParagraphBidiInfo::reorder_visual(&levels).into_iter().map(|at| units[at]).collect()
}

/// Makes one letter of each fraction: text that is centred above and below one of the `rules`, which is in a line of text.
pub fn join_fractions(letters: &mut Vec<Letter>, rules: &[Rect]) {
    let mut bars: Vec<&Rect> =
        rules.iter().filter(|rule| rule.width() > rule.height() && rule.width() < 300.0).collect();
    bars.sort_by(|a, b| a.width().total_cmp(&b.width()));
    for bar in bars {
        let depth = |letter: &Letter| (letter.baseline - bar.center().y) / letter.size;
        let is_at = |letter: &Letter, from: f64, to: f64| {
            letter.left > bar.x0 - 1.0
                && letter.right < bar.x1 + 1.0
                && (from..to).contains(&depth(letter))
        };
        let Some(first) = letters.iter().position(|letter| is_at(letter, -1.2, 0.0)) else {
            continue;
        };
        let middle =
            first + letters[first..].iter().take_while(|letter| is_at(letter, -1.6, 0.0)).count();
        let end =
            middle + letters[middle..].iter().take_while(|letter| is_at(letter, 0.4, 2.0)).count();
        let is_centred = |part: &[Letter]| {
            part.last()
                .is_some_and(|last| (part[0].left + last.right - bar.x0 - bar.x1).abs() < last.size)
        };
        let is_beside = |letter: &&Letter| {
            (0.1..0.5).contains(&depth(letter))
                && (letter.left - bar.x1).max(bar.x0 - letter.right).abs() < 1.5 * letter.size
        };
        let beside = [first.wrapping_sub(1), end]
            .iter()
            .filter_map(|&at| letters.get(at))
            .find(is_beside)
            .cloned();
        let parts = [&letters[first..middle], &letters[middle..end]];
        if let Some(beside) = beside.filter(|_| parts.into_iter().all(is_centred)) {
            let [above, below] = parts.map(text).map(|part| {
                if part.chars().all(char::is_alphanumeric) { part } else { format!("({part})") }
            });
            letters.splice(
                first..end,
                [Letter {
                    text: format!(" {above}/{below}"),
                    left: bar.x0,
                    right: bar.x1,
                    ..beside
                }],
            );
        }
    }
}
