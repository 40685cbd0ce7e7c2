//! The pictures of the prompt that is being read. A tile is encoded only if its rows have to be read.

use std::ops::Range;

use super::{lasting, sequence::Sequence};
use crate::{
    error::{Error, Result},
    llama::{
        Token,
        context::Input,
        projector::{self, Tiles},
    },
    picture::Picture,
};

#[derive(Default)]
pub struct Pictures {
    /// Each with the index of its first token.
    all: Vec<(usize, Picture)>,
    /// The one that is being read, after that index, and its tile that is.
    open: Option<(usize, Tiles)>,
    tile: Option<Tile>,
}

/// What the model reads for some `rows` of the prompt.
struct Tile {
    rows: Range<usize>,
    embeddings: Vec<f32>,
    /// Empty without M-RoPE.
    positions: Vec<[i32; 4]>,
    is_causal: bool,
}

impl Pictures {
    pub fn new(all: &[(usize, Picture)]) -> Self {
        Self { all: all.to_vec(), ..Self::default() }
    }

    /// What the model is given for the `tokens` at `position`, which have just been [prepared](prepare).
    pub fn input(&self, position: usize, tokens: &[Token]) -> Input<'_> {
        let Some(tile) = self.tile.as_ref().filter(|_| projector::is_row(tokens[0])) else {
            return Input::Tokens;
        };
        let (first, width) = (position - tile.rows.start, tile.embeddings.len() / tile.rows.len());
        Input::Picture {
            embeddings: &tile.embeddings[first * width..][..tokens.len() * width],
            positions: tile.positions.get(first..first + tokens.len()).unwrap_or_default(),
            is_causal: tile.is_causal,
        }
    }
}

/// Whether `seq` reads a picture's tiles only as wholes.
fn reads_whole(seq: &Sequence) -> bool {
    seq.model
        .projector(seq.plan.batch_threads, seq.plan.chunk)
        .is_ok_and(|projector| !projector.is_causal())
}

/// The last place up to `at` where the reading of `prompt` can be interrupted.
pub fn boundary(seq: &Sequence, prompt: &[Token], at: usize) -> usize {
    if !prompt.get(at).is_some_and(|&token| projector::is_row(token)) || !reads_whole(seq) {
        return at;
    }
    at - prompt[..at].iter().rev().take_while(|&&token| projector::is_row(token)).count()
}

/// The end of the next chunk of `prompt`, which is `wanted` unless a picture is in the way.
pub fn chunk_end(seq: &Sequence, prompt: &[Token], wanted: usize) -> usize {
    match boundary(seq, prompt, wanted) {
        end if end > seq.tokens.len() => end,
        _ => {
            wanted + prompt[wanted..].iter().take_while(|&&token| projector::is_row(token)).count()
        }
    }
}

/// Fails if a text of `end` tokens that begins with `start` would be folded, and its pictures cannot be.
pub fn check_foldable(seq: &Sequence, start: &[Token], end: usize) -> Result<()> {
    let has_any = || start.iter().any(|&token| projector::is_row(token));
    if seq.plan.reach.fold_of(end).is_none()
        || !has_any()
        || !(seq.model.weights.is_mrope() || reads_whole(seq))
    {
        return Ok(());
    }
    let trained = seq.model.context_length();
    Err(Error::Unsupported(format!(
        "this model's pictures cannot be moved, so a text with one has to fit its {trained} tokens; shorten it"
    )))
}

/// How many of the tokens that come `next` in `seq` can share a batch: those up to a picture, or the rest
/// of one tile. That tile is then ready.
pub fn prepare(seq: &mut Sequence, next: &[Token]) -> Result<usize> {
    if let words @ 1.. = next.iter().take_while(|&&token| !projector::is_row(token)).count() {
        return Ok(words);
    }
    let (model, end) = (seq.model.clone(), seq.tokens.len());
    let unknown = || Error::Invalid(format!("{} is not a token of this model", next[0]));
    let (start, picture) =
        seq.pictures.all.iter().rfind(|(start, _)| *start <= end).cloned().ok_or_else(unknown)?;
    let (projector, index) =
        (model.projector(seq.plan.batch_threads, seq.plan.chunk)?, end - start);
    let open = seq.pictures.open.take().filter(|(open, _)| *open == start);
    let tiles = open.map_or_else(|| projector.cut(&picture), |(_, tiles)| Ok(tiles))?;
    if tiles.tokens.get(index) != Some(&next[0]) {
        return Err(unknown());
    }
    let own = tiles.rows(index);
    let rows = start + own.start..start + own.end;
    if !projector.is_causal() && (rows.start < end || rows.len() > next.len().min(seq.plan.chunk)) {
        let (rows, way_out) = (rows.len(), "raise -ub to that, or lower --image-max-tokens");
        return Err(Error::Invalid(format!(
            "this model reads a picture's {rows} rows at once; {way_out}"
        )));
    }
    if seq.pictures.tile.as_ref().is_none_or(|tile| tile.rows != rows) {
        let encode = || projector.encode(&tiles, index);
        let embeddings = lasting::embeddings(seq, &tiles.tokens[own], rows.end, encode)?;
        let position = start - projector::lag(&seq.tokens[..start]);
        let positions =
            if model.weights.is_mrope() { tiles.positions(index, position) } else { Vec::new() };
        seq.pictures.tile = Some(Tile {
            rows: rows.clone(),
            embeddings,
            positions,
            is_causal: projector.is_causal(),
        });
    }
    seq.pictures.open = Some((start, tiles));
    Ok(next.len().min(rows.end - end))
}
