//! Which token each row of a layer holds.
//!
//! Every KV head has the same number of rows, but its own tokens. They are in no order, so that
//! an eviction moves few rows, except for the *tail*: the last rows are the latest tokens, in
//! order and in all heads. Attention is therefore causal by row number alone.

use crate::policy::{Position, select::Protected};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowIndex {
    heads: Vec<Vec<Position>>,
    end: usize,
    tail: usize,
}

impl RowIndex {
    pub fn new(kv_heads: usize) -> Self {
        Self { heads: vec![Vec::new(); kv_heads], end: 0, tail: 0 }
    }

    /// The index with these rows for a text of `end` tokens, if they can be a layer's.
    pub fn from_rows(heads: Vec<Vec<Position>>, end: usize) -> Option<Self> {
        let len = heads.first()?.len();
        let valid = |head: &Vec<Position>| {
            let mut sorted = head.clone();
            sorted.sort_unstable();
            sorted.dedup();
            head.len() == len
                && sorted.len() == len
                && sorted.last().is_none_or(|p| p.index() < end)
        };
        heads.iter().all(valid).then(|| Self { tail: common_tail(&heads, end), heads, end })
    }

    /// The rows in each head.
    pub fn len(&self) -> usize {
        self.heads[0].len()
    }

    /// The tokens in the text, held or not.
    pub fn end(&self) -> usize {
        self.end
    }

    pub fn tail(&self) -> usize {
        self.tail
    }

    /// `[kv head][row]`.
    pub fn heads(&self) -> &[Vec<Position>] {
        &self.heads
    }

    /// `[kv head]`, in the order of the text.
    pub fn sorted(&self) -> Vec<Vec<Position>> {
        let mut heads = self.heads.clone();
        heads.iter_mut().for_each(|head| head.sort_unstable());
        heads
    }

    /// Makes room for `rows` rows in all, so that appending them allocates nothing.
    pub fn reserve(&mut self, rows: usize) {
        self.heads.iter_mut().for_each(|head| head.reserve_exact(rows.saturating_sub(head.len())));
    }

    /// Frees the room beyond `rows` rows.
    pub fn shrink_to(&mut self, rows: usize) {
        self.heads.iter_mut().for_each(|head| head.shrink_to(rows));
    }

    pub fn append(&mut self, tokens: usize) {
        for head in &mut self.heads {
            head.extend((self.end..self.end + tokens).map(Position::at));
        }
        self.end += tokens;
        self.tail += tokens;
    }

    /// Whether every head has all of the `protected` tokens.
    pub fn holds(&self, protected: Protected) -> bool {
        let held = |head: &Vec<Position>| {
            head.iter().filter(|&&at| protected.covers(at, self.end)).count()
        };
        self.heads.iter().all(|head| held(head) == self.end.min(protected.first + protected.last))
    }

    /// Notes that a fetched token has taken a row of `head`.
    pub fn replace(&mut self, head: usize, row: usize, position: Position) {
        let later = self.len() - 1 - row;
        self.heads[head][row] = position;
        if position.index() + later + 1 != self.end {
            self.tail = self.tail.min(later);
        }
    }

    /// Cuts the text back to `end` tokens, if all that goes is in the tail.
    pub fn truncate(&mut self, end: usize) -> bool {
        let gone = self.end - end;
        if gone > self.tail {
            return false;
        }
        self.heads.iter_mut().for_each(|head| head.truncate(head.len() - gone));
        (self.end, self.tail) = (end, self.tail - gone);
        true
    }

    /// Lets `change` have each head, and takes them as those of a text of `end` tokens.
    pub fn rewrite(&mut self, end: usize, change: impl Fn(usize, &mut Vec<Position>)) {
        self.heads.iter_mut().enumerate().for_each(|(head, positions)| change(head, positions));
        (self.end, self.tail) = (end, common_tail(&self.heads, end));
    }
}

/// The rows of `head`, in the order of the text. No token is there twice, so its place is the number
/// of those before it, which is quicker to count than to sort.
pub fn in_order(head: &[Position]) -> Vec<usize> {
    let mut words = vec![(0_u64, 0); head.iter().max().map_or(0, |last| last.index() / 64 + 1)];
    head.iter().for_each(|at| words[at.index() / 64].0 |= 1 << (at.index() % 64));
    let mut count = 0;
    for (bits, before) in &mut words {
        (*before, count) = (count, count + bits.count_ones());
    }
    let mut rows = vec![0; head.len()];
    for (row, at) in head.iter().enumerate() {
        let (bits, before) = words[at.index() / 64];
        rows[(before + (bits & ((1 << (at.index() % 64)) - 1)).count_ones()) as usize] = row;
    }
    rows
}

/// How many of the latest tokens all heads end with.
fn common_tail(heads: &[Vec<Position>], end: usize) -> usize {
    let tail = |head: &Vec<Position>| {
        head.iter().rev().zip((0..end).rev()).take_while(|(held, at)| held.index() == *at).count()
    };
    heads.iter().map(tail).min().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn positions(indices: impl IntoIterator<Item = usize>) -> Vec<Position> {
        indices.into_iter().map(Position::at).collect()
    }

    #[test]
    fn rows_come_in_the_order_of_their_tokens() {
        assert_eq!(in_order(&positions([700, 63, 0, 64, 127, 5])), [2, 5, 1, 3, 4, 0]);
        assert!(in_order(&[]).is_empty());
    }

    #[test]
    fn rows_that_no_layer_could_hold_are_refused() {
        assert!(RowIndex::from_rows(vec![positions([1, 0]), positions([0, 2])], 3).is_some());
        assert!(RowIndex::from_rows(vec![positions([1, 1])], 3).is_none());
        assert!(RowIndex::from_rows(vec![positions([3])], 3).is_none());
        assert!(RowIndex::from_rows(vec![positions([1]), positions([])], 3).is_none());
    }
}
