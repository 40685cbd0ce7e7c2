//! Attention to the earlier rows in the log, for a chunk of a prompt on the kernel.
//!
//! The rows pass through a block at a time, and none of them stays. With all of them, a prompt gets the
//! keys and values that the full cache would give it, in the memory of the budget.

use std::{iter, ops::Range};

use super::{Recall, head::Head};
use crate::{
    cache::{
        kernel::{
            ops::Builder,
            pieces::{Piece, Size},
            shares,
            wide::{Earlier, Run},
        },
        locks::{read, write},
        log::{BLOCK_TOKENS, LayerLog},
    },
    error::Result,
    llama::tensor::Tensor,
    policy::sparse::{self, Drawn},
};

/// The most queries that share a pass over the log.
const PIECE: Size = Size::AtMost(528);

/// [`Builder::attend`], as if nothing had been evicted. With a `rule`, a sample stands for the far rows.
pub fn attend<'g>(
    builder: Builder<'_, 'g>,
    recall: &Recall,
    sources: [Tensor<'g>; 4],
    rule: Option<sparse::Rule>,
) -> Tensor<'g> {
    let (recall, size) = (recall.clone(), rule.map_or(PIECE, |_| Size::About(sparse::TILE)));
    builder.in_pieces(sources, size, move |piece| {
        let head = &recall.heads[piece.head];
        let outcome = stream(piece, &read(head), &recall.log, rule);
        if let Err(error) = outcome {
            write(head).failure = Some(error);
        }
    })
}

fn stream(
    piece: &Piece<'_>,
    head: &Head,
    log: &LayerLog,
    rule: Option<sparse::Rule>,
) -> Result<()> {
    let own = piece.rows().slice(head.split.first_row..piece.rows().len());
    let first = head.split.spilled + own.len() - piece.tokens_left();
    let far =
        rule.map_or(0..0, |_| sparse::far(first, head.split.spilled.min(head.sketches.len())));
    let (mut runs, mut sample) = (runs(head, far.clone()).into_iter(), None);
    if piece.is_first {
        runs.as_slice().iter().for_each(|(tokens, _)| log.will_need(piece.head, tokens.clone()));
    }
    let mut fill = |run: &mut Run, totals: &[f32]| -> Result<bool> {
        if let Some((tokens, shift)) = runs.next() {
            run.records.resize(tokens.len() * log.record_bytes, 0);
            run.turn = -shift;
            return log.read(piece.head, tokens.start, &mut run.records).map(|()| true);
        }
        let Some(rule) = rule.filter(|_| !far.is_empty()) else { return Ok(false) };
        let sample = sample.get_or_insert_with(|| {
            let scans = sparse::scanning(far.len(), piece.kernel.shape.group());
            let queries = piece.queries().zip(totals.iter().copied()).zip(scans);
            let queries = queries.filter_map(|(query, scans)| scans.then_some(query));
            let shares = shares::estimate(
                piece.kernel,
                &head.sketches,
                head.rotation(),
                far.clone(),
                queries,
            );
            rule.draw(far.start, &shares).into_iter()
        });
        let rows: Vec<Drawn> = sample.take(BLOCK_TOKENS).collect();
        run.records.clear();
        run.boosts.clear();
        log.gather(
            piece.head,
            &rows,
            |row| row.token,
            |row, record| {
                run.records.extend_from_slice(record);
                run.boosts.push(row.factor.log2());
            },
        )?;
        Ok(!rows.is_empty())
    };
    let mut outcome = Ok(true);
    let mut next = |run: &mut Run, totals: &[f32]| {
        outcome = fill(run, totals);
        matches!(outcome, Ok(true))
    };
    let turn = |query: &mut [f32], shift| head.folding.iter().for_each(|f| f.turn(query, shift));
    piece.attend(Some(Earlier { next: &mut next, turn: &turn }), own);
    outcome.map(drop)
}

/// The spilled tokens that are in view, in runs of at most a block, each with its shift. A text with `far`
/// ones, which are left out, is not folded.
fn runs(head: &Head, far: Range<usize>) -> Vec<(Range<usize>, isize)> {
    let spilled = 0..head.split.spilled;
    let seen = match &head.folding {
        Some(folding) if far.is_empty() => {
            let clear = folding.map.runs(spilled).filter(|run| !run.is_down_weighted);
            clear.map(|run| (run.tokens, run.shift)).collect()
        }
        _ => vec![(0..far.start, 0), (far.end..spilled.end, 0)],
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
