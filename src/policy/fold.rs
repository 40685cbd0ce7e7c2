//! Folding: the positions at which tokens are seen, once a text is longer than the model was
//! trained on. It is the idea of Dual Chunk Attention (An et al., 2024).
//!
//! The text is cut into *segments*. A query sees its own segment and the few *near* ones before it
//! at their true distances. All that are older are *far*, and lie on top of each other just behind
//! those. RoPE is given no position past the trained context either: each later segment is
//! *written* at the positions of the last one that fits.
//!
//! A few blocks, far or near, are [retrieved](super::retrieval), and are seen close by. All older tokens
//! move back to make room for them, since a model mixes up texts that share positions. The other far
//! blocks are *down-weighted*, but for the *pinned* ones at the start: the system prompt and the tools. Those
//! also keep their order, in front of the far segments and ending among them.

use std::{cmp::Reverse, ops::Range, sync::Arc};

use serde::{Deserialize, Serialize};

use super::recall::{BLOCK, PROTECTED};

/// The segments in a trained context, and those that are near.
const SEGMENTS: usize = 8;
const NEAR: usize = 2;
/// The retrieved blocks end at least this many tokens back, and fewer than twice as many.
const GAP: usize = 256;
/// The fewest tokens that are pinned.
const OPENING: usize = 256;

/// How one model's texts are cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fold {
    /// The tokens in a segment: whole blocks.
    pub segment: usize,
    /// The segments that are read before anything is folded.
    pub unfolded: usize,
}

impl Fold {
    /// For a model that was trained on this many tokens, unless they are too few.
    pub fn of(trained: usize) -> Option<Self> {
        let segment = trained / SEGMENTS / BLOCK * BLOCK;
        (segment > 0).then_some(Self { segment, unfolded: SEGMENTS })
    }

    /// The first token that sees a folded text.
    pub fn start(self) -> usize {
        self.unfolded * self.segment
    }

    /// The position that RoPE is given for the token at `index`.
    pub fn written_at(self, index: usize) -> usize {
        (index / self.segment).min(self.unfolded - 1) * self.segment + index % self.segment
    }

    /// How many tokens from `index` on can have the same [`PositionMap`], and so be one batch.
    pub fn room(self, index: usize) -> usize {
        (index + 1).next_multiple_of(self.segment).max(self.start()) - index
    }

    /// The same if there are retrieved blocks, which follow the latest tokens in steps.
    pub fn room_while_retrieving(self, index: usize) -> usize {
        self.room(index).min(self.gap() - self.written_at(index) % self.gap())
    }

    /// The tokens that can be retrieved for the one at `index`: whole blocks. Later ones are closer as
    /// they are.
    pub fn retrievable(self, index: usize) -> usize {
        if index < self.start() {
            0
        } else {
            index - self.written_at(index) % self.gap() - self.gap()
        }
    }

    fn gap(self) -> usize {
        GAP.min(self.segment)
    }

    /// The most tokens that can be pinned. They leave one segment for retrieved blocks.
    pub fn most_pinned(self) -> usize {
        (self.unfolded - NEAR - 2) * self.segment
    }

    /// How the token at `index` sees a text that starts with `pinned` tokens, with as many of `blocks`
    /// retrieved as can be, and fit. The first of them is the most wanted.
    pub fn position_map(
        self,
        index: usize,
        pinned: usize,
        blocks: impl IntoIterator<Item = usize>,
    ) -> PositionMap {
        let own = (index >= self.start()).then_some(index / self.segment);
        let pinned = own.map_or(0, |_| pinned).next_multiple_of(BLOCK).max(OPENING);
        let pinned = pinned.min(self.most_pinned());
        let mut map =
            PositionMap { fold: self, own, pinned, retrieved: Arc::default(), displaced: 0 };
        let end = self.retrievable(index);
        let free = self.most_pinned() + self.segment - pinned.next_multiple_of(self.segment);
        let room = ((NEAR + 1) * self.segment - self.gap()).min(free) / BLOCK;
        let mut chosen = Vec::new();
        for block in blocks.into_iter().filter(|block| block * BLOCK < end) {
            if chosen.len() < room && !chosen.contains(&block) {
                chosen.push(block);
            }
        }
        if !chosen.is_empty() {
            let chosen = most_wanted_last(&chosen);
            let first = self.written_at(index) - (index - end) - chosen.len() * BLOCK;
            map.displaced = end;
            let places = chosen.into_iter().zip((first..).step_by(BLOCK));
            let shift = |block, place| place as isize - self.written_at(block * BLOCK) as isize;
            map.retrieved = places.map(|(block, place)| (block, shift(block, place))).collect();
        }
        map
    }
}

/// Puts `blocks`, which come with the most wanted first, in the order in which they are seen. Neighbours
/// stay together as a passage. A model takes a near passage for the answer before a better one far off.
fn most_wanted_last(blocks: &[usize]) -> Vec<usize> {
    let mut sorted = blocks.to_vec();
    sorted.sort_unstable();
    let mut passages: Vec<&[usize]> = sorted.chunk_by(|a, b| a + 1 == *b).collect();
    passages.sort_by_key(|passage| Reverse(blocks.iter().position(|one| passage.contains(one))));
    passages.concat()
}

