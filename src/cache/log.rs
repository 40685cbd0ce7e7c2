//! The log: the rows of all of a sequence's tokens, on disk, in blocks.
//!
//! Within a block, each head of each layer has its records in one run. A block is an [`Entry`] of the
//! lasting cache, which never changes, or else lies in the *spill file*, which has no name and is gone when
//! the process is. Both are read in small pieces and never mapped, so they do not count toward the
//! process's memory.

use std::{
    fs::File,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc, RwLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use super::{
    coldness::{Coldness, SLOW},
    locks::{read, write},
};
use crate::{
    disk::entry::Entry,
    error::{Error, Result},
    files, os,
};

/// The tokens in a block, which is also the most that is moved at once.
pub const BLOCK_TOKENS: usize = 256;
/// The least that a disk reads, in bytes.
pub const PAGE: usize = 4096;

/// What has been read from a log, in all layers.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// By recall.
    pub fetched_rows: usize,
    /// For any reason.
    pub reads: usize,
    pub read_bytes: usize,
}

enum Place {
    /// At this slot of the spill file.
    Spilled(usize),
    Stored(Arc<Entry>),
}

#[derive(Default)]
struct Blocks {
    places: Vec<Option<Place>>,
    spill: Option<File>,
    /// The bytes of rows in each.
    size: u64,
}

