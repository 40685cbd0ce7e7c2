//! The lasting cache: storing a sequence's blocks and checkpoints, and starting from another's.
//!
//! Nothing here is needed for a right answer. What cannot be stored, or fails to open, is read again.

use std::{
    collections::HashSet,
    io::{self, BufReader, Seek, Write},
    ops::RangeInclusive,
    sync::Arc,
};

use super::{
    names::{Found, Kind, Names},
    plan::{Plan, QUESTION},
    saved::{
        container::{Reader, Writer},
        header::Header,
        load::Saved,
        write::State,
    },
    sequence::Sequence,
};
use crate::{
    cache::log::BLOCK_TOKENS,
    disk::{DiskCache, Entry, Name},
    error::{Error, Result},
    llama::{
        Token,
        context::{Extent, Snapshot},
        model::Model,
    },
    notice::Notice,
    os,
};

/// Fewer tokens than this are read as quickly as they are loaded.
pub const LEAST_GAIN: usize = 32;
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
        // A message begins with a mark, and a long question before the last block.
        let is_start = (vocab.contains(body[at]) && vocab.is_mark(body[at]))
            || at + BLOCK_TOKENS == body.len();
        // The system prompt may end with none. Its last token can merge with what follows.
        let least = match () {
            () if at + 1 == seq.retrieved.pinned => LEAST_GAIN,
            () if is_start => BLOCK_TOKENS,
            () => STRETCH,
        };
        if at >= last + least {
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
        true => {
            seq.runner.context().snapshot(if is_idle { Extent::WithPassed } else { Extent::Whole })
        }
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

/// Replaces `seq` with the conversation of these `tokens`, if that was [parked](park).
pub fn resume(seq: &mut Sequence, tokens: &[Token]) -> Result<()> {
    seq.set_budgets(tokens.len(), tokens.len());
    let names = [false, seq.plan.quantizes()].map(|quantized| Names::new(seq, tokens, quantized));
    let all = tokens.len()..=tokens.len();
    take_longest(seq, tokens, names.map(|names| (names, all.clone())).into()).map(drop)
}

/// Replaces `seq` with the longest start of `prompt` that is stored, if that gains on the tokens that
/// are `at_hand`. Returns whether it has.
pub fn adopt(seq: &mut Sequence, prompt: &[Token], at_hand: usize) -> Result<bool> {
    let (end, least) = (prompt.len(), at_hand + LEAST_GAIN);
    let Some(disk) = seq.plan.disk.as_ref().filter(|_| least < end) else { return Ok(false) };
    let plain = Names::new(seq, prompt, false);
    let (asked, mut word) =
        (disk.open(plain.of(Kind::Question, end, false), end / BLOCK_TOKENS + 1), [0; 4]);
    let question = asked.and_then(|entry| os::read_at(&entry.file, &mut word, 0).ok());
    let most = question.map_or(end, |()| u32::from_le_bytes(word) as usize).min(end - 1);
    // Rows that were not quantized serve a prompt that will be, as far as they fit the budget.
    let fitting = if seq.plan.quantizes() { seq.plan.plain_rows(end, end) } else { end };
    let mut searches = vec![(plain, least..=most.min(fitting))];
    searches.extend((end > fitting).then(|| (Names::new(seq, prompt, true), least..=most)));
    take_longest(seq, prompt, searches)
}

/// Opens and checks the stored blocks that `prompt` begins with, on any thread. That is most of the work of
/// [`adopt`], which finds them open for as long as they are kept.
pub fn open_blocks(model: &Model, plan: &Plan, salt: &str, prompt: &[Token]) -> Vec<Arc<Entry>> {
    let Some(disk) = plan.disk.as_ref().filter(|_| plan.keeps_log()) else { return Vec::new() };
    let quantized = plan.quantizes() && prompt.len() > plan.plain_rows(prompt.len(), prompt.len());
    let (names, stored) = (Names::by_plan(model, plan, salt, prompt, quantized), disk.names());
    let open = |count: usize| {
        disk.open(names.find(&stored, Kind::Block, count * BLOCK_TOKENS)?.name, count)
    };
    (1..=prompt.len() / BLOCK_TOKENS).map_while(open).collect()
}

/// The entries that make up the first `end` tokens of a text.
struct Prefix {
    end: usize,
    quantized: bool,
    blocks: Vec<Found>,
    checkpoint: Option<Found>,
}

impl Prefix {
    /// The longest among the `stored` that has one of these `lengths`, in a text of `tokens`.
    fn longest(
        seq: &Sequence,
        stored: &HashSet<Name>,
        (names, lengths): &Search<'_>,
        tokens: usize,
    ) -> Option<Self> {
        let (least, most, has_log) = (*lengths.start(), *lengths.end(), seq.plan.keeps_log());
        let ends = (BLOCK_TOKENS..=most).step_by(BLOCK_TOKENS).filter(|_| has_log);
        let mut blocks: Vec<Found> =
            ends.map_while(|end| names.find(stored, Kind::Block, end)).collect();
        let most = if has_log { most.min((blocks.len() + 1) * BLOCK_TOKENS - 1) } else { most };
        // Blocks alone leave the choice of rows to the question, which needs some tokens for that.
        let alone = blocks.len().min(tokens.saturating_sub(QUESTION) / BLOCK_TOKENS) * BLOCK_TOKENS;
        let alone = if seq.is_forgetful() { 0 } else { alone };
        // An exact checkpoint is of no use without its blocks.
        let at = |end: usize| {
            let found = names.find(stored, Kind::Checkpoint, end)?;
            (has_log || !found.is_exact).then_some((end, Some(found)))
        };
        let (end, checkpoint) =
            (least.max(alone)..=most).rev().find_map(at).unwrap_or((alone, None));
        blocks.truncate(end / BLOCK_TOKENS);
        (end >= least).then_some(Self { end, quantized: names.quantized, blocks, checkpoint })
    }

    /// Its entries, with the checkpoint last, or else the name of one that is gone or damaged.
    fn open(&self, disk: &DiskCache) -> std::result::Result<Vec<Arc<Entry>>, Name> {
        let all = self.blocks.iter().chain(&self.checkpoint).zip(1..);
        all.map(|(found, depth)| disk.open(found.name, depth).ok_or(found.name)).collect()
    }

    fn restore(
        &self,
        seq: &mut Sequence,
        disk: &DiskCache,
        tokens: &[Token],
        mut entries: Vec<Arc<Entry>>,
    ) -> Result<()> {
        seq.set_quantized(self.quantized)?;
        let checkpoint = entries.pop_if(|_| self.checkpoint.is_some());
        let mut saved = match checkpoint.as_deref() {
            Some(Entry { file, len, .. }) => {
                let rewound = file.try_clone().and_then(|mut file| file.rewind().map(|()| file));
                let contents = BufReader::new(rewound.map_err(Error::io("read in", &disk.root))?);
                Saved::read(Reader::new(contents, *len, &disk.root), &seq.model)?
            }
            None => Saved {
                header: Header { recall: false, exact: Some(self.end), ..Header::of(seq) },
                rest: Reader::new(io::empty(), 0, &disk.root),
            },
        };
        saved.header.tokens = tokens[..self.end].to_vec();
        saved.restore(seq, entries)?;
        let inexact = self.blocks.iter().position(|block| !block.is_exact);
        let by_blocks = inexact.map_or(self.end, |block| block * BLOCK_TOKENS);
        seq.lineage.exact = saved.header.exact.unwrap_or(0).min(by_blocks);
        seq.lineage.blocks = self.blocks.len();
        seq.lineage.checkpoint = self.checkpoint.map_or(0, |_| self.end);
        Ok(())
    }
}

/// The names of a text in one format, and the lengths that are of use.
type Search<'a> = (Names<'a>, RangeInclusive<usize>);

fn take_longest(seq: &mut Sequence, tokens: &[Token], searches: Vec<Search<'_>>) -> Result<bool> {
    let Some(disk) = seq.plan.disk.clone() else { return Ok(false) };
    let mut stored = disk.names();
    loop {
        let found = searches
            .iter()
            .filter_map(|search| Prefix::longest(seq, &stored, search, tokens.len()));
        let Some(prefix) = found.max_by_key(|prefix| prefix.end) else { return Ok(false) };
        match prefix.open(&disk) {
            Err(name) => _ = stored.remove(&name),
            Ok(entries) => {
                seq.clear()?;
                if prefix.restore(seq, &disk, tokens, entries).is_err() {
                    seq.clear()?;
                }
                return Ok(true);
            }
        }
    }
}
