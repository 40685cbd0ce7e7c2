//! Attention to every earlier row, for a chunk of a prompt on the kernel.
//!
//! The rows pass through from the log, a block at a time, and none of them stays. So a
//! prompt gets the keys and values that the full cache would give it, in the memory of the budget.

use std::{iter, ops::Range};

use super::{Recall, head::Head};
use crate::{
    cache::{
        kernel::{ops::Builder, pieces::Piece, wide::Earlier},
        locks::{read, write},
        log::{BLOCK_TOKENS, LayerLog},
    },
    error::Result,
    llama::tensor::Tensor,
};

/// The most queries that share a pass over the log.
const PIECE: usize = 528;

/// [`Builder::attend`], as if nothing had been evicted.
pub fn attend<'g>(
    builder: Builder<'_, 'g>,
    recall: &Recall,
    sources: [Tensor<'g>; 4],
) -> Tensor<'g> {
    let recall = recall.clone();
    builder.in_pieces(sources, PIECE, move |piece| {
        let head = &recall.heads[piece.head];
        let outcome = stream(piece, &read(head), &recall.log);
        if let Err(error) = outcome {
            write(head).failure = Some(error);
        }
    })
}

fn stream(piece: &Piece<'_>, head: &Head, log: &LayerLog) -> Result<()> {
    let (mut runs, mut outcome) = (runs(head).into_iter(), Ok(()));
    if piece.is_first {
        runs.as_slice().iter().for_each(|(tokens, _)| log.will_need(piece.head, tokens.clone()));
    }
    let mut next = |records: &mut Vec<u8>| {
        let (tokens, shift) = runs.next()?;
        records.resize(tokens.len() * piece.kernel.format.record_bytes(), 0);
        outcome = log.read(piece.head, tokens.start, records);
        outcome.is_ok().then_some(-shift)
    };
    let turn = |query: &mut [f32], shift| head.folding.iter().for_each(|f| f.turn(query, shift));
    let rows = piece.rows();
    let earlier = Earlier { next: &mut next, turn: &turn };
    piece.attend(Some(earlier), rows.slice(head.split.first_row..rows.len()));
    outcome
}

/// The spilled tokens that are in view, in runs of at most a block, each with its shift.
fn runs(head: &Head) -> Vec<(Range<usize>, isize)> {
    let spilled = 0..head.split.spilled;
    let seen = match &head.folding {
        Some(folding) => {
            let clear = folding.map.runs(spilled).filter(|run| !run.is_down_weighted);
            clear.map(|run| (run.tokens, run.shift)).collect()
        }
        None => vec![(spilled, 0)],
    };
    let in_extents = |(mut rest, shift): (Range<usize>, isize)| {
        iter::from_fn(move || {
            let tokens = rest.start..rest.end.min((rest.start + 1).next_multiple_of(BLOCK_TOKENS));
            rest.start = tokens.end;
            (!tokens.is_empty()).then_some((tokens, shift))
        })
    };
    seen.into_iter().flat_map(in_extents).collect()
}