/// Where some tokens see all earlier ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PositionMap {
    pub fold: Fold,
    /// Their segment; `None` for all that see keys where they were written.
    own: Option<usize>,
    /// Whole blocks.
    pinned: usize,
    /// The blocks that are retrieved, each with its shift.
    retrieved: Arc<[(usize, isize)]>,
    /// The retrieved blocks are put in before this token, and move all earlier ones back.
    displaced: usize,
}

/// Tokens that are seen alike, but for the attention sinks.
pub struct Run {
    pub tokens: Range<usize>,
    pub shift: isize,
    pub is_down_weighted: bool,
}

impl PositionMap {
    /// The tokens that are far.
    pub fn far(&self) -> usize {
        self.own.map_or(0, |own| (own - NEAR) * self.fold.segment)
    }

    /// How many positions on from where it was written the token at `index` is seen. The attention
    /// sinks stay behind all near tokens, even if their block is retrieved.
    pub fn shift(&self, index: usize) -> isize {
        let retrieved = self.retrieved_shift(index).filter(|_| index >= PROTECTED.first);
        retrieved.unwrap_or_else(|| self.folded_shift(index))
    }

    fn retrieved_shift(&self, index: usize) -> Option<isize> {
        self.retrieved.iter().find(|(block, _)| *block == index / BLOCK).map(|(_, shift)| *shift)
    }

    fn folded_shift(&self, index: usize) -> isize {
        let (segment, last) = (index / self.fold.segment, self.fold.unfolded - 1);
        let Some(own) = self.own else { return 0 };
        let later_pinned = self.pinned.div_ceil(self.fold.segment).saturating_sub(segment + 1);
        let seen = last - own.saturating_sub(segment).min(NEAR + 1) - later_pinned;
        let room = if index < self.displaced { self.retrieved.len() * BLOCK } else { 0 };
        (seen as isize - segment.min(last) as isize) * self.fold.segment as isize - room as isize
    }

    /// All that [`Self::shift`] can give.
    pub fn shifts(&self) -> impl Iterator<Item = isize> {
        let runs = self.runs(0..self.far() + self.fold.start());
        runs.map(|run| run.shift).chain([self.shift(0)])
    }

    pub fn is_down_weighted(&self, index: usize) -> bool {
        (self.pinned..self.far()).contains(&index) && self.retrieved_shift(index).is_none()
    }

    /// The bits that are taken from a down-weighted token's logit: all together then weigh as one segment.
    pub fn penalty(&self) -> f32 {
        (self.far() as f32 / self.fold.segment as f32).max(1.0).log2()
    }

    pub fn runs(&self, tokens: Range<usize>) -> impl Iterator<Item = Run> {
        let Range { mut start, end } = tokens;
        std::iter::from_fn(move || {
            let tokens = start..self.end_of_run(start).min(end);
            let shift = self.retrieved_shift(start).unwrap_or_else(|| self.folded_shift(start));
            let run = Run { is_down_weighted: self.is_down_weighted(start), shift, tokens };
            start = run.tokens.end;
            (!run.tokens.is_empty()).then_some(run)
        })
    }

