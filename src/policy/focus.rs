//! The focus: which far passages of a [folded](super::fold) text the latest tokens are about.
//!
//! Far segments lie on top of each other, so a query finds many times the near matches that the
//! model was trained to tell apart, and the right row drowns. Passages are therefore ranked as a
//! search engine does it, by the rare words that they share with the latest tokens.

use std::ops::Range;

use super::recall::BLOCK;

/// A text is searched in windows of two such steps.
const STRIDE: usize = BLOCK / 2;
/// A passage is a window, with what leads up to it and follows it.
const PASSAGE_BLOCKS: usize = 3;
/// The most tokens that are searched for.
const QUERY: usize = 256;
/// So many of the latest tokens choose so many passages. A question is mostly at the very end, but
/// may be followed by a paragraph on how to answer.
const SEARCHES: [(usize, usize); 3] = [(32, 4), (96, 1), (QUERY, 1)];

/// A word, alone or with the one before it.
type Term = (u32, Option<u32>);
/// A bit for each term of a query.
type Terms = [u64; 2 * QUERY / 64];

/// The blocks among the first `far` tokens of `text` that its latest tokens ask for, the most wanted
/// first. `word` gives tokens that count as the same one the same number.
pub fn blocks<T>(text: &[T], word: impl Fn(&T) -> u32 + Copy, far: usize) -> Vec<usize> {
    let query = Query::new(text[text.len().saturating_sub(QUERY)..].iter().map(word));
    let windows = query.in_windows(text[..far].iter().map(word));
    let mut counts = vec![0.0_f32; query.terms.len()];
    windows.iter().flat_map(members).for_each(|term| counts[term] += 1.0);
    // BM25's inverse document frequency.
    let rarity = |count: &f32| ((windows.len() as f32 + 1.0) / (count + 0.5)).ln();
    let rarities: Vec<f32> = counts.iter().map(rarity).collect();

    let mut chosen: Vec<usize> = Vec::new();
    for (latest, passages) in SEARCHES {
        let weight = |term: usize| if query.ages[term] < latest { rarities[term] } else { 0.0 };
        let scores: Vec<f32> = windows.iter().map(|has| members(has).map(weight).sum()).collect();
        for _ in 0..passages {
            let is_new = |window: &usize| chosen.iter().all(|other| other.abs_diff(*window) > 2);
            let matches = (0..scores.len()).filter(|&window| scores[window] > 0.0).filter(is_new);
            let best = matches.max_by(|&a, &b| scores[a].total_cmp(&scores[b]));
            chosen.extend(best);
        }
    }
    chosen.into_iter().flat_map(passage).collect()
}

/// The blocks around a window.
fn passage(window: usize) -> Range<usize> {
    let first = window.saturating_sub(1) * STRIDE / BLOCK;
    first..first + PASSAGE_BLOCKS
}

struct Query {
    /// Sorted.
    terms: Vec<Term>,
    /// How many tokens ago each was last seen.
    ages: Vec<usize>,
}

impl Query {
    fn new(words: impl ExactSizeIterator<Item = u32>) -> Self {
        let ages = (0..words.len()).rev();
        let aged = terms(words).zip(ages).flat_map(|(terms, age)| terms.map(|term| (term, age)));
        let mut aged: Vec<(Term, usize)> = aged.collect();
        aged.sort_unstable();
        aged.dedup_by_key(|(term, _)| *term);
        let (terms, ages) = aged.into_iter().unzip();
        Self { terms, ages }
    }

    /// Which of its terms each window of `text` has.
    fn in_windows(&self, text: impl ExactSizeIterator<Item = u32>) -> Vec<Terms> {
        let mut windows = vec![Terms::default(); text.len().div_ceil(STRIDE)];
        for (index, terms) in terms(text).enumerate() {
            for term in terms.iter().map_while(|term| self.terms.binary_search(term).ok()) {
                for window in &mut windows[(index / STRIDE).saturating_sub(1)..=index / STRIDE] {
                    window[term / 64] |= 1 << (term % 64);
                }
            }
        }
        windows
    }
}

/// Each word alone, and with the one before it.
fn terms(words: impl Iterator<Item = u32>) -> impl Iterator<Item = [Term; 2]> {
    words.scan(None, |before, word| Some([(word, None), (word, before.replace(word))]))
}

fn members(terms: &Terms) -> impl Iterator<Item = usize> {
    terms.iter().enumerate().flat_map(|(index, &word)| {
        let rest = |bits: &u64| Some(bits & bits.wrapping_sub(1));
        let bits = std::iter::successors(Some(word), rest).take_while(|&bits| bits != 0);
        bits.map(move |bits| index * 64 + bits.trailing_zeros() as usize)
    })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// A text of 50 common words, with `phrases` put in, that ends with `question`.
    fn search(phrases: &[(usize, &[u32])], question: &[u32]) -> Vec<usize> {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut text: Vec<u32> = (0..20_000).map(|_| random.random_range(..50)).collect();
        for (at, phrase) in phrases {
            text[*at..][..phrase.len()].copy_from_slice(phrase);
        }
        blocks(&[&text, question].concat(), |&word| word, 16_384)
    }

    #[test]
    fn the_first_passage_has_the_rare_words_and_what_follows_them_wherever_they_are() {
        for at in (0..130).chain(5000..5130).step_by(7) {
            let found = search(&[(at, &[100, 3, 101, 102])], &[7, 100, 3, 101, 102, 9]);
            let has = |index: usize| found[..PASSAGE_BLOCKS].contains(&(index / BLOCK));
            assert!(has(at.saturating_sub(16)) && has(at + 32), "{at}: {found:?}");
        }
    }

    #[test]
    fn words_in_the_order_of_the_question_beat_the_same_words_in_another() {
        let [forwards, backwards]: [&[u32]; 2] = [&[100, 101, 102, 103], &[103, 102, 101, 100]];
        for (question, block) in [(forwards, 3210 / BLOCK), (backwards, 9610 / BLOCK)] {
            let found = search(&[(3210, forwards), (9610, backwards)], question);
            assert!(found[..PASSAGE_BLOCKS].contains(&block), "{found:?}");
        }
    }

    #[test]
    fn a_question_is_found_before_a_paragraph_of_other_words() {
        let question: Vec<u32> = (100..108).chain(1000..1150).collect();
        assert!(search(&[(3210, &question[..8])], &question).contains(&(3210 / BLOCK)));
    }
}
