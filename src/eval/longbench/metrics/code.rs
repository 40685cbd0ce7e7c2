//! The similarity of two lines of code, by Ratcliff and Obershelp's matching as Python's `difflib`
//! does it. It is not an edit distance, and it is not symmetric.

use std::collections::HashMap;

/// In whole percent, with halves rounded to even.
pub fn score(prediction: &str, answer: &str) -> f64 {
    let line = first_line_of_code(prediction);
    if line == answer {
        return 1.0;
    }
    let [line, answer]: [Vec<char>; 2] = [line, answer].map(|text| text.chars().collect());
    let ratio = 2.0 * matched(&line, &answer) as f64 / (line.len() + answer.len()) as f64;
    (100.0 * ratio).round_ties_even() / 100.0
}

/// The first line with no sign of Markdown or a comment. It may be blank.
fn first_line_of_code(text: &str) -> &str {
    let mut lines = text.trim_start_matches('\n').split('\n');
    lines.find(|line| !line.contains(['`', '#']) && !line.contains("//")).unwrap_or_default()
}

/// How many characters match: those of the best block, then of the best on either side, and so on.
fn matched(line: &[char], answer: &[char]) -> usize {
    let common = common_characters(answer);
    let mut total = 0;
    let mut pending = vec![(line, answer)];
    while let Some((a, b)) = pending.pop() {
        let (i, j, length) = best_block(a, b, &common);
        if length > 0 {
            total += length;
            pending.extend([(&a[..i], &b[..j]), (&a[i + length..], &b[j + length..])]);
        }
    }
    total
}

/// `difflib`'s "autojunk": what occurs more than 1% + 1 times in 200 characters or more.
fn common_characters(text: &[char]) -> Vec<char> {
    let mut counts = HashMap::<char, usize>::new();
    for &c in text {
        *counts.entry(c).or_default() += 1;
    }
    counts.retain(|_, count| text.len() >= 200 && *count > text.len() / 100 + 1);
    counts.into_keys().collect()
}

/// The first of the longest shared runs without `common` characters, then grown over any that
/// match: its start in `a`, its start in `b` and its length.
fn best_block(a: &[char], b: &[char], common: &[char]) -> (usize, usize, usize) {
    let (mut i, mut j, mut length) = (0, 0, 0);
    // `runs[end]` is the length of the run that ends at `b[..end]` and at the latest of `a`.
    let mut runs = vec![0; b.len() + 1];
    for (a_end, x) in (1..).zip(a) {
        let rare = !common.contains(x);
        let mut before = 0;
        for (b_end, y) in (1..).zip(b) {
            let run = if rare && x == y { before + 1 } else { 0 };
            before = std::mem::replace(&mut runs[b_end], run);
            if run > length {
                (i, j, length) = (a_end - run, b_end - run, run);
            }
        }
    }
    let same = |(x, y): &(&char, &char)| x == y;
    let left = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(same).count();
    let right = a[i + length..].iter().zip(&b[j + length..]).take_while(same).count();
    (i - left, j - left, left + length + right)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fences_and_comments_are_passed_over() {
        assert_eq!(first_line_of_code("\n```c\nf(); // why\n#if A\n a / b\r\nc"), " a / b\r");
        assert_eq!(first_line_of_code("# only"), "");
    }

    #[test]
    fn the_first_longest_block_decides_what_else_can_match() {
        // The `t` leaves nothing on the same side of it; the `d` leaves the `e`.
        assert_eq!(score("tide", "diet"), 0.25);
        assert_eq!(score("diet", "tide"), 0.5);
    }

    #[test]
    fn half_a_percent_rounds_to_even() {
        // 2/16 and 6/16, in characters and not bytes.
        assert_eq!(score("é1234567", "éabcdefg"), 0.12);
        assert_eq!(score("xyz12345", "xyzabcde"), 0.38);
    }

    #[test]
    fn common_characters_of_a_long_answer_only_extend_a_block() {
        let line = format!("y{}", "-".repeat(99));
        // 2 * 99 / 299, then nothing to start from, then 2 * 100 / 301.
        assert_eq!(score(&line, &"-".repeat(199)), 0.66);
        assert_eq!(score(&line, &"-".repeat(200)), 0.0);
        assert_eq!(score(&line, &format!("xy{}", "-".repeat(199))), 0.66);
    }
}
