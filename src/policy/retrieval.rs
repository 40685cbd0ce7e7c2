//! Retrieval: which passages of a [folded](super::fold) text the latest tokens are about.
//!
//! Far segments lie on top of each other, so a query finds many times the near matches that the
//! model was trained to tell apart, and the right row drowns. Passages are therefore ranked as a
//! search engine does it, by the rare words that they share with the latest tokens. Near passages
//! are ranked too: left in place, they would lie behind the far ones that match less well.

use std::ops::Range;

use super::recall::BLOCK;

/// A text is searched in windows of two such steps.
const STRIDE: usize = BLOCK / 2;
/// A passage is a window, with what leads up to it and follows it.
const PASSAGE_BLOCKS: usize = 3;
/// The most tokens that are searched for.
const QUERY: usize = 256;
/// A line of fewer tokens is no question by itself.
const SHORTEST_LINE: usize = 4;
/// A line of up to this many tokens after a [`MARK`] is a role's name.
const LONGEST_ROLE: usize = 2;
/// How far back each search goes, in how many tokens at most, and how many passages it chooses. A
/// question is mostly the last line, but may be followed by a paragraph on how to answer, or lean on
/// the turn before. That turn's answer has rare words too, and would crowd out the question's.
const SEARCHES: [(Scope, usize, usize); 3] =
    [(Scope::Line, 32, 4), (Scope::Message, 96, 1), (Scope::All, QUERY, 1)];

/// The word of a special token, such as ends a message. It is not searched for.
pub const MARK: u32 = u32::MAX;
/// The word of a token that ends a line. Nor is this.
pub const LINE_END: u32 = MARK - 1;

#[derive(Clone, Copy)]
enum Scope {
    Line,
    Message,
    All,
}

/// A word, alone or with the one before it.
type Term = (u32, Option<u32>);
/// A bit for each term of a query.
type Terms = [u64; 2 * QUERY / 64];

/// The blocks among the first `end` tokens of `text` that its latest tokens ask for, the most wanted
/// first. `word` gives tokens that count as the same one the same number.
pub fn blocks<T>(text: &[T], word: impl Fn(&T) -> u32 + Copy, end: usize) -> Vec<usize> {
    let (earlier, latest) = text.split_at(text.len().saturating_sub(QUERY));
    let latest = without_roles(latest.iter().map(word).collect());
    let query = Query::new(&latest);
    let windows = query.in_windows(earlier.iter().take(end).map(word));
    let mut counts = vec![0.0_f32; query.terms.len()];
    windows.iter().flat_map(members).for_each(|term| counts[term] += 1.0);
    // BM25's inverse document frequency.
    let rarity = |count: &f32| ((windows.len() as f32 + 1.0) / (count + 0.5)).ln();
    let rarities: Vec<f32> = counts.iter().map(rarity).collect();

    let mut chosen: Vec<usize> = Vec::new();
    for (scope, most, passages) in SEARCHES {
        let reach = scope.reach(&latest).min(most);
        let weight = |term: usize| if query.ages[term] < reach { rarities[term] } else { 0.0 };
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

fn is_break(word: &u32) -> bool {
    matches!(*word, MARK | LINE_END)
}

/// Turns the names of roles into marks, since they would find earlier turns.
fn without_roles(mut words: Vec<u32>) -> Vec<u32> {
    for at in 1..words.len() {
        let line = words[at..].iter().position(is_break);
        if let (MARK, Some(length @ ..=LONGEST_ROLE)) = (words[at - 1], line) {
            words[at..at + length].fill(MARK);
        }
    }
    words
}

impl Scope {
    /// How many of the last `words` it has. It starts at or before the last line that is not short.
    fn reach(self, words: &[u32]) -> usize {
        let line = words.windows(SHORTEST_LINE).rposition(|run| !run.iter().any(is_break));
        let before = &words[..line.unwrap_or(0)];
        let edge = match self {
            Self::Line => before.iter().rposition(is_break),
            Self::Message => before.iter().rposition(|&word| word == MARK),
            Self::All => None,
        };
        words.len() - edge.map_or(0, |edge| edge + 1)
    }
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
    fn new(words: &[u32]) -> Self {
        let aged = terms(words.iter().copied()).zip((0..words.len()).rev());
        let aged = aged.flat_map(|(terms, age)| terms.map(|term| (term, age)));
        let mut aged: Vec<(Term, usize)> = aged.collect();
        aged.retain(|((word, before), _)| !is_break(word) && !before.iter().any(is_break));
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

    /// The end of a chat: an answer, a question, and the opening of the next answer.
    fn turns(answer: &[u32], question: &[u32]) -> Vec<u32> {
        let opening = |role| [MARK, LINE_END, MARK, role, LINE_END];
        [&opening(61), answer, &opening(60), question, &opening(61)].concat()
    }

    #[test]
    fn a_follow_up_finds_its_own_passage_before_those_of_the_last_answer_and_earlier_turns() {
        let (answer, question) = (Vec::from_iter(200..212), [7, 100, 3, 9]);
        let earlier = turns(&[], &[1, 2]);
        let phrases = [(3210, &question[1..2]), (9610, &answer), (12_810, &earlier)];
        let found = search(&phrases, &turns(&answer, &question));
        assert!(found[..PASSAGE_BLOCKS].contains(&(3210 / BLOCK)), "{found:?}");
        assert!(found.contains(&(9610 / BLOCK)) && !found.contains(&(12_810 / BLOCK)), "{found:?}");
    }

    #[test]
    fn a_question_of_one_word_is_searched_for_with_the_answer_before_it() {
        let answer = [200, 201, 202, 203];
        let found = search(&[(3210, &[100]), (9610, &answer)], &turns(&answer, &[100]));
        let has = |index: usize| found[..2 * PASSAGE_BLOCKS].contains(&(index / BLOCK));
        assert!(has(3210) && has(9610), "{found:?}");
    }

    #[test]
    fn a_question_is_found_before_a_paragraph_of_other_words() {
        let question: Vec<u32> = (100..108).chain(1000..1150).collect();
        assert!(search(&[(3210, &question[..8])], &question).contains(&(3210 / BLOCK)));
    }
}
