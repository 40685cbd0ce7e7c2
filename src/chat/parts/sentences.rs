//! Finding a document's sentences by their words: those of a question, a quote or an answer.

use std::{collections::HashMap, ops::Range};

use super::cut::{Part, Stretch};
use crate::{chat::passages, text::Document};

/// Texts are compared by runs of this many letters, which works in any script and for any ending of a word.
const RUN: usize = 4;
/// A quote is made up if its passage has less than this share of its runs.
const LEAST_FOUND: f32 = 0.6;
/// A passage goes on after its sentence until it has this many bytes more.
const BYTES_AFTER: usize = 200;
/// Those of a sentence of prose.
const USUAL_RUNS: f32 = 80.0;
/// A search gives no sentence with less than this share of the best one's score.
const LEAST_FIT: f32 = 0.25;
/// A source has this share of the best one's likeness to the answer, and more than a few common words have.
const LEAST_SHARE: f32 = 0.4;
const LEAST_LIKENESS: f32 = 1.5;
/// What an answer's words count where they only repeat the question's.
const REPEATED: f32 = 0.25;

type Run = [char; RUN];

/// A sentence or a line of a document.
#[derive(Clone)]
pub struct Sentence {
    pub at: Stretch,
    /// With its neighbours.
    pub passage: Range<usize>,
    /// Its runs, each with how rare it is in its part.
    rarities: Vec<(Run, f32)>,
}

/// Those of its words, in order and each once.
fn runs(text: &str) -> Vec<Run> {
    let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let letters: Vec<char> =
        words.flat_map(|word| word.chars().flat_map(char::to_lowercase).chain([' '])).collect();
    let mut runs: Vec<Run> = letters.windows(RUN).flat_map(Run::try_from).collect();
    runs.sort_unstable();
    runs.dedup();
    runs
}

impl Sentence {
    /// The rarities of those `runs` that it has.
    fn shared(&self, runs: &[Run]) -> impl Iterator<Item = f32> {
        let shared = self.rarities.iter().filter(|(run, _)| runs.binary_search(run).is_ok());
        shared.map(|(_, rarity)| *rarity)
    }

    /// Whether `quote` stands in it, or close by.
    pub fn bears_out(&self, quote: &str, documents: &[Document]) -> bool {
        let own = runs(&documents[self.at.document].text()[self.passage.clone()]);
        share(&runs(quote), &own) >= LEAST_FOUND
    }
}

fn share(of: &[Run], among: &[Run]) -> f32 {
    of.iter().filter(|run| among.binary_search(run).is_ok()).count() as f32 / of.len().max(1) as f32
}

/// The share of `quote` that `text` has.
pub fn found(quote: &str, text: &str) -> f32 {
    share(&runs(quote), &runs(text))
}

fn of_part(part: &Part, documents: &[Document]) -> Vec<Sentence> {
    let (mut all, mut counts) = (Vec::new(), HashMap::new());
    for Stretch { document, bytes } in &part.stretches {
        let text = documents[*document].text();
        let moved = |at: Range<usize>| bytes.start + at.start..bytes.start + at.end;
        let sentences: Vec<_> = passages::of_text(&text[bytes.clone()]).map(moved).collect();
        for (index, own) in sentences.iter().enumerate() {
            let last = sentences[index..].iter().find(|next| next.end >= own.end + BYTES_AFTER);
            let passage =
                sentences[index.saturating_sub(1)].start..last.map_or(bytes.end, |last| last.end);
            let runs = runs(&text[own.clone()]);
            runs.iter().for_each(|&run| *counts.entry(run).or_insert(0.0_f32) += 1.0);
            all.push((Stretch { document: *document, bytes: own.clone() }, passage, runs));
        }
    }
    let weighed = all.into_iter().map(|(at, passage, runs)| {
        let rarities = runs.into_iter().map(|run| (run, counts[&run].recip())).collect();
        Sentence { at, passage, rarities }
    });
    weighed.collect()
}

/// The sentence of `part` that is most like `said`, if any is. A model changes words as it quotes.
pub fn closest(said: &str, part: &Part, documents: &[Document]) -> Option<Sentence> {
    let said = runs(said);
    let weighed =
        of_part(part, documents).into_iter().map(|one| (one.shared(&said).sum::<f32>(), one));
    let best = weighed.rev().max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|(likeness, _)| *likeness > 0.0).map(|(_, sentence)| sentence)
}

/// Those that the passages of `some` have, each once.
pub fn around(some: &[Sentence], parts: &[Part], documents: &[Document]) -> Vec<Sentence> {
    let passage = |one: &Sentence| Stretch { bytes: one.passage.clone(), ..one.at };
    let is_shown = |at: &Stretch| some.iter().any(|one| passage(one).overlaps(at));
    let mut all: Vec<Sentence> = Vec::new();
    for part in parts.iter().filter(|part| part.stretches.iter().any(is_shown)) {
        for one in of_part(part, documents) {
            if is_shown(&one.at) && all.iter().all(|other| !other.at.overlaps(&one.at)) {
                all.push(one);
            }
        }
    }
    all
}

