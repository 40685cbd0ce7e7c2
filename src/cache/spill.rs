//! The spill file, where rows wait on disk until they are recalled.
//!
//! It has no name, so it is gone when the process is. It is read and written in small pieces and
//! never mapped, so it does not count toward the process's memory. Tokens go in extents: within an
//! extent, each head of each layer has its records in one run.

use std::{
    fs::File,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use crate::{
    error::{Error, Result},
    files, os,
};

/// The tokens in an extent, which is also the most that is moved at once.
pub const EXTENT: usize = 256;
/// The least that a disk reads, in bytes.
pub const PAGE: usize = 4096;

/// A read of up to a page that takes longer has gone to the disk, or was interrupted.
const SLOW: Duration = Duration::from_micros(25);
/// Two within so many reads are no accident, and the next so many may well go to the disk too.
const CLOSE_READS: usize = 32;
const WARY_READS: usize = 512;

/// What has been read from a spill file, in all layers.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// By recall.
    pub fetched_rows: usize,
    /// For any reason.
    pub reads: usize,
    pub read_bytes: usize,
}

struct Shared {
    file: File,
    folder: PathBuf,
    /// Of all heads of all layers.
    token_bytes: usize,
    fetched_rows: AtomicUsize,
    reads: AtomicUsize,
    read_bytes: AtomicUsize,
    coldness: Coldness,
}

/// Whether reads have to wait for the disk. It counts time in reads.
#[derive(Default)]
struct Coldness {
    suspect_until: AtomicUsize,
    cold_until: AtomicUsize,
}

impl Coldness {
    fn note_slow(&self, read: usize) {
        if read < self.suspect_until.swap(read + CLOSE_READS, Relaxed) || self.is_cold(read) {
            self.cold_until.store(read + WARY_READS, Relaxed);
        }
    }

    fn is_cold(&self, read: usize) -> bool {
        read < self.cold_until.load(Relaxed)
    }
}

fn failed(action: &str, folder: &Path, cause: io::Error) -> Error {
    Error::Spill { problem: format!("cannot {action} spill file in {}: {cause}", folder.display()) }
}

fn new_file(folder: &Path) -> Result<File> {
    files::unnamed_in(folder).map_err(|cause| failed("make a", folder, cause))
}

/// Fails unless `folder` can take `bytes` more of a spill file.
pub fn check_room(folder: &Path, bytes: usize) -> Result<()> {
    new_file(folder)?;
    let Some(free) = os::free_bytes(folder).filter(|&free| free < bytes as u64) else {
        return Ok(());
    };
    let [needed, free] = [bytes as f64, free as f64].map(|bytes| bytes / f64::from(1 << 20));
    let folder = folder.display();
    let problem =
        format!("the spill file in {folder} needs {needed:.1} MiB more, and {free:.1} are free");
    Err(Error::Spill { problem })
}

/// One layer's part of the spill file. It has the rows of the text's first [`Spill::len`] tokens.
#[derive(Clone)]
pub struct Spill {
    shared: Arc<Shared>,
    /// The bytes of a token in the layers before this one.
    before: usize,
    record_bytes: usize,
    pub len: usize,
}

impl Spill {
    /// Makes a file in `folder` for layers with these numbers of KV heads and bytes in a record.
    pub fn create(folder: &Path, layers: &[(usize, usize)]) -> Result<Vec<Self>> {
        let file = new_file(folder)?;
        os::advise_random(&file);
        let bytes =
            |layers: &[(usize, usize)]| layers.iter().map(|(heads, bytes)| heads * bytes).sum();
        let shared = Arc::new(Shared {
            file,
            folder: folder.into(),
            token_bytes: bytes(layers),
            fetched_rows: 0.into(),
            reads: 0.into(),
            read_bytes: 0.into(),
            coldness: Coldness::default(),
        });
        let part = |(i, &(_, record_bytes)): (usize, &(usize, usize))| Self {
            shared: shared.clone(),
            before: bytes(&layers[..i]),
            record_bytes,
            len: 0,
        };
        Ok(layers.iter().enumerate().map(part).collect())
    }

    pub fn count_fetched(&self, rows: usize) {
        self.shared.fetched_rows.fetch_add(rows, Relaxed);
    }

    /// Since [`Self::reset_traffic`].
    pub fn traffic(&self) -> Traffic {
        let Shared { fetched_rows, reads, read_bytes, .. } = &*self.shared;
        let [fetched_rows, reads, read_bytes] =
            [fetched_rows, reads, read_bytes].map(|count| count.load(Relaxed));
        Traffic { fetched_rows, reads, read_bytes }
    }

    pub fn reset_traffic(&self) {
        let Shared { fetched_rows, reads, read_bytes, coldness, .. } = &*self.shared;
        let Coldness { suspect_until, cold_until } = coldness;
        for count in [fetched_rows, reads, read_bytes, suspect_until, cold_until] {
            count.store(0, Relaxed);
        }
    }

