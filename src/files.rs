//! Writing files whole or not at all, and the folder for what can be made again.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read, Write},
    path::{Path, PathBuf},
};

use atomic_write_file::AtomicWriteFile;

use crate::{
    error::{Error, Result},
    os,
};

/// Who may read a new file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Its owner alone: it holds a conversation.
    Private,
    /// Whoever the umask allows.
    Shared,
}

/// The user's cache folder for this program. It may not exist yet.
pub fn cache_folder() -> Option<PathBuf> {
    let from_env = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let base = from_env.filter(|path| path.is_absolute()).or_else(dirs::cache_dir)?;
    Some(base.join("ripple-llama"))
}

/// A private file that has no name, and so is gone when the process is. `folder` is made if need be.
pub fn unnamed_in(folder: &Path) -> io::Result<File> {
    os::create_private_folder(folder)?;
    let file = tempfile::tempfile_in(folder)?;
    // Some file systems have no permissions; the file has no name there either.
    let _ = os::make_private(&file);
    Ok(file)
}

/// The folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether `path` is a GGUF file, by its first bytes.
pub fn is_gguf(path: &Path) -> bool {
    let mut magic = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && &magic == b"GGUF"
}

/// A file of settings or names, which has no business being over 4 MiB.
pub fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    const MAX_BYTES: usize = 4 << 20;
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(bytes) }
}

/// Whether `path` is a link into the hub cache's blobs, which are named for their contents and
/// must never change.
pub fn is_hub_link(path: &Path) -> bool {
    fs::read_link(path)
        .is_ok_and(|target| target.starts_with("..") && folder_of(&target).ends_with("blobs"))
}

/// Fails now if [`write_atomically`] would fail to start later, so that no work is wasted.
pub fn check_writable(path: &Path) -> Result<()> {
    if is_stream(path) { Ok(()) } else { begin(path, Access::Private).map(drop) }
}

/// Replaces `path` with what `write` produces. On any failure the old file stays as it was.
pub fn write_atomically(
    path: &Path,
    access: Access,
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let failed = Error::io("write", path);
    if is_stream(path) {
        return write(&mut File::options().write(true).open(path).map_err(failed)?);
    }
    let mut writer = BufWriter::new(begin(path, access)?);
    write(&mut writer)?;
    writer
        .into_inner()
        .map_err(|e| e.into_error())
        .and_then(AtomicWriteFile::commit)
        .map_err(failed)
}

/// [`write_atomically`] for a file that is at hand and may be shared.
pub fn write_bytes(path: &Path, bytes: &[u8]) -> Result<()> {
    write_atomically(path, Access::Shared, |out| {
        out.write_all(bytes).map_err(Error::io("write", path))
    })
}

/// A pipe or a device, such as `/dev/stdout`, is written to and never replaced.
fn is_stream(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir())
}

/// On Linux the new file has no name until it is whole, so even a kill leaves nothing behind.
fn begin(path: &Path, access: Access) -> Result<AtomicWriteFile> {
    if is_gguf(path) {
        return Err(Error::file(path, "is a model, and is never written over; name another file"));
    }
    if path.is_dir() {
        return Err(Error::file(path, "is a folder; name a file"));
    }
    let target = fs::canonicalize(path)
        .ok()
        .filter(|_| !is_hub_link(path))
        .unwrap_or_else(|| path.to_owned());
    os::open_replacement(&target, access == Access::Private).map_err(Error::io("write", path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("kept");
        write_bytes(&path, b"old").unwrap();
        let result = write_atomically(&path, Access::Shared, |out| {
            out.write_all(&[0; 100_000]).unwrap();
            Err(Error::Interrupted)
        });
        assert!(result.is_err());
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_model_is_never_written_over() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("model");
        fs::write(&path, b"GGUF....").unwrap();
        assert!(write_bytes(&path, b"{}").unwrap_err().to_string().contains("is a model"));
        assert_eq!(fs::read(&path).unwrap(), b"GGUF....");
    }
}