    fn end_of_run(&self, start: usize) -> usize {
        let next = |step: usize| (start + 1).next_multiple_of(step);
        if self.own.is_none() {
            return usize::MAX;
        } else if let Some(shift) = self.retrieved_shift(start) {
            let mut ends = (next(BLOCK)..).step_by(BLOCK);
            return ends
                .find(|&end| self.retrieved_shift(end) != Some(shift))
                .unwrap_or(usize::MAX);
        }
        // Far segments that were written at the same positions are one run, however many they are.
        let alike = self.fold.start() - self.fold.segment..self.far();
        let end = if alike.contains(&start) { alike.end } else { next(self.fold.segment) };
        let others = self.retrieved.iter().map(|(block, _)| block * BLOCK);
        others
            .chain([self.pinned, self.displaced])
            .filter(|&other| other > start)
            .fold(end, usize::min)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::seeded;

    const FOLD: Fold = Fold { segment: 1024, unfolded: 8 };

    fn position(map: &PositionMap, index: usize) -> isize {
        map.fold.written_at(index) as isize + map.shift(index)
    }

    #[test]
    fn segments_follow_the_trained_context() {
        assert_eq!(Fold::of(8192), Some(FOLD));
        assert_eq!(Fold::of(4000).map(Fold::start), Some(3584));
        assert_eq!(Fold::of(256), None);
    }

    #[test]
    fn retrieved_blocks_lie_side_by_side_before_the_gap_and_the_sinks_stay_behind() {
        // This token is written at 7,468, and block 320 is in the gap.
        let map = FOLD.position_map(20_780, 0, [200, 0, 320, 17, 200]);
        let seen = [0, 4, 17 * 64, 200 * 64, 201 * 64 - 1].map(|index| position(&map, index));
        assert_eq!(seen, [4096 - 192, 7044, 6976, 7104, 7167]);
        assert_eq!([20_479, 20_480].map(|index| position(&map, index)), [6975, 7168]);
        let down_weighted =
            [100, 300, 17 * 64, 18 * 64, 310 * 64].map(|index| map.is_down_weighted(index));
        assert_eq!(down_weighted, [false, true, false, true, false]);
    }

    #[test]
    fn a_near_block_that_is_most_wanted_comes_in_front_of_the_far_ones() {
        let map = FOLD.position_map(20_780, 0, [300, 17]);
        let seen = [299, 301, 17, 300, 320].map(|block| position(&map, block * BLOCK));
        assert_eq!(seen, [5696, 5824, 7040, 7104, 7168]);
    }

    #[test]
    fn the_most_wanted_passage_is_the_nearest_and_each_keeps_its_own_order() {
        assert_eq!(most_wanted_last(&[1, 2, 90, 91, 40, 0, 89]), [40, 89, 90, 91, 0, 1, 2]);
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn near_tokens_keep_their_distance_and_far_ones_their_place_in_a_segment(
            query in prop_oneof![0..20_000_usize, 0..2_000_000_usize],
            back in prop_oneof![0..6000_usize, 0..2_000_000_usize],
        ) {
            let (key, map) = (query.saturating_sub(back), FOLD.position_map(query, 0, []));
            let expected = match query < 8192 || query / 1024 - key / 1024 <= NEAR {
                true => query - key,
                false => (NEAR + 1) * 1024 + query % 1024 - key % 1024,
            };
            prop_assert_eq!(position(&map, query) - position(&map, key), expected as isize);
            prop_assert!(FOLD.written_at(query) < 8192);
            let end = query + FOLD.room(query);
            prop_assert!(FOLD.position_map(end - 1, 0, []) == map && FOLD.position_map(end, 0, []) != map);
        }

        #[test]
        fn near_tokens_and_retrieved_ones_have_a_position_each_and_leave_out_only_those_moved_from(
            query in 8192..40_000_usize,
            blocks in prop::collection::vec(4..600_usize, 0..60),
        ) {
            let map = FOLD.position_map(query, 0, blocks);
            let clear = map.runs(OPENING..query + 1).filter(|run| !run.is_down_weighted);
            let tokens = clear.flat_map(|run| run.tokens);
            let mut positions: Vec<isize> = tokens.map(|index| position(&map, index)).collect();
            let moved = (map.far()..query).filter(|&index| map.retrieved_shift(index).is_some());
            let left = |index| FOLD.written_at(index) as isize + map.folded_shift(index);
            positions.extend(moved.map(left));
            positions.sort_unstable();
            prop_assert!(positions.windows(2).all(|pair| pair[0] + 1 == pair[1]));
        }

        #[test]
        fn pinned_tokens_are_never_down_weighted_and_keep_their_order_on_positions_of_their_own(
            query in 8192..40_000_usize,
            pinned in 1..=4096_usize,
            blocks in prop::collection::vec(64..600_usize, 0..60),
        ) {
            let map = FOLD.position_map(query, pinned, blocks);
            let first = position(&map, 0);
            let in_order = |index| !map.is_down_weighted(index) && position(&map, index) == first + index as isize;
            prop_assert!(first >= 0 && (0..pinned).all(in_order));
            let others = map.runs(map.pinned..query).filter(|run| !run.is_down_weighted);
            let nearest = others.map(|run| position(&map, run.tokens.start)).min();
            prop_assert!(nearest >= Some(first + pinned as isize));
        }

        #[test]
        fn a_batch_with_retrieved_blocks_ends_where_they_move(
            trained in 512..9000_usize,
            query in 9000..40_000_usize,
        ) {
            let fold = Fold::of(trained).unwrap();
            let (map, end) = (fold.position_map(query, 0, [5]), query + fold.room_while_retrieving(query));
            prop_assert!(fold.position_map(end - 1, 0, [5]) == map && fold.position_map(end, 0, [5]) != map);
        }

        #[test]
        fn runs_cover_the_text_and_each_token_is_seen_earlier_within_the_trained_context(
            trained in prop_oneof![512..9000_usize, Just(8192)],
            query in 0..40_000_usize,
            from in 0..9000_usize,
            pinned in prop_oneof![Just(0), 0..4096_usize],
            blocks in prop::collection::vec(prop_oneof![0..12_usize, 0..600_usize], 0..60),
        ) {
            let map = Fold::of(trained).unwrap().position_map(query, pinned, blocks.clone());
            let (mut next, shifts) = (from.min(query), Vec::from_iter(map.shifts()));
            for run in map.runs(next..query) {
                prop_assert!(run.tokens.start == next && shifts.contains(&run.shift));
                next = run.tokens.end;
                for index in run.tokens.step_by(61).chain([next - 1]).filter(|&index| index >= 4) {
                    prop_assert!(map.shift(index) == run.shift && map.is_down_weighted(index) == run.is_down_weighted);
                    prop_assert!((0..position(&map, query)).contains(&position(&map, index)));
                }
            }
            prop_assert!(next == query && map.runs(0..query).count() <= 14 + 2 * blocks.len());
        }
    }
}
