//! One file of the lasting cache: its contents, a version and a checksum.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, ErrorKind, Read, Write},
    path::Path,
    time::{Duration, SystemTime},
};

use xxhash_rust::xxh3::Xxh3;

use crate::error::{Error, Result};

const VERSION: u32 = 1;
/// The version and the checksum, which end an entry.
pub const TRAILER: usize = 4 + 16;

/// A hash of all that an entry follows from.
pub type Name = u128;

/// An entry whose checksum is right.
pub struct Entry {
    pub file: File,
    /// The bytes of its contents, with which the file begins.
    pub len: u64,
    /// How many entries it is of no use without.
    depth: usize,
}

impl Entry {
    /// Fails unless `file` is the whole entry of this `name`.
    pub fn checked(file: File, name: Name, depth: usize) -> io::Result<Self> {
        let len = file.metadata()?.len().saturating_sub(TRAILER as u64);
        let (mut reader, mut hash) = (BufReader::with_capacity(1 << 16, &file), hasher(name));
        io::copy(&mut (&mut reader).take(len), &mut hash)?;
        let mut stored = [0; TRAILER];
        reader.read_exact(&mut stored)?;
        if stored[..] == trailer(&hash) {
            Ok(Self { file, len, depth })
        } else {
            Err(ErrorKind::InvalidData.into())
        }
    }

    /// Fills `file`, which is empty and in `folder`, with what `write` gives.
    pub fn written(
        file: File,
        folder: &Path,
        name: Name,
        depth: usize,
        write: impl FnOnce(&mut dyn Write) -> Result<()>,
    ) -> Result<Self> {
        let mut out = BufWriter::new(Hashing(&file, hasher(name)));
        write(&mut out)?;
        let finish = || {
            let Hashing(mut file, hash) = out.into_inner()?;
            file.write_all(&trailer(&hash))?;
            Ok(file.metadata()?.len() - TRAILER as u64)
        };
        let len = finish().map_err(Error::io("write in", folder))?;
        Ok(Self { file, len, depth })
    }

    /// A text loses its end before its start, without which the end is of no use.
    pub fn touch(&self) {
        let _ =
            self.file.set_modified(SystemTime::now() - Duration::from_millis(self.depth as u64));
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.touch();
    }
}

/// The checksum covers the name, so that no entry can stand in for another.
fn hasher(name: Name) -> Xxh3 {
    let mut hash = Xxh3::new();
    hash.update(&name.to_le_bytes());
    hash
}

fn trailer(hash: &Xxh3) -> Vec<u8> {
    [&VERSION.to_le_bytes()[..], &hash.digest128().to_le_bytes()].concat()
}

struct Hashing<'a>(&'a File, Xxh3);

impl Write for Hashing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&count| self.1.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
