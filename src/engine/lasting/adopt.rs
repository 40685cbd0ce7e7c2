//! Finding the longest start of a text that is stored, and going on from it.

use std::{
    collections::HashSet,
    io::{self, BufReader, Seek},
    ops::RangeInclusive,
    sync::Arc,
};

use super::names::{Found, Kind, Names};
use crate::{
    cache::log::BLOCK_TOKENS,
    disk::{
        DiskCache,
        entry::{Entry, Name},
    },
    engine::{
        plan::{Plan, QUESTION},
        saved::{container::Reader, header::Header, load::Saved},
        sequence::Sequence,
    },
    error::{Error, Result},
    llama::{Token, model::Model},
    os,
};

/// Fewer tokens than this are read as quickly as they are loaded.
pub const LEAST_GAIN: usize = 32;

/// Replaces `seq` with the conversation of these `tokens`, if that was [parked](super::park).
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
