//! Guessing an answer's next tokens from the text before it, and how many are worth checking.
//!
//! The guess is what followed the longest earlier match of the text's end, or a model's. Nothing here depends on
//! the clock: a batch rounds differently from one token, and a seed must give the same answer again.

/// A longer match is no better a sign.
const LONGEST: usize = 16;
/// The shortest match of each class, and how often its guess is expected to be right at first: about
/// as often as in edits of code and prose, and in summaries.
const CLASSES: [(usize, f32); 7] =
    [(1, 0.2), (2, 0.35), (3, 0.5), (4, 0.6), (6, 0.8), (9, 0.9), (LONGEST, 0.97)];
/// How far each guess moves the odds of its class. Those that were not drafted count too.
const LEARNING: f32 = 1.0 / 16.0;

/// The guesses of one answer.
pub struct Drafter {
    /// Where the text has the guess for the next token, and how many tokens before that match its end.
    source: usize,
    matched: usize,
    odds: [f32; CLASSES.len()],
}

impl Default for Drafter {
    fn default() -> Self {
        Self { source: 0, matched: 0, odds: CLASSES.map(|(_, odds)| odds) }
    }
}

fn class(matched: usize) -> usize {
    CLASSES.iter().rposition(|&(shortest, _)| shortest <= matched).unwrap_or(0)
}

impl Drafter {
    /// Hears that `token` follows `text`. Call it for each token in turn.
    pub fn observe<T: PartialEq>(&mut self, text: &[T], token: &T) {
        if self.matched > 0 {
            let (is_right, odds) =
                (text.get(self.source) == Some(token), &mut self.odds[class(self.matched)]);
            *odds += LEARNING * (f32::from(u8::from(is_right)) - *odds);
            if is_right {
                (self.source, self.matched) = (self.source + 1, self.matched + 1);
                return;
            }
        }
        self.matched = 0;
        for at in (0..text.len()).rev().filter(|&at| text[at] == *token) {
            let before = text[..at].iter().rev().zip(text.iter().rev()).take(LONGEST - 1);
            let matched = 1 + before.take_while(|(earlier, later)| earlier == later).count();
            if matched > self.matched {
                (self.source, self.matched) = (at + 1, matched);
            }
            if matched == LONGEST {
                break;
            }
        }
    }

    /// The guesses, of at most `most`, that give most tokens for the time. `text` is the last that it
    /// observed. With them comes the speed that is expected, over that without.
    pub fn draft<'a, T>(&self, text: &'a [T], most: usize, cost: Cost) -> (&'a [T], f32) {
        let guesses = if self.matched > 0 { &text[self.source..] } else { &[] };
        let odds = (self.matched..).map(|matched| self.odds[class(matched)]);
        let (count, speed) = cost.best(odds.take(most.min(guesses.len())), 0.0);
        (&guesses[..count], speed)
    }
}

/// A model that has not been asked for this many tokens is tried again.
const STALE: usize = 16;

/// How often a model's guesses in one answer are right.
pub struct Odds<T> {
    right: f32,
    /// Its guesses that are still to be confirmed, the next last, and the tokens since it made them.
    expected: Vec<T>,
    idle: usize,
}

impl<T> Default for Odds<T> {
    /// About as often as MTP heads are reported to be.
    fn default() -> Self {
        Self { right: 0.75, expected: Vec::new(), idle: 0 }
    }
}

impl<T: PartialEq + Copy> Odds<T> {
    pub fn expect(&mut self, guesses: &[T]) {
        (self.expected, self.idle) = (guesses.iter().rev().copied().collect(), 0);
    }

    /// Hears of the answer's next token.
    pub fn observe(&mut self, token: &T) {
        self.idle += 1;
        if let Some(guess) = self.expected.pop() {
            self.right += 2.0 * LEARNING * (f32::from(u8::from(guess == *token)) - self.right);
            self.expected.retain(|_| guess == *token);
        }
    }

    pub fn is_stale(&self) -> bool {
        self.idle >= STALE
    }

    /// The same as [`Drafter::draft`], for a model whose guesses take `each` of a token's time.
    pub fn draft(&self, most: usize, cost: Cost, each: f32) -> (usize, f32) {
        cost.best(std::iter::repeat_n(self.right, most), each)
    }
}

/// What one more token adds to the time of a batch, as a share of a token's time on its own.
#[derive(Clone, Copy)]
pub struct Cost {
    usual: f32,
    /// For one that fills a [`TILE`].
    filling: f32,
}

/// ggml multiplies weights by this many tokens at once, in the time that one fewer take in turn.
const TILE: usize = 4;

