//! Storing a sequence's blocks and checkpoints.

use std::{io::Write, sync::Arc};

use super::{
    adopt::LEAST_GAIN,
    names::{Kind, Names},
};
use crate::{
    cache::log::BLOCK_TOKENS,
    disk::{
        DiskCache,
        entry::{Entry, Name},
    },
    engine::{
        pictures,
        plan::RECALLING_QUESTION,
        saved::{container::Writer, header::Header, write::State},
        sequence::Sequence,
    },
    error::Result,
    llama::{
        Token,
        context::{Extent, Snapshot},
    },
    notice::Notice,
    os,
};

/// The most tokens between two checkpoints of a model that needs them. They then take about as much
/// disk as the rows.
const STRETCH: usize = 4096;

/// The lasting cache, if `seq` may store in it.
fn disk(seq: &Sequence) -> Option<DiskCache> {
    seq.plan.disk.clone().filter(|_| !seq.lineage.is_imported)
}

/// [`DiskCache::put`] of an entry for all of the tokens in `seq` up to `end`, with a notice if it fails.
fn put(
    seq: &mut Sequence,
    name: Name,
    end: usize,
    bytes: u64,
    write: impl FnOnce(&Sequence, &mut Writer<'_>) -> Result<()>,
) -> Option<Arc<Entry>> {
    let disk = disk(seq)?;
    let contents = |out: &mut dyn Write| write(seq, &mut Writer::new(out, &disk.root));
    let outcome = disk.put(name, end.div_ceil(BLOCK_TOKENS), bytes, contents);
    disk.announcement().into_iter().for_each(|notice| seq.notices.push(notice));
    outcome.map_err(|error| seq.notices.push(Notice::NotStored { cause: error.to_string() })).ok()
}

/// Stores the blocks that have filled. The log then reads them from there.
pub fn store_blocks(seq: &mut Sequence) -> Result<()> {
    let whole = seq.tokens.len() / BLOCK_TOKENS;
    let Some(disk) = disk(seq).filter(|_| seq.cache.log.is_some() && seq.lineage.blocks < whole)
    else {
        return Ok(());
    };
    let names = Names::new(seq, &seq.tokens, seq.quantized);
    let name = |block: usize| {
        let end = (block + 1) * BLOCK_TOKENS;
        (block, names.of(Kind::Block, end, end <= seq.lineage.exact))
    };
    let mut due: Vec<(usize, Name)> = (seq.lineage.blocks..whole).map(name).collect();
    if seq.keeps_sketches() {
        // The first sketches are fitted to this turn's queries, and so wait for some.
        if seq.cache.layers[0].sketched() == 0 && seq.tokens.len() == seq.turn_start {
            return Ok(());
        }
        let outcome = sketch(seq, &disk, &due);
        seq.or_clear(outcome)?;
        due.retain(|&(block, _)| block >= seq.lineage.blocks);
    }
    for (block, name) in due {
        // One that is there already may be rounded otherwise than the rows that are held.
        if disk.open(name, block + 1).is_none() {
            let (end, bytes) = ((block + 1) * BLOCK_TOKENS, seq.cache.block_bytes() as u64);
            let write = |seq: &Sequence, out: &mut Writer<'_>| {
                seq.cache.write_block(block, |bytes| out.bytes(bytes))
            };
            let Some(entry) = put(seq, name, end, bytes, write) else { break };
            seq.cache.seal(block, entry);
        }
        seq.lineage.blocks = block + 1;
    }
    seq.cache.log.iter().for_each(|log| log.touch());
    Ok(())
}

/// Sketches all rows. The blocks of a text must share their sketches' rotation, so a sequence that has none
/// yet first takes on those that are stored already, of the blocks that are `due`.
fn sketch(seq: &mut Sequence, disk: &DiskCache, due: &[(usize, Name)]) -> Result<()> {
    if seq.lineage.blocks == 0 && seq.cache.layers[0].sketched() == 0 && !seq.cache.has_evicted() {
        for &(block, name) in due {
            let Some(entry) = disk.open(name, block + 1) else { break };
            seq.cache.replace_block(block, entry)?;
            seq.lineage.blocks += 1;
        }
        seq.cache.load_sketches(seq.horizon());
    }
    seq.cache.sketch(seq.sketch_fit())
}

