//! The folder of the lasting cache, which processes share. It keeps *entries* by name, and knows
//! nothing of what is in them.
//!
//! An entry is written under another name and renamed when it is whole. Nothing is synced: what a crash
//! leaves fails its checksum. Whoever has an entry open holds a shared lock on it, which keeps it from
//! being removed. Its time of modification is that of its last use.

pub mod entry;

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use self::entry::{Entry, Name, TRAILER};
use crate::{
    error::{Error, Result},
    notice::Notice,
    os,
};

/// The default limit of `run`, `chat` and `serve`, in bytes.
pub const DEFAULT_LIMIT: u64 = 16 << 30;
const FOLDER: &str = "ripple-kv";
const EXTENSION: &str = "kv";
/// The entry that is being written. Only the holder of the folder's lock has one.
const PARTIAL: &str = "partial";
const LIFETIME: Duration = Duration::from_secs(14 * 24 * 60 * 60);
/// What is left free for spill files and for other programs; on a small disk, an eighth of it.
const RESERVE: u64 = 1 << 30;
/// How long to wait for another process to finish writing. It may have been suspended.
const PATIENCE: Duration = Duration::from_secs(2);

/// One model's part of the folder.
#[derive(Clone)]
pub struct DiskCache {
    /// The folder of all models.
    pub root: PathBuf,
    folder: PathBuf,
    limit: u64,
    /// Whether this process has made the folder, and has yet to say so.
    is_new: Arc<AtomicBool>,
    /// The entries that this process has open, and so need not check again.
    opened: Arc<Mutex<HashMap<Name, Weak<Entry>>>>,
}

/// What the folder has of one model.
pub struct Listed {
    pub model: String,
    pub entries: usize,
    pub bytes: u64,
    pub last_used: SystemTime,
}

struct Found {
    path: PathBuf,
    bytes: u64,
    last_used: SystemTime,
}

impl DiskCache {
    /// The part for `model` of the folder in `parent`. All parts together take at most `limit` bytes.
    pub fn new(parent: &Path, model: &str, limit: u64) -> Self {
        os::allow_many_files();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '.';
        let model: String = model.chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
        let root = parent.join(FOLDER);
        Self {
            folder: root.join(model.trim_start_matches('.')),
            root,
            limit,
            is_new: Arc::default(),
            opened: Arc::default(),
        }
    }

    /// What to say, once, if the folder has just been made.
    pub fn announcement(&self) -> Option<Notice> {
        self.is_new
            .swap(false, Relaxed)
            .then(|| Notice::LastingCacheMade { folder: self.root.clone() })
    }

    fn path(&self, name: Name) -> PathBuf {
        self.folder.join(format!("{name:032x}.{EXTENSION}"))
    }

    /// Those of this model's entries, which may yet fail to open.
    pub fn names(&self) -> HashSet<Name> {
        children(&self.folder).filter_map(|file| name_of(&file.path())).collect()
    }

    /// The entry `name`, if it is there and whole. One that is not whole is removed.
    pub fn open(&self, name: Name, depth: usize) -> Option<Arc<Entry>> {
        if let Some(entry) = self.opened().get(&name).and_then(Weak::upgrade) {
            entry.touch();
            return Some(entry);
        }
        os::check_private_folder(&self.root).ok()?;
        let file = File::options().read(true).write(true).open(self.path(name)).ok()?;
        file.try_lock_shared().ok()?;
        let Ok(entry) = Entry::checked(file, name, depth) else {
            let _ = fs::remove_file(self.path(name));
            return None;
        };
        Some(self.share(name, entry))
    }

    /// Stores what `write` gives, which is at most about `bytes`, in place of any entry of this name.
    pub fn put(
        &self,
        name: Name,
        depth: usize,
        bytes: u64,
        write: impl FnOnce(&mut dyn Write) -> Result<()>,
    ) -> Result<Arc<Entry>> {
        let (failed, partial) = (Error::io("write in", &self.root), self.root.join(PARTIAL));
        let _alone = self.lock().map_err(&failed)?;
        self.sweep(bytes + TRAILER as u64, None).map_err(&failed)?;
        let file = os::create_private_file(&partial).map_err(&failed)?;
        let publish = |entry: Entry| {
            entry.file.try_lock_shared()?;
            os::create_private_folder(&self.folder)?;
            fs::rename(&partial, self.path(name)).map(|()| self.share(name, entry))
        };
        let written = Entry::written(file, &self.root, name, depth, write);
        let stored = written.and_then(|entry| publish(entry).map_err(&failed));
        stored.inspect_err(|_| drop(fs::remove_file(&partial)))
    }