impl Cost {
    /// The weights are read once for all, but each token does its own `attention`, in multiplications.
    pub fn new(parameters: u64, has_experts: bool, attention: usize) -> Self {
        // Up to 0.65 was measured on 2 cores. With experts, other tokens mostly want other ones.
        let (usual, filling) = if has_experts { (0.85, 0.85) } else { (0.7, 0.0) };
        let attention = attention as f32 / parameters.max(1) as f32;
        let share = |weights: f32| (weights + attention) / (1.0 + attention);
        Self { usual: share(usual), filling: share(filling) }
    }

    /// A GPU waits for the weights, and hardly for the tokens. Never measured: these give the gains of 30 to
    /// 100% that users of llama.cpp report for MTP.
    pub fn on_gpu(has_experts: bool) -> Self {
        let share = if has_experts { 0.35 } else { 0.15 };
        Self { usual: share, filling: share }
    }

    /// How many guesses give most tokens for the time, and that speed. They are right with these `odds`,
    /// and making one takes `each` of a token's time.
    fn best(self, odds: impl Iterator<Item = f32>, each: f32) -> (usize, f32) {
        let (mut all_right, mut expected, mut best) = (1.0, 1.0, (0, 1.0));
        for (odds, count) in odds.zip(1..) {
            all_right *= odds;
            expected += all_right;
            let speed = expected / (self.of_batch(1 + count) + each * count as f32);
            if speed > best.1 {
                best = (count, speed);
            }
        }
        best
    }

    fn of_batch(self, tokens: usize) -> f32 {
        let tiles = tokens / TILE;
        1.0 + self.usual * (tokens - 1 - tiles) as f32 + self.filling * tiles as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What it drafts after each byte of `answer`.
    fn drafts(prompt: &str, answer: &str, cost: f32) -> Vec<String> {
        let (mut drafter, mut text) = (Drafter::default(), prompt.as_bytes().to_vec());
        let cost = Cost { usual: cost, filling: cost };
        let step = |byte| {
            drafter.observe(&text, &byte);
            let draft = String::from_utf8(drafter.draft(&text, 7, cost).0.into()).unwrap();
            text.push(byte);
            draft
        };
        answer.bytes().map(step).collect()
    }

    #[test]
    fn the_longest_match_is_followed_further_the_longer_it_holds() {
        let prompt = "the quick brown fox jumps over a dog; a lazy brown fox sleeps: ";
        let found = drafts(prompt, "the quick brown fox ", 0.5);
        assert!(found[..3].iter().all(String::is_empty), "{found:?}");
        assert!(!found[8].is_empty() && " brown ".starts_with(&found[8]), "{found:?}");
        assert!(found[19].len() > found[8].len() && "jumps o".starts_with(&found[19]), "{found:?}");
        // A guess that costs a whole token can never pay.
        assert!(drafts(prompt, "the quick brown fox ", 1.0).iter().all(String::is_empty));
    }

    #[test]
    fn a_draft_fills_whole_tiles_unless_the_model_has_experts() {
        let text = Vec::from_iter(0..40);
        let lengths = |has_experts| {
            let drafter = |matched| Drafter { matched, ..Drafter::default() };
            let cost = Cost::new(1000, has_experts, 30);
            Vec::from_iter((1..20).map(|matched| drafter(matched).draft(&text, 7, cost).0.len()))
        };
        let (dense, sparse) = (lengths(false), lengths(true));
        assert!(dense.iter().all(|guesses| [0, 3, 7].contains(guesses)), "{dense:?}");
        assert!(dense[0] == 0 && dense[8] > 0, "{dense:?}");
        assert!(sparse.contains(&1), "{sparse:?}");
    }

    #[test]
    fn drafts_stop_while_their_guesses_are_wrong() {
        let answer: String = ('A'..='Z').map(|letter| format!("{letter}prefix{letter}")).collect();
        let found = drafts("", &answer, 0.5);
        let after_stems: Vec<bool> = found.chunks(8).map(|part| !part[6].is_empty()).collect();
        assert!(after_stems[1] && !after_stems[20..].contains(&true), "{after_stems:?}");
    }

    #[test]
    fn a_model_is_asked_while_its_guesses_pay_for_their_time() {
        let (mut odds, cost) = (Odds::default(), Cost::new(1000, false, 0));
        let after = |odds: &mut Odds<u8>, token: u8| {
            for _ in 0..20 {
                odds.expect(&[1]);
                odds.observe(&token);
            }
            [0.05, 0.9].map(|each| odds.draft(3, cost, each).0)
        };
        assert_eq!([after(&mut odds, 0), after(&mut odds, 1)], [[0, 0], [3, 0]]);
        assert!(!odds.is_stale());
        (0..STALE).for_each(|_| odds.observe(&1));
        assert!(odds.is_stale());
    }

    #[test]
    fn a_run_of_one_token_stays_within_the_text() {
        assert!(
            drafts("", &"a".repeat(40), 0.1).iter().all(|draft| draft.bytes().all(|b| b == b'a'))
        );
    }
}
