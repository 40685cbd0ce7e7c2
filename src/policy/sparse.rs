//! The rules of sparse reading: which earlier rows a tile of a long prompt's queries attends to.
//!
//! It attends to the *near* rows, and to one priority sample of the *far* ones, as a token does
//! [on a device](super::sampling). A row's *share* is the root mean square of the weights that the
//! tile's queries are estimated to give it. That makes the sample's variance least, and favours a row that
//! one query needs over one that all glance at.

use std::ops::Range;

use super::{recall::PROTECTED, sampling::uniform};

/// The tokens at the start of a text, which attend to all rows.
pub const EXACT: usize = 4096;
/// The queries of a KV head that share a sample.
pub const TILE: usize = 240;
/// The most far rows that they take, on average over the layers.
pub const MEAN_SAMPLE: usize = 2560;
/// The far rows that all of them scan. Of more, they take turns, but at least a quarter scan.
const SCANNED: usize = 16_384;
const MOST_TURNS: usize = 4;
/// The least rows before a tile that are near.
const NEAR: usize = 256;

/// The far tokens of a tile that begins at the token `first`, of which so many can be `sampled`.
pub fn far(first: usize, sampled: usize) -> Range<usize> {
    let end = first.saturating_sub(NEAR).min(sampled);
    if first < EXACT || end <= PROTECTED.first { 0..0 } else { PROTECTED.first..end }
}

/// Whether each query of a tile scans the sketches of its `far` rows. They count token by token, and within
/// a token through a `group` of heads. Every head gets turns, and so does every token of a large group.
pub fn scanning(far: usize, group: usize) -> impl Iterator<Item = bool> {
    let turns = far.div_ceil(SCANNED).min(MOST_TURNS);
    (0..).map(move |query: usize| (query / group + query % group).is_multiple_of(turns))
}

/// How one layer samples.
#[derive(Clone, Copy)]
pub struct Rule {
    /// A row with this share is sure to be taken, unless the sample would be too large.
    pub threshold: f32,
    /// The most rows.
    pub most: usize,
}

/// A row of a sample.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Drawn {
    pub token: usize,
    /// How many rows it stands for, itself included: one over its chance of being taken.
    pub factor: f32,
}

impl Rule {
    /// That of a tile, which takes at `most` so many rows. Heads that look at few take fewer.
    pub fn of_tile(most: usize) -> Self {
        Self { threshold: 0.4 / most as f32, most }
    }

    /// The sample of the tokens from `first` on, which have these `shares`, in order.
    pub fn draw(self, first: usize, shares: &[f32]) -> Vec<Drawn> {
        let priorities =
            (first..).zip(shares).map(|(token, share)| (share / uniform(token), token));
        // Whatever is not a number stays in, so that without a threshold the size is certain.
        let mut taken: Vec<(f32, usize)> = priorities
            .filter(|&(priority, _)| priority > self.threshold || priority.is_nan())
            .collect();
        let mut threshold = self.threshold;
        if taken.len() > self.most {
            threshold = taken.select_nth_unstable_by(self.most, |a, b| b.0.total_cmp(&a.0)).1.0;
            taken.truncate(self.most);
            taken.sort_unstable_by_key(|&(_, token)| token);
        }
        let drawn =
            |(_, token)| Drawn { token, factor: (threshold / shares[token - first]).max(1.0) };
        taken.into_iter().map(drawn).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From a millionth to a hundredth, in no order.
    fn shares(count: usize) -> Vec<f32> {
        (0..count).map(|at| 1e-6 * 1e4_f32.powf((at * at % 101) as f32 / 100.0).powf(0.9)).collect()
    }

    #[test]
    fn a_sample_has_the_rows_that_matter_and_stands_for_all_the_others() {
        let shares = shares(20_000);
        for rule in [Rule { threshold: 0.0, most: 6000 }, Rule { threshold: 1e-3, most: 20_000 }] {
            let sample = rule.draw(4, &shares);
            assert!(sample.is_sorted_by(|a, b| a.token < b.token) && sample.len() < 7000);
            let sure = sample.iter().filter(|row| shares[row.token - 4] > 2e-3);
            assert!(sure.clone().all(|row| row.factor == 1.0));
            assert_eq!(sure.count(), shares.iter().filter(|&&share| share > 2e-3).count());
            let small = |share: f32| if share < 1e-4 { share } else { 0.0 };
            let found: f32 =
                sample.iter().map(|row| small(shares[row.token - 4]) * row.factor).sum();
            let ratio = found / shares.iter().copied().map(small).sum::<f32>();
            assert!((0.9..1.1).contains(&ratio), "{ratio}");
        }
    }

    #[test]
    fn without_a_threshold_the_size_is_certain() {
        for shares in [shares(500), vec![1e-12; 500], vec![f32::NAN; 500]] {
            let sample = Rule { threshold: 0.0, most: 77 }.draw(0, &shares);
            assert!(sample.len() == 77 && sample.iter().all(|row| row.factor >= 1.0));
        }
    }

    #[test]
    fn every_head_gets_its_turns_at_the_scan() {
        for (far, group) in [(5000, 4), (30_000, 1), (30_000, 4), (200_000, 3), (200_000, 8)] {
            let scans = Vec::from_iter(scanning(far, group).take(TILE));
            let turns = far.div_ceil(SCANNED).min(MOST_TURNS);
            for head in 0..group {
                let own = scans[head..].iter().step_by(group).filter(|&&scans| scans).count();
                assert!(own >= TILE / group / turns, "{far}, {group}");
            }
            assert!(scans[0]);
        }
    }
}