    /// Fills `records` with those of `head`, from the token `first` on.
    pub fn read(&self, head: usize, first: usize, records: &mut [u8]) -> Result<()> {
        let shared = &*self.shared;
        shared.read_bytes.fetch_add(records.len(), Relaxed);
        for (offset, run) in self.runs(head, first, records.len()) {
            let (number, started) = (shared.reads.fetch_add(1, Relaxed), Instant::now());
            os::read_at(&shared.file, &mut records[run.clone()], offset)
                .map_err(|cause| failed("read the", &shared.folder, cause))?;
            if run.len() <= PAGE && started.elapsed() > SLOW {
                shared.coldness.note_slow(number);
            }
        }
        Ok(())
    }

    /// Whether reads have lately had to wait for the disk. It changes their order, and no result.
    pub fn is_cold(&self) -> bool {
        self.shared.coldness.is_cold(self.shared.reads.load(Relaxed))
    }

    /// [`Self::will_need`], if the file is cold.
    pub fn read_ahead(&self, head: usize, tokens: Range<usize>) {
        if self.is_cold() {
            self.will_need(head, tokens);
        }
    }

    /// Starts to read the records of `tokens` into the system's cache, and does not wait. A disk can
    /// work on many reads at once.
    pub fn will_need(&self, head: usize, tokens: Range<usize>) {
        for (offset, run) in self.runs(head, tokens.start, tokens.len() * self.record_bytes) {
            os::will_need(&self.shared.file, offset, run.len());
        }
    }

    /// Takes all of the file out of the system's cache.
    pub fn uncache(&self) -> Result<()> {
        os::uncache(&self.shared.file)
            .map_err(Error::io("uncache the spill file in", &self.shared.folder))
    }

    /// Stores `records` as those of `head`, from the token `first` on.
    pub fn write(&self, head: usize, first: usize, records: &[u8]) -> Result<()> {
        self.runs(head, first, records.len())
            .try_for_each(|(offset, run)| os::write_at(&self.shared.file, &records[run], offset))
            .map_err(|cause| failed("write the", &self.shared.folder, cause))
    }

    /// Keeps the first `end` tokens, and gives the disk back for all layers' later ones.
    pub fn truncate(&mut self, end: usize) {
        if self.len <= end {
            return;
        }
        self.len = end;
        let length = (end.next_multiple_of(EXTENT) * self.shared.token_bytes) as u64;
        if self.shared.file.metadata().is_ok_and(|file| file.len() > length) {
            // At worst the file stays longer than it need be.
            let _ = self.shared.file.set_len(length);
        }
    }

    /// Splits `bytes` bytes of records at the extents: each run's place in the file and in them.
    fn runs(
        &self,
        head: usize,
        first: usize,
        bytes: usize,
    ) -> impl Iterator<Item = (u64, Range<usize>)> {
        let end = first + bytes / self.record_bytes;
        (first / EXTENT..end.div_ceil(EXTENT)).map(move |extent| {
            let (from, to) = (first.max(extent * EXTENT), end.min((extent + 1) * EXTENT));
            let run = extent * self.shared.token_bytes + self.before + head * self.record_bytes;
            let offset = run * EXTENT + from % EXTENT * self.record_bytes;
            (offset as u64, (from - first) * self.record_bytes..(to - first) * self.record_bytes)
        })
    }
}

#[cfg(test)]
mod tests {
    #[cfg(unix)]
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn one_slow_read_does_not_make_the_file_cold_but_keeps_it_so() {
        let coldness = Coldness::default();
        let is_cold_after = |read| {
            coldness.note_slow(read);
            coldness.is_cold(read + WARY_READS - 1)
        };
        let found = [0, 100, 110, 500, 2000].map(is_cold_after);
        assert_eq!(found, [false, false, true, true, false]);
    }

    #[test]
    fn heads_and_layers_keep_their_own_records_across_extents_and_leave_no_name() {
        let folder = tempfile::tempdir().unwrap();
        let spills = Spill::create(folder.path(), &[(2, 4), (1, 8)]).unwrap();
        #[cfg(unix)]
        {
            assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
            assert_eq!(spills[0].shared.file.metadata().unwrap().permissions().mode() & 0o077, 0);
        }

        let streams = [(0, 0, 4), (0, 1, 4), (1, 0, 8)];
        let records = |stream: usize, size: usize| -> Vec<u8> {
            (0..700 * size).map(|i| (i * 7 + i / 251 + stream * 13) as u8).collect()
        };
        for (stream, &(layer, head, size)) in streams.iter().enumerate() {
            let all = records(stream, size);
            spills[layer].write(head, 0, &all[..100 * size]).unwrap();
            spills[layer].write(head, 100, &all[100 * size..]).unwrap();
        }
        for (stream, &(layer, head, size)) in streams.iter().enumerate() {
            let mut found = vec![0; 400 * size];
            spills[layer].read(head, 250, &mut found).unwrap();
            assert_eq!(found, records(stream, size)[250 * size..650 * size]);
        }
        drop(spills);
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}