/// Up to `most` sentences of all `parts` that have the rarest words of `question`, the best first.
pub fn search(
    question: &str,
    parts: &[Part],
    documents: &[Document],
    most: usize,
) -> Vec<Sentence> {
    let (asked, all) = (runs(question), || parts.iter().flat_map(|part| of_part(part, documents)));
    let shared = |one: &Sentence| {
        Vec::from_iter(one.rarities.iter().filter_map(|(run, _)| asked.binary_search(run).ok()))
    };
    let (mut counts, mut total) = (vec![0.0_f32; asked.len()], 1.0);
    for sentence in all() {
        shared(&sentence).into_iter().for_each(|index| counts[index] += 1.0);
        total += 1.0;
    }
    let mut best: Vec<(f32, Sentence)> = Vec::new();
    for sentence in all() {
        let sum: f32 = shared(&sentence).iter().map(|&at| (total / counts[at]).ln().powi(2)).sum();
        // As in BM25, a long one counts for less.
        let score = sum / (3.0 + sentence.rarities.len() as f32 / USUAL_RUNS);
        if best.iter().all(|(_, other)| !other.at.overlaps(&sentence.at)) {
            best.insert(best.partition_point(|(other, _)| *other >= score), (score, sentence));
            best.truncate(most);
        }
    }
    let least = best.first().map_or(0.0, |(score, _)| LEAST_FIT * score);
    best.into_iter().filter(|(score, _)| *score > least).map(|(_, sentence)| sentence).collect()
}

/// Those of `sentences` that `answer` has made use of, each with its share.
pub fn used_by<'a>(
    answer: &str,
    question: &str,
    sentences: &'a [Sentence],
) -> Vec<(&'a Sentence, f32)> {
    // A run across two words is mostly shared by chance.
    let (mut said, asked) = (runs(answer), runs(question));
    said.retain(|run| !run[1..RUN - 1].contains(&' '));
    let (repeated, new): (Vec<Run>, Vec<Run>) = said.iter().partition(|run| asked.contains(run));
    // An answer may be just a name that its part often has.
    let sum = |one: &Sentence, runs: &[Run]| one.shared(runs).map(f32::sqrt).sum::<f32>();
    let likeness = |one: &Sentence| sum(one, &new) + REPEATED * sum(one, &repeated);
    let mut used: Vec<_> = sentences.iter().map(|one| (one, likeness(one))).collect();
    let best = used.iter().map(|(_, likeness)| *likeness).fold(0.0, f32::max);
    let least = LEAST_LIKENESS.max(LEAST_SHARE * best);
    used.retain(|(_, likeness)| *likeness > least);
    let total: f32 = used.iter().map(|(_, likeness)| likeness).sum();
    used.into_iter().map(|(sentence, likeness)| (sentence, likeness / total)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chat::parts::cut::cut;

    #[test]
    fn a_quote_is_found_though_wrapped_or_changed_and_one_that_is_made_up_is_not() {
        let text = "The miller went down to the old pier at dawn. The ferry to the islands\nleaves from pier 12 on each weekday.\n\n倉庫の鍵は青い箱の中にあります。\n猫は庭で寝ています。\n";
        let documents = [Document::new("a", text)];
        let part = &cut(&documents, 1000, str::len)[0];
        let find = |quote: &str| {
            let found = closest(quote, part, &documents);
            found.filter(|found| found.bears_out(quote, &documents)).map(|one| &text[one.at.bytes])
        };
        let ferry = "The ferry to the islands\nleaves from pier 12 on each weekday.";
        assert_eq!(find("the Ferry to the island leaves from pier 12\"").unwrap().trim(), ferry);
        assert_eq!(find("倉庫の鍵は青い箱").unwrap().trim(), "倉庫の鍵は青い箱の中にあります。");
        assert_eq!(find("The volcano on the islands was smoking furiously."), None);
        assert_eq!(find(""), None);

        let found =
            search("Where does the ferry leave?", std::slice::from_ref(part), &documents, 3);
        assert_eq!(Vec::from_iter(found.iter().map(|one| &text[one.at.bytes.clone()])), [ferry]);

        let both =
            ["the miller went", "the ferry"].map(|said| closest(said, part, &documents).unwrap());
        let used = used_by("For the miller, it leaves from pier 12.", "And for the miller?", &both);
        assert!(used.len() == 1 && used[0].0.at == both[1].at && used[0].1 == 1.0);
        assert!(used_by("The text does not say.", "Why?", &both).is_empty());
    }
}
