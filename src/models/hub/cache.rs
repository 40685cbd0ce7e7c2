//! One repository's folder in the hub cache: `blobs/HASH`, links to those in `snapshots/COMMIT/`,
//! and the latest commit in `refs/main`.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{ErrorKind, Read, Seek},
    path::{Path, PathBuf},
};

use indicatif::HumanBytes;
use sha2::{Digest, Sha256};

use super::{
    home::{home, path_from, read_line},
    listing::RemoteFile,
};
use crate::{
    error::{Error, Result},
    files,
};

pub struct Cache(PathBuf);

impl Cache {
    pub fn new(repo: &str) -> Result<Self> {
        let hub = root().ok_or_else(|| {
            Error::Hub("there is no home folder to download to; set HF_HOME".into())
        })?;
        Ok(Self(hub.join(format!("models--{}", repo.replace('/', "--")))))
    }

    /// Each repository that has one, in the order of their names.
    pub fn all() -> BTreeMap<String, Self> {
        let named = |folder: PathBuf| {
            let (user, name) =
                folder.file_name()?.to_str()?.strip_prefix("models--")?.split_once("--")?;
            Some((format!("{user}/{name}"), Self(folder)))
        };
        root().into_iter().flat_map(|hub| entries(&hub)).filter_map(named).collect()
    }

    /// Each snapshot's folder and the files in it, the current one first.
    pub fn snapshots(&self) -> Vec<(PathBuf, Vec<String>)> {
        let current = read_line(&self.0.join("refs/main")).unwrap_or_default();
        let mut folders: Vec<PathBuf> = entries(&self.0.join("snapshots")).collect();
        folders.sort_by_key(|folder| !folder.ends_with(&current));
        folders.into_iter().map(|folder| (folder.clone(), files_in(&folder))).collect()
    }

    /// Fails if the disk has no room for what is missing of `wanted`.
    pub fn check_room<'a>(&self, wanted: impl Iterator<Item = &'a RemoteFile>) -> Result<()> {
        let missing = |file: &RemoteFile| {
            let blob = self.0.join("blobs").join(file.hash());
            let there = blob.metadata().or_else(|_| blob.with_extension("partial").metadata());
            file.size.saturating_sub(there.map_or(0, |there| there.len()))
        };
        let needed = wanted.map(missing).fold(0, u64::saturating_add);
        let free = self.0.ancestors().find_map(|folder| fs4::available_space(folder).ok());
        match free.filter(|&free| free < needed) {
            None => Ok(()),
            Some(free) => Err(Error::Hub(format!(
                "the download needs {}, and the disk of {} has {} free; free some, or set HF_HOME",
                HumanBytes(needed),
                self.0.display(),
                HumanBytes(free)
            ))),
        }
    }

    /// Makes sure that the snapshot of `commit` has `file` under the name `local`. If its blob is
    /// missing, `download` is to complete the part of it that is there.
    pub fn store(
        &self,
        file: &RemoteFile,
        commit: &str,
        local: &str,
        download: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<()> {
        let (blob, link) = (
            self.0.join("blobs").join(file.hash()),
            self.0.join("snapshots").join(commit).join(local),
        );
        let failed = Error::io("write", &self.0);
        if link.exists() {
            return Ok(());
        }
        fs::create_dir_all(files::folder_of(&blob)).map_err(&failed)?;
        if !blob.exists() {
            // Not `.incomplete`, which Python's client writes under a lock of its own.
            let path = blob.with_extension("partial");
            // Windows cannot shorten a file that is opened to append.
            let mut part = File::options()
                .create(true)
                .read(true)
                .write(true)
                .truncate(false)
                .open(&path)
                .map_err(&failed)?;
            if let Err(fs::TryLockError::WouldBlock) = part.try_lock() {
                return Err(Error::Hub(format!(
                    "another process is downloading {}; wait for it",
                    file.path
                )));
            }
            download(&mut part)?;
            if !is_intact(&mut part, file).map_err(&failed)? {
                fs::remove_file(&path).map_err(&failed)?;
                return Err(Error::Hub(format!(
                    "{} arrived damaged, and was discarded; try again",
                    file.path
                )));
            }
            part.sync_all().and_then(|()| fs::rename(&path, &blob)).map_err(&failed)?;
        }
        let target =
            format!("{}blobs/{}", "../".repeat(2 + local.matches('/').count()), file.hash());
        let _ = fs::remove_file(&link);
        fs::create_dir_all(files::folder_of(&link)).map_err(&failed)?;
        match crate::os::symlink(&target, &link) {
            // A file system without links, such as exFAT, gets the file itself.
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
                fs::rename(&blob, &link).map_err(failed)
            }
            _ => Ok(()),
        }
    }

    /// Makes `commit` the current one, and returns its snapshot's folder.
    pub fn finish(&self, commit: &str) -> Result<PathBuf> {
        let current = self.0.join("refs/main");
        if read_line(&current).is_none_or(|known| known != commit) {
            fs::create_dir_all(self.0.join("refs")).map_err(Error::io("write", &self.0))?;
            files::write_bytes(&current, commit.as_bytes())?;
        }
        Ok(self.0.join("snapshots").join(commit))
    }
}

fn root() -> Option<PathBuf> {
    let variables = ["LLAMA_CACHE", "HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"];
    variables.into_iter().find_map(path_from).or_else(|| Some(home()?.join("hub")))
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The files below `root`, relative to it and in order.
fn files_in(root: &Path) -> Vec<String> {
    let (mut files, mut folders) = (Vec::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in entries(&folder) {
            if path.is_file() {
                files
                    .extend(path.strip_prefix(root).ok().and_then(Path::to_str).map(str::to_owned));
            } else if !path.is_symlink() {
                folders.push(path);
            }
        }
    }
    files.sort();
    files
}

/// The hub has a SHA-256 for large files alone.
fn is_intact(part: &mut File, file: &RemoteFile) -> std::io::Result<bool> {
    let right_size = part.metadata()?.len() == file.size;
    let Some(large) = file.lfs.as_ref().filter(|_| right_size) else { return Ok(right_size) };
    let (mut hash, mut buffer) = (Sha256::new(), vec![0; 1 << 20]);
    part.rewind()?;
    while let count @ 1.. = part.read(&mut buffer)? {
        hash.update(&buffer[..count]);
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect::<String>() == large.oid)
}