    fn opened(&self) -> MutexGuard<'_, HashMap<Name, Weak<Entry>>> {
        self.opened.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn share(&self, name: Name, entry: Entry) -> Arc<Entry> {
        os::advise_random(&entry.file);
        entry.touch();
        let (entry, mut opened) = (Arc::new(entry), self.opened());
        opened.retain(|_, entry| entry.strong_count() > 0);
        opened.insert(name, Arc::downgrade(&entry));
        entry
    }

    /// Removes what is too old or past the limit, and more if that leaves the disk `wanted` bytes free.
    pub fn tidy(&self, wanted: Option<u64>) {
        if self.root.exists() {
            let _ = self.lock().and_then(|_alone| self.sweep(0, wanted));
        }
    }

    /// Makes the folder if need be, and keeps other writers out of it.
    fn lock(&self) -> io::Result<File> {
        if !self.root.exists() {
            os::create_private_folder(&self.root)?;
            self.is_new.store(true, Relaxed);
        }
        os::check_private_folder(&self.root)?;
        let (file, started) = (os::create_private_file(&self.root.join("lock"))?, Instant::now());
        while let Err(error) = file.try_lock() {
            if started.elapsed() > PATIENCE || matches!(error, fs::TryLockError::Error(_)) {
                return Err(error.into());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = fs::remove_file(self.root.join(PARTIAL));
        Ok(file)
    }

    /// Makes room for `bytes` more. The disk is to have `wanted` bytes free, or else its reserve.
    fn sweep(&self, bytes: u64, wanted: Option<u64>) -> io::Result<()> {
        let (disk, mut entries) = (fs4::statvfs(&self.root)?, entries(&self.root));
        let taken: u64 = entries.iter().map(|entry| entry.bytes).sum();
        let needed = bytes + wanted.unwrap_or(RESERVE.min(disk.total_space() / 8));
        let past_limit = (taken + bytes).saturating_sub(self.limit);
        let past_disk = needed.saturating_sub(disk.available_space());
        let (excess, mut freed) = (past_limit.max(past_disk), 0);
        // Nothing makes way for what would not fit all the same.
        let is_in_vain = excess > taken && (bytes > 0 || wanted.is_some());
        let to_free = if is_in_vain { 0 } else { excess };
        entries.sort_by_key(|entry| entry.last_used);
        for entry in entries {
            let is_old = entry.last_used.elapsed().is_ok_and(|age| age > LIFETIME);
            if (is_old || freed < to_free) && entry.remove() {
                freed += entry.bytes;
            }
        }
        match () {
            () if freed < past_disk => Err(io::Error::other("its disk is nearly full")),
            () if freed < past_limit => Err(io::Error::other("it would go past --cache-disk")),
            () => Ok(()),
        }
    }

    /// The bytes of all models' entries.
    pub fn bytes(&self) -> u64 {
        entries(&self.root).iter().map(|entry| entry.bytes).sum()
    }

    /// What it has of each model, the last used first.
    pub fn list(&self) -> Vec<Listed> {
        let listed = |entries: &[Found]| {
            Some(Listed {
                model: entries[0].path.parent()?.file_name()?.to_string_lossy().into(),
                entries: entries.len(),
                bytes: entries.iter().map(|entry| entry.bytes).sum(),
                last_used: entries.iter().map(|entry| entry.last_used).max()?,
            })
        };
        let entries = entries(&self.root);
        let models = entries.chunk_by(|a, b| a.path.parent() == b.path.parent());
        let mut models: Vec<Listed> = models.filter_map(listed).collect();
        models.sort_by_key(|model| std::cmp::Reverse(model.last_used));
        models
    }

    /// Removes all models' entries, but for those that are in use.
    pub fn clear(&self) -> Result<()> {
        if self.root.exists() {
            let _alone = self.lock().map_err(Error::io("clear", &self.root))?;
            entries(&self.root).iter().for_each(|entry| _ = entry.remove());
        }
        Ok(())
    }
}

impl Found {
    /// Returns whether it could, which it cannot while the entry is in use.
    fn remove(&self) -> bool {
        let alone = File::open(&self.path).ok().filter(|file| file.try_lock().is_ok());
        let is_gone = alone.is_some_and(|_alone| fs::remove_file(&self.path).is_ok());
        // This fails unless it was the model's last.
        let _ = self.path.parent().map(fs::remove_dir);
        is_gone
    }
}

fn children(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn name_of(path: &Path) -> Option<Name> {
    let stem = path.file_stem().filter(|_| path.extension().is_some_and(|end| end == EXTENSION));
    Name::from_str_radix(stem?.to_str().filter(|stem| stem.len() == 32)?, 16).ok()
}

/// Those of all models, model by model.
fn entries(root: &Path) -> Vec<Found> {
    let found = |file: fs::DirEntry| {
        let about = name_of(&file.path()).and_then(|_| file.metadata().ok())?;
        Some(Found { path: file.path(), bytes: about.len(), last_used: about.modified().ok()? })
    };
    children(root).flat_map(|model| children(&model.path())).filter_map(found).collect()
}