impl Blocks {
    /// The file that has `block`, and where.
    fn find(&self, block: usize) -> io::Result<(&File, u64)> {
        match (self.places.get(block), &self.spill) {
            (Some(Some(Place::Stored(entry))), _) => Ok((&entry.file, 0)),
            (Some(&Some(Place::Spilled(slot))), Some(file)) => Ok((file, slot as u64 * self.size)),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    fn slots(&self) -> impl Iterator<Item = usize> {
        let slot =
            |place: &Place| if let Place::Spilled(slot) = place { Some(*slot) } else { None };
        self.places.iter().flatten().filter_map(slot)
    }

    fn is_spilled(&self, block: usize) -> bool {
        matches!(self.places.get(block), Some(Some(Place::Spilled(_))))
    }

    fn set(&mut self, block: usize, place: Place) {
        self.places.resize_with(self.places.len().max(block + 1), || None);
        self.places[block] = Some(place);
    }

    /// Gives `block` a slot in the spill file, where it can be written. A stored one is copied there.
    fn unseal(&mut self, block: usize, folder: &Path) -> io::Result<()> {
        if self.is_spilled(block) {
            return Ok(());
        }
        let mut taken: Vec<usize> = self.slots().collect();
        taken.sort_unstable();
        let slot = taken.iter().zip(0..).take_while(|&(&slot, number)| slot == number).count();
        let spill = match &mut self.spill {
            Some(file) => file,
            none => none.insert(files::unnamed_in(folder).inspect(os::advise_random)?),
        };
        if let Some(Some(Place::Stored(entry))) = self.places.get(block) {
            let mut buffer = vec![0; 1 << 16];
            for at in (0..self.size).step_by(buffer.len()) {
                buffer.truncate((self.size - at) as usize);
                os::read_at(&entry.file, &mut buffer, at)?;
                os::write_at(spill, &buffer, slot as u64 * self.size + at)?;
            }
        }
        self.set(block, Place::Spilled(slot));
        Ok(())
    }

    /// Gives the disk back the end of the spill file. At worst it stays longer than it need be.
    fn trim(&self) {
        let length = self.slots().max().map_or(0, |last| last as u64 + 1) * self.size;
        let is_longer = |file: &&File| file.metadata().is_ok_and(|file| file.len() > length);
        let _ = self.spill.as_ref().filter(is_longer).map(|file| file.set_len(length));
    }
}

#[derive(Default)]
pub struct Log {
    blocks: RwLock<Blocks>,
    folder: PathBuf,
    fetched_rows: AtomicUsize,
    reads: AtomicUsize,
    read_bytes: AtomicUsize,
    coldness: Coldness,
}

fn failed(action: &str, folder: &Path, cause: io::Error) -> Error {
    Error::Spill { problem: format!("cannot {action} spill file in {}: {cause}", folder.display()) }
}

/// Fails unless `folder` can take `bytes` more of a spill file.
pub fn check_room(folder: &Path, bytes: usize) -> Result<()> {
    files::unnamed_in(folder).map_err(|cause| failed("make a", folder, cause))?;
    let Some(free) = fs4::available_space(folder).ok().filter(|&free| free < bytes as u64) else {
        return Ok(());
    };
    let [needed, free] = [bytes as f64, free as f64].map(|bytes| bytes / f64::from(1 << 20));
    let folder = folder.display();
    let problem =
        format!("the spill file in {folder} needs {needed:.1} MiB more, and {free:.1} are free");
    Err(Error::Spill { problem })
}

impl Log {
    /// An empty one, for tokens that take `token_bytes` in all layers. Its spill file will be in `folder`.
    pub fn new(folder: &Path, token_bytes: usize) -> Self {
        let blocks = Blocks { size: (token_bytes * BLOCK_TOKENS) as u64, ..Blocks::default() };
        Self { blocks: blocks.into(), folder: folder.into(), ..Self::default() }
    }

    /// Reads `block` from `entry` from now on.
    pub fn seal(&self, block: usize, entry: Arc<Entry>) {
        let mut blocks = write(&self.blocks);
        blocks.set(block, Place::Stored(entry));
        blocks.trim();
    }

    /// Marks its stored blocks as used now, which a process that is killed could not do later.
    pub fn touch(&self) {
        for place in read(&self.blocks).places.iter().flatten() {
            if let Place::Stored(entry) = place {
                entry.touch();
            }
        }
    }

    /// Lets go of the blocks after the first `end` tokens.
    pub fn truncate(&self, end: usize) {
        let mut blocks = write(&self.blocks);
        blocks.places.truncate(end.div_ceil(BLOCK_TOKENS));
        blocks.trim();
    }

    /// Fills `bytes` from `offset` of what follows the rows of `block`. Returns whether it has that.
    pub fn read_appendix(&self, block: usize, offset: usize, bytes: &mut [u8]) -> bool {
        let blocks = read(&self.blocks);
        let Some(Some(Place::Stored(entry))) = blocks.places.get(block) else { return false };
        let at = blocks.size + offset as u64;
        at + bytes.len() as u64 <= entry.len && os::read_at(&entry.file, bytes, at).is_ok()
    }

    pub fn count_fetched(&self, rows: usize) {
        self.fetched_rows.fetch_add(rows, Relaxed);
    }

    /// Since [`Self::reset_traffic`].
    pub fn traffic(&self) -> Traffic {
        let [fetched_rows, reads, read_bytes] = self.counts().map(|count| count.load(Relaxed));
        Traffic { fetched_rows, reads, read_bytes }
    }

    pub fn reset_traffic(&self) {
        self.counts().iter().for_each(|count| count.store(0, Relaxed));
        self.coldness.reset();
    }

    fn counts(&self) -> [&AtomicUsize; 3] {
        [&self.fetched_rows, &self.reads, &self.read_bytes]
    }

    /// Whether reads have lately had to wait for the disk. It changes their order, and no result.
    pub fn is_cold(&self) -> bool {
        self.coldness.is_cold(self.reads.load(Relaxed))
    }

    /// Takes all of it out of the system's cache.
    pub fn uncache(&self) -> Result<()> {
        let blocks = read(&self.blocks);
        let stored = (0..blocks.places.len()).filter(|&block| !blocks.is_spilled(block));
        let files = stored.filter_map(|block| Some(blocks.find(block).ok()?.0));
        // A new file tells whether the folder allows it, even before there are rows.
        let outcome = files::unnamed_in(&self.folder).and_then(|new| os::uncache(&new));
        let outcome = outcome.and_then(|()| files.chain(&blocks.spill).try_for_each(os::uncache));
        outcome.map_err(Error::io("uncache the spill file in", &self.folder))
    }
}

/// One layer's part of a log. It has the rows of the text's first [`Self::len`] tokens.
#[derive(Clone)]
pub struct LayerLog {
    pub whole: Arc<Log>,
    /// The bytes of a token in the layers before this one.
    pub before: usize,
    pub record_bytes: usize,
    pub len: usize,
}

/// Records that lie side by side in a block.
struct Run {
    block: usize,
    offset: u64,
    /// Which bytes they are of those that were asked for.
    bytes: Range<usize>,
}

impl LayerLog {
    /// Fills `records` with those of `head`, from the token `first` on.
    pub fn read(&self, head: usize, first: usize, records: &mut [u8]) -> Result<()> {
        let (log, blocks) = (&*self.whole, read(&self.whole.blocks));
        log.read_bytes.fetch_add(records.len(), Relaxed);
        for Run { block, offset, bytes } in self.runs(head, first, records.len()) {
            let (number, started) = (log.reads.fetch_add(1, Relaxed), Instant::now());
            let records = &mut records[bytes];
            let outcome =
                blocks.find(block).and_then(|(file, at)| os::read_at(file, records, at + offset));
            outcome.map_err(|cause| failed("read the", &log.folder, cause))?;
            if records.len() <= PAGE && started.elapsed() > SLOW {
                log.coldness.note_slow(number);
            }
        }
        Ok(())
    }

    /// Gives `take` each of `items` with the record of its `token` in `head`. They are in the order of the
    /// text. Those with no whole page between them are read at once.
    pub fn gather<T>(
        &self,
        head: usize,
        items: &[T],
        token: impl Fn(&T) -> usize,
        mut take: impl FnMut(&T, &mut [u8]),
    ) -> Result<()> {
        let (size, mut records) = (self.record_bytes, Vec::new());
        let is_close = |a: &T, b: &T| {
            let [a, b] = [a, b].map(&token);
            (b - a - 1) * size < PAGE && a / BLOCK_TOKENS == b / BLOCK_TOKENS
        };
        let tokens = |span: &[T]| token(&span[0])..token(&span[span.len() - 1]) + 1;
        if self.whole.is_cold() {
            items.chunk_by(is_close).for_each(|span| self.will_need(head, tokens(span)));
        }
        for span in items.chunk_by(is_close) {
            let (first, bytes) = (token(&span[0]), tokens(span).len() * size);
            records.resize(records.len().max(bytes), 0);
            self.read(head, first, &mut records[..bytes])?;
            span.iter()
                .for_each(|item| take(item, &mut records[(token(item) - first) * size..][..size]));
        }
        Ok(())
    }

    /// [`Self::will_need`], if the log is cold.
    pub fn read_ahead(&self, head: usize, tokens: Range<usize>) {
        if self.whole.is_cold() {
            self.will_need(head, tokens);
        }
    }

    /// Starts to read the records of `tokens` into the system's cache, and does not wait. A disk can
    /// work on many reads at once.
    pub fn will_need(&self, head: usize, tokens: Range<usize>) {
        let blocks = read(&self.whole.blocks);
        for run in self.runs(head, tokens.start, tokens.len() * self.record_bytes) {
            if let Ok((file, at)) = blocks.find(run.block) {
                os::will_need(file, at + run.offset, run.bytes.len());
            }
        }
    }

    /// Takes `records` as those of `head`, from the token `first` on.
    pub fn write(&self, head: usize, first: usize, records: &[u8]) -> Result<()> {
        let Log { blocks, folder, .. } = &*self.whole;
        let put = |Run { block, offset, bytes }| {
            if !read(blocks).is_spilled(block) {
                write(blocks).unseal(block, folder)?;
            }
            read(blocks)
                .find(block)
                .and_then(|(file, at)| os::write_at(file, &records[bytes], at + offset))
        };
        let outcome = self.runs(head, first, records.len()).try_for_each(put);
        outcome.map_err(|cause| failed("write the", folder, cause))
    }

    fn runs(&self, head: usize, first: usize, bytes: usize) -> impl Iterator<Item = Run> {
        let (size, end) = (self.record_bytes, first + bytes / self.record_bytes);
        let blocks = first / BLOCK_TOKENS..if bytes == 0 { 0 } else { end.div_ceil(BLOCK_TOKENS) };
        blocks.map(move |block| {
            let (from, to) = (first.max(block * BLOCK_TOKENS), end.min((block + 1) * BLOCK_TOKENS));
            let offset = (self.before + head * size) * BLOCK_TOKENS + from % BLOCK_TOKENS * size;
            Run { block, offset: offset as u64, bytes: (from - first) * size..(to - first) * size }
        })
    }
}
