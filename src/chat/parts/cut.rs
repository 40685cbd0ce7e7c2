//! Cutting documents into parts that fit, where a reader would cut them.

use std::ops::Range;

use crate::text::Document;

/// What a part may end before, the best first: a heading or a page, a paragraph, a line.
const BEFORE: [&[&str]; 3] =
    [&["\n#", "\n[page ", "\n[sheet ", "\n[slide ", "\n[attachment "], &["\n\n"], &["\n"]];
/// Failing those, what it may end after: a sentence, a word.
const AFTER: [&[&str]; 2] = [&[". ", "? ", "! ", "。", "？", "！"], &[" "]];
/// A part gives up to this fraction of its length for a good place to end.
const SLACK: usize = 4;
/// The next part repeats up to this fraction of it, so that a sentence has its neighbours in one of the two.
const OVERLAP: usize = 16;
/// Few texts have more bytes than this for each token.
const MOST_BYTES: usize = 8;

/// A stretch of one of the documents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub document: usize,
    pub bytes: Range<usize>,
}

impl Stretch {
    pub fn overlaps(&self, Self { document, bytes }: &Self) -> bool {
        self.document == *document && self.bytes.start < bytes.end && bytes.start < self.bytes.end
    }
}

/// What the model reads at one time: a stretch of a long document, or several short ones.
#[derive(Default)]
pub struct Part {
    pub stretches: Vec<Stretch>,
    pub tokens: usize,
}

/// Parts of at most `room` tokens, as `count` gives them. A document that is added changes only the last.
pub fn cut(documents: &[Document], room: usize, count: impl Fn(&str) -> usize) -> Vec<Part> {
    let mut parts: Vec<Part> = Vec::new();
    for (index, document) in documents.iter().enumerate() {
        let (text, mut start) = (document.text(), 0);
        while start < text.len() {
            let (end, tokens) = longest(document, start, room, &count);
            if start > 0 || parts.last().is_none_or(|last| last.tokens + tokens > room) {
                parts.push(Part::default());
            }
            let part = parts.last_mut().expect("there is one");
            part.stretches.push(Stretch { document: index, bytes: start..end });
            part.tokens += tokens;
            start = if end < text.len() { overlap(text, start..end) } else { end };
        }
    }
    parts
}

/// The end of the longest stretch from `start` that fits, and its tokens.
fn longest(
    document: &Document,
    start: usize,
    room: usize,
    count: impl Fn(&str) -> usize,
) -> (usize, usize) {
    let (text, mut length) = (document.text(), MOST_BYTES * room);
    let least = text.ceil_char_boundary(start + 1);
    loop {
        let most = text.floor_char_boundary(start + length).max(least);
        let end = if most < text.len() { good_end(text, start..most).max(least) } else { most };
        let tokens = count(&document.excerpt(start..end, None));
        if tokens <= room || end == least {
            return (end, tokens);
        }
        length = (end - start) * (room - room / 32) / tokens;
    }
}

fn good_end(text: &str, within: Range<usize>) -> usize {
    let from = text.floor_char_boundary(within.end - within.len() / SLACK);
    let tail = &text[from..within.end];
    let before = BEFORE.iter().map(|marks| marks.iter().filter_map(|mark| tail.rfind(mark)).max());
    let after = AFTER
        .iter()
        .map(|marks| marks.iter().filter_map(|mark| Some(tail.rfind(mark)? + mark.len())).max());
    before.chain(after).flatten().next().map_or(within.end, |at| from + at)
}

/// Where the part after `part` begins.
fn overlap(text: &str, part: Range<usize>) -> usize {
    let from = text.ceil_char_boundary(part.end - part.len() / OVERLAP);
    let tail = text[from..part.end].trim_end();
    let first =
        |marks: &&[&str]| marks.iter().filter_map(|mark| Some(tail.find(mark)? + mark.len())).min();
    from + BEFORE[1..].iter().chain(&AFTER).find_map(first).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn stretches(texts: &[&str], room: usize) -> Vec<Vec<String>> {
        let documents: Vec<_> = texts.iter().map(|text| Document::new("a", text)).collect();
        let text = |at: &Stretch| texts[at.document][at.bytes.clone()].trim().to_owned();
        let parts = cut(&documents, room, str::len);
        parts.iter().map(|part| part.stretches.iter().map(text).collect()).collect()
    }

    #[test]
    fn a_heading_is_a_better_place_than_a_later_paragraph_and_the_next_part_repeats_a_sentence() {
        let first = format!("{}. It is 7.", "x".repeat(200));
        let text = format!("{first}\n# Two\n\nShort.\n\n{}", "y".repeat(100));
        let parts = stretches(&[&text], 270);
        assert_eq!(parts[0], [first]);
        assert!(parts[1][0].starts_with("It is 7.\n# Two") && parts.len() == 2, "{parts:?}");
    }

    #[test]
    fn short_documents_share_a_part_and_are_not_cut() {
        let (short, longer) = ("a".repeat(30), "b ".repeat(30));
        let parts = stretches(&[&short, &short, &longer], 100);
        assert_eq!(parts, [vec![short.clone(), short], vec![longer.trim().to_owned()]]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]
        #[test]
        fn every_part_fits_and_no_byte_is_left_out(
            texts in prop::collection::vec("([a語é]{1,90}|\n|\n\n|\n# |\\. | ){1,80}", 1..4),
            room in 40_usize..400,
        ) {
            let documents: Vec<_> = texts.iter().map(|text| Document::new("a", text)).collect();
            let mut covered = vec![0; texts.len()];
            for part in cut(&documents, room, str::len) {
                let size = |at: &Stretch| documents[at.document].excerpt(at.bytes.clone(), None).len();
                prop_assert!(part.stretches.iter().map(size).sum::<usize>() <= room);
                for Stretch { document, bytes } in part.stretches {
                    prop_assert!(bytes.start <= covered[document]);
                    covered[document] = bytes.end;
                }
            }
            prop_assert_eq!(covered, Vec::from_iter(texts.iter().map(String::len)));
        }
    }
}