/// Where checkpoints are due in a prompt that has `body` before its question, the next last.
pub fn stops(seq: &Sequence, body: &[Token]) -> Vec<usize> {
    let is_due = disk(seq).is_some() && seq.cache.log.is_some() && seq.is_forgetful();
    let (vocab, mut last, mut stops) = (seq.model.vocab(), seq.lineage.checkpoint, Vec::new());
    for at in (seq.tokens.len()..body.len()).filter(|_| is_due) {
        // A message begins with a control token, and a long question before the last block.
        let is_start = vocab.is_control(body[at]) || at + BLOCK_TOKENS == body.len();
        // The system prompt may end with none. Its last token can merge with what follows.
        let least = match () {
            () if at + 1 == seq.retrieved.pinned => LEAST_GAIN,
            () if is_start => BLOCK_TOKENS,
            () => STRETCH,
        };
        if at >= last + least && pictures::boundary(seq, body, at) == at {
            stops.push(at);
            last = at;
        }
    }
    stops.reverse();
    stops
}

/// Why a checkpoint is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    /// Another text may part from this one here. If its rows are exact, it serves any budget.
    Branch,
    /// The same prompt may come again, and is to get the same answer.
    Question,
    /// The conversation is to go on as if it had never been away.
    Idle,
}

fn store(seq: &mut Sequence, occasion: Occasion) -> Result<()> {
    let (end, is_idle) = (seq.tokens.len(), occasion == Occasion::Idle);
    store_blocks(seq)?;
    let first = if seq.cache.log.is_some() { end - end % BLOCK_TOKENS } else { 0 };
    if disk(seq).is_none() || end < LEAST_GAIN || seq.lineage.blocks * BLOCK_TOKENS < first {
        return Ok(());
    }
    seq.cache.count_received()?;
    let is_exact = occasion == Occasion::Branch && seq.lineage.exact == end;
    let name = Names::new(seq, &seq.tokens, seq.quantized).of(Kind::Checkpoint, end, is_exact);
    let llama = match seq.plan.stock || seq.is_forgetful() {
        true => seq.runner.snapshot(if is_idle { Extent::WithPassed } else { Extent::Whole }),
        false => Snapshot { tokens: end, bytes: Vec::new() },
    };
    let header = Header { exact: Some(seq.lineage.exact), ..Header::of(seq) };
    let state = State { header, llama, first, has_checkpoints: is_idle };
    if put(seq, name, end + 1, state.bytes(seq), |seq, out| state.write(seq, out)).is_some() {
        seq.lineage.checkpoint = end;
    }
    Ok(())
}

/// Call at each of the [`stops`].
pub fn store_checkpoint(seq: &mut Sequence) -> Result<()> {
    store(seq, Occasion::Branch)
}

/// Call where the question of `prompt` begins.
pub fn store_question(seq: &mut Sequence, prompt: &[Token]) -> Result<()> {
    if disk(seq).is_some() && seq.cache.log.is_some() && prompt.len() > BLOCK_TOKENS {
        store(seq, Occasion::Question)?;
        let name = Names::new(seq, prompt, false).of(Kind::Question, prompt.len(), false);
        put(seq, name, prompt.len(), 4, |seq, out| out.words([seq.tokens.len() as u32]));
    }
    Ok(())
}

/// Stores all that a conversation needs to go on.
pub fn park(seq: &mut Sequence) -> Result<()> {
    seq.roll_back()?;
    store(seq, Occasion::Idle)
}

/// Those of a picture's tile of these `rows`, which end at `end` in the prompt: from the disk, or else from
/// `encode`. They are stored if the same prompt would have those rows read again.
pub fn embeddings(
    seq: &mut Sequence,
    rows: &[Token],
    end: usize,
    encode: impl FnOnce() -> Result<Vec<f32>>,
) -> Result<Vec<f32>> {
    let name = Names::new(seq, rows, false).of(Kind::Tile, rows.len(), true);
    if let Some(entry) =
        seq.plan.disk.as_ref().and_then(|disk| disk.open(name, end.div_ceil(BLOCK_TOKENS)))
    {
        let mut stored = vec![0.0; rows.len() * seq.model.weights.input_width()];
        let bytes = bytemuck::cast_slice_mut(&mut stored);
        if entry.len == bytes.len() as u64 && os::read_at(&entry.file, bytes, 0).is_ok() {
            return Ok(stored);
        }
    }
    let embeddings = encode()?;
    if end + RECALLING_QUESTION + BLOCK_TOKENS > seq.planned.prompt {
        let bytes = bytemuck::cast_slice(&embeddings);
        put(seq, name, end, bytes.len() as u64, |_, out| out.bytes(bytes));
    }
    Ok(embeddings)
}
