//! What a layer held at one point of the text, and saving that with the rest of recall's state.
//!
//! Which rows are held depends on all that was asked before. Going back to a bookmark undoes that,
//! so that the same prompt gets the same answer again.

use super::{Recall, rotation::Rotation};
use crate::{
    cache::{arrangement::Arrangement, index::RowIndex, layer::Layer},
    error::Result,
    policy::{Position, recall::PROTECTED},
};

pub struct Bookmark {
    index: RowIndex,
    /// `[kv head][row]`.
    uses: Vec<Vec<f32>>,
}

impl Bookmark {
    /// The tokens before it.
    pub fn end(&self) -> usize {
        self.index.end()
    }
}

impl Layer {
    /// Marks the present, in place of any earlier point.
    pub fn set_bookmark(&mut self) {
        let bookmark = |_| Bookmark { index: self.index.clone(), uses: self.uses() };
        self.bookmark = self.recall.as_ref().map(bookmark);
    }

    pub fn bookmarked(&self) -> Option<usize> {
        self.bookmark.as_ref().map(Bookmark::end)
    }

    /// Holds what it did at the bookmark, in the same order. All rows must have been spilled.
    pub fn return_to_bookmark(&mut self) -> Result<()> {
        let Some(bookmark) = self.bookmark.take() else { return Ok(()) };
        self.rearrange(&Arrangement::exactly(&self.index, &bookmark.index))?;
        self.set_uses(&bookmark.uses);
        self.bookmark = Some(bookmark);
        Ok(())
    }

    fn set_uses(&mut self, uses: &[Vec<f32>]) {
        let heads = self.recall.iter().flat_map(Recall::heads);
        heads.zip(uses).for_each(|(mut head, uses)| head.uses.clone_from(uses));
    }

    /// All that recall knows and cannot work out again, as `docs/formats.md` describes it.
    pub fn recall_state(&self) -> Vec<u32> {
        let heads = || self.recall.iter().flat_map(Recall::heads);
        let balance = |head: &super::Head| head.rotation.as_ref().map(|r| r.balance().to_vec());
        let balances: Vec<f32> = heads().filter_map(|head| balance(&head)).flatten().collect();
        let mark = self.bookmark.as_ref();
        let (end, rows) = mark.map_or((0, 0), |mark| (mark.end(), mark.index.len()));
        let mut words = [balances.len(), end, rows].map(|number| number as u32).to_vec();
        let uses = self.uses();
        let floats = uses.iter().chain([&balances]).chain(mark.iter().flat_map(|mark| &mark.uses));
        words.extend(floats.flatten().map(|value| value.to_bits()));
        words.extend(mark.iter().flat_map(|mark| mark.index.heads()).flatten().map(|at| at.0));
        words
    }

    /// Takes on a [`Self::recall_state`] of a layer with the same rows. `None` if it cannot be one.
    pub fn set_recall_state(&mut self, words: &[u32]) -> Option<()> {
        let (heads, dims) = (self.kernel.shape.kv_heads, self.kernel.shape.dims[0]);
        let (&counts, mut rest) = words.split_first_chunk::<3>()?;
        let [balances, end, rows] = counts.map(|count| count as usize);
        let mut lists = |len: usize| -> Option<Vec<&[u32]>> {
            (0..heads).map(|_| rest.split_off(..len)).collect()
        };
        let floats = |lists: Vec<&[u32]>| -> Option<Vec<Vec<f32>>> {
            let float = |&word: &u32| Some(f32::from_bits(word)).filter(|f| (0.0..1e9).contains(f));
            lists.iter().map(|list| list.iter().map(float).collect()).collect()
        };
        let uses = floats(lists(self.len())?)?;
        let balances = floats(lists(if balances == 0 { 0 } else { dims })?)?;
        let marked_uses = floats(lists(rows)?)?;
        let positions = |list: &[u32]| list.iter().map(|&at| Position(at)).collect();
        let index = RowIndex::from_rows(lists(rows)?.into_iter().map(positions).collect(), end)?;
        let sound = end <= self.index.end() && index.holds(PROTECTED);
        (sound && balances.iter().flatten().all(|factor| factor.is_normal())).then_some(())?;

        self.set_uses(&uses);
        for (mut head, balance) in self.recall.iter().flat_map(Recall::heads).zip(balances) {
            head.rotation = (!balance.is_empty()).then(|| Rotation::new(balance));
        }
        self.bookmark = (end > 0).then_some(Bookmark { index, uses: marked_uses });
        Some(())
    }
}
