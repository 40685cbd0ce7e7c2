//! All that recall knows of a layer and cannot work out again, as `docs/formats.md` describes it.

use crate::{
    cache::{held::Held, index::RowIndex, layer::Layer},
    policy::{Position, recall::PROTECTED},
};

pub fn encode(layer: &Layer, bookmark: Option<&Held>) -> Vec<u8> {
    let (scores, balances) = (layer.scores(), layer.balances().concat());
    let (end, rows) = bookmark.map_or((0, 0), |held| (held.index.end(), held.index.len()));
    let counts = [balances.len(), end, rows].map(|number| number as u32);
    let floats =
        scores.iter().chain([&balances]).chain(bookmark.iter().flat_map(|held| &held.scores));
    let positions = bookmark.iter().flat_map(|held| held.index.heads()).flatten().map(|at| at.0);
    let words = counts.into_iter().chain(floats.flatten().map(|value| value.to_bits()));
    let own = layer.stands_for();
    let stands_for = own.iter().chain(bookmark.iter().flat_map(|held| &held.stands_for)).flatten();
    words
        .chain(positions)
        .chain(stands_for.map(|value| value.to_bits()))
        .flat_map(u32::to_le_bytes)
        .collect()
}

/// Gives `layer` the state of one with the same rows, and returns its bookmark. `None` if it cannot be one.
pub fn decode(layer: &mut Layer, bytes: &[u8]) -> Option<Held> {
    let words: Vec<u32> =
        bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
    let (heads, dims) = (layer.index().heads().len(), layer.format().0[0].dims);
    let (&counts, mut rest) = words.split_first_chunk::<3>()?;
    let [balances, end, rows] = counts.map(|count| count as usize);
    let mut lists =
        |len: usize| -> Option<Vec<&[u32]>> { (0..heads).map(|_| rest.split_off(..len)).collect() };
    let floats = |lists: Vec<&[u32]>| -> Option<Vec<Vec<f32>>> {
        let float = |&word: &u32| Some(f32::from_bits(word)).filter(|f| (0.0..1e9).contains(f));
        lists.iter().map(|list| list.iter().map(float).collect()).collect()
    };
    let own_scores = floats(lists(layer.len())?)?;
    let balances = floats(lists(if balances == 0 { 0 } else { dims })?)?;
    let scores = floats(lists(rows)?)?;
    let positions = |list: &[u32]| list.iter().map(|&at| Position(at)).collect();
    let index = RowIndex::from_rows(lists(rows)?.into_iter().map(positions).collect(), end)?;
    // Version 2 ends here, and has no sample.
    let mut sample = |len| lists(len).map_or(Some(vec![vec![0.0; len]; heads]), floats);
    let (own_stands_for, stands_for) = (sample(layer.len())?, sample(rows)?);
    let sound = end <= layer.index().end() && index.holds(PROTECTED);
    (sound && balances.iter().flatten().all(|factor| factor.is_normal())).then_some(())?;

    layer.set_scores(&own_scores, &own_stands_for);
    layer.set_balances(balances);
    Some(Held { index, scores, stands_for, copy: None })
}
