//! Where a layer's rows go when it takes on other tokens.
//!
//! Rows stay where they are if they can. Those that would be past the end fill the gaps, then come
//! those from the log, and last the [tail](super::index). Every few tokens of an answer
//! evict, so all but one quick pass takes time for the rows that change, and not for all.

use std::collections::BTreeMap;

use super::index::{RowIndex, in_order};
use crate::policy::Position;

/// The longest tail that is kept in order: the longest window of any method.
const ORDERED: usize = 64;

/// Where a row comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Row(usize),
    Log(Position),
}

/// What is to change in the tokens of one head.
#[derive(Default)]
pub struct Change {
    /// The rows whose tokens go, in order.
    pub gone: Vec<usize>,
    /// The tokens that come from the log, in the order of the text.
    pub fetched: Vec<Position>,
}

impl Change {
    /// What turns `held` into `wanted`, which are in the order of the text.
    pub fn between(held: &[Position], wanted: &[Position]) -> Self {
        let (mut change, mut wanted) = (Self::default(), wanted.iter().copied().peekable());
        for row in in_order(held) {
            change.fetched.extend(std::iter::from_fn(|| wanted.next_if(|&at| at < held[row])));
            if wanted.next_if_eq(&held[row]).is_none() {
                change.gone.push(row);
            }
        }
        change.fetched.extend(wanted);
        change.gone.sort_unstable();
        change
    }

    /// Where the latest tokens of a text of `end` will be found, the last first, up to one that is missing.
    fn latest(&self, held: &[Position], end: usize) -> Vec<Origin> {
        let mut latest = [None; ORDERED];
        let mut note = |at: Position, origin| {
            if let Some(slot) = latest.get_mut(end.wrapping_sub(at.index() + 1)) {
                *slot = origin;
            }
        };
        held.iter().enumerate().for_each(|(row, &at)| note(at, Some(Origin::Row(row))));
        self.gone.iter().for_each(|&row| note(held[row], None));
        self.fetched.iter().for_each(|&at| note(at, Some(Origin::Log(at))));
        latest.into_iter().map_while(|origin| origin).collect()
    }

    /// The rows that get another token, if there are to be `len` that end with `tail`, the last first.
    fn moves(&self, held: &[Position], len: usize, tail: &[Origin]) -> Vec<(usize, Origin)> {
        let in_tail =
            |origin: &Origin| if let Origin::Row(row) = *origin { Some(row) } else { None };
        let mut vacated: Vec<usize> = tail.iter().rev().filter_map(in_tail).collect();
        let fetched = &self.fetched[..self.fetched.len() + vacated.len() - tail.len()];
        vacated.extend(&self.gone);
        vacated.sort();

        let staying = len - tail.len() - fetched.len();
        let (gaps, beyond) = vacated.split_at(vacated.partition_point(|&row| row < staying));
        let mut beyond = beyond.iter().peekable();
        let mut homeless: Vec<usize> =
            (staying..held.len()).filter(|row| beyond.next_if_eq(&row).is_none()).collect();
        homeless.sort_unstable_by_key(|&row| held[row]);

        let filling = gaps.iter().copied().zip(homeless.into_iter().rev().map(Origin::Row));
        let rest = fetched.iter().copied().map(Origin::Log).chain(tail.iter().rev().copied());
        filling.chain((staying..).zip(rest)).filter(is_a_move).collect()
    }
}

fn is_a_move(&(row, origin): &(usize, Origin)) -> bool {
    origin != Origin::Row(row)
}

/// A layer's next rows.
pub struct Arrangement {
    /// The rows in each head, and the tokens in the text.
    pub len: usize,
    pub end: usize,
    /// For each head, the rows that get another token, in order.
    pub moves: Vec<Vec<(usize, Origin)>>,
}

impl Arrangement {
    /// Makes `changes`, which leave all heads of `index` equally long, and no token from `end` on.
    pub fn after(index: &RowIndex, changes: &[Change], end: usize) -> Self {
        let len = index.len() + changes[0].fetched.len() - changes[0].gone.len();
        let heads = || index.heads().iter().zip(changes);
        let latest: Vec<_> = heads().map(|(held, change)| change.latest(held, end)).collect();
        let tail = latest.iter().map(Vec::len).min().unwrap_or(0);
        let moves = heads().zip(&latest);
        let moves = moves.map(|((held, change), latest)| change.moves(held, len, &latest[..tail]));
        Self { len, end, moves: moves.collect() }
    }

    /// Turns `index` into `other`, row for row.
    pub fn exactly(index: &RowIndex, other: &RowIndex) -> Self {
        let moves = |(held, wanted): (&Vec<Position>, &Vec<Position>)| {
            let rows: BTreeMap<&Position, usize> = held.iter().zip(0..).collect();
            let origin = |at| rows.get(at).map_or(Origin::Log(*at), |&row| Origin::Row(row));
            wanted.iter().map(origin).enumerate().filter(is_a_move).collect()
        };
        let moves = index.heads().iter().zip(other.heads()).map(moves).collect();
        Self { len: other.len(), end: other.end(), moves }
    }

    /// Moves `values`, of which each row of `head` has one. A row from the log gets a `new` one.
    pub fn apply<T: Copy>(&self, head: usize, values: &mut Vec<T>, new: impl Fn(Position) -> T) {
        let value = |&(_, origin): &(usize, Origin)| match origin {
            Origin::Row(row) => values[row],
            Origin::Log(position) => new(position),
        };
        let lifted: Vec<T> = self.moves[head].iter().map(value).collect();
        values.reserve_exact(self.len.saturating_sub(values.len()));
        values.resize(self.len, new(Position(0)));
        self.moves[head].iter().zip(lifted).for_each(|(&(row, _), value)| values[row] = value);
    }

    pub fn apply_to(&self, index: &mut RowIndex) {
        index.rewrite(self.end, |head, positions| self.apply(head, positions, |position| position));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn positions(indices: impl IntoIterator<Item = usize>) -> Vec<Position> {
        indices.into_iter().map(Position::at).collect()
    }

    #[test]
    fn only_the_rows_that_must_move_do() {
        let mut index = RowIndex::new(1);
        index.append(10);
        let mut keep = |wanted: [usize; 6]| {
            let change = Change::between(&index.heads()[0], &positions(wanted));
            let arrangement = Arrangement::after(&index, &[change], 10);
            arrangement.apply_to(&mut index);
            (index.clone(), arrangement.moves)
        };
        let (first, _) = keep([0, 2, 3, 6, 8, 9]);
        assert_eq!(first.heads(), [positions([0, 6, 2, 3, 8, 9])]);
        assert_eq!(first.tail(), 2);

        let (second, moves) = keep([0, 2, 4, 5, 6, 9]);
        assert_eq!(second.heads(), [positions([0, 6, 2, 4, 5, 9])]);
        assert_eq!(moves, [[(3, Origin::Log(Position(4))), (4, Origin::Log(Position(5)))]]);

        Arrangement::exactly(&second, &first).apply_to(&mut index);
        assert_eq!(index, first);
    }
}
