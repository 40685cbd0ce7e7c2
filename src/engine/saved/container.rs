//! The envelope of a saved session: a magic string, a version, the contents and their checksum.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek, Write},
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::Xxh3;

use crate::error::{Error, Result};

const MAGIC: &[u8; 12] = b"RIPPLE-STATE";
const VERSION: u32 = 3;
const PREAMBLE: u64 = 16;
const CHECKSUM: u64 = 8;

pub struct Writer<'a> {
    out: &'a mut dyn Write,
    path: &'a Path,
    hash: Xxh3,
}

impl<'a> Writer<'a> {
    /// For contents alone, in an envelope of another's. Errors call `out` by the name `path`.
    pub fn new(out: &'a mut dyn Write, path: &'a Path) -> Self {
        Self { out, path, hash: Xxh3::new() }
    }

    pub fn start(out: &'a mut dyn Write, path: &'a Path) -> Result<Self> {
        let mut writer = Self::new(out, path);
        writer.bytes(MAGIC)?;
        writer.bytes(&VERSION.to_le_bytes())?;
        Ok(writer)
    }

    /// Bytes whose number the reader can tell from what came before.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.hash.update(bytes);
        self.out.write_all(bytes).map_err(|cause| Error::io("write", self.path)(cause))
    }

    /// Bytes after their number.
    pub fn section(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes(&(bytes.len() as u64).to_le_bytes())?;
        self.bytes(bytes)
    }

    pub fn words(&mut self, words: impl IntoIterator<Item = u32>) -> Result<()> {
        self.bytes(&words.into_iter().flat_map(u32::to_le_bytes).collect::<Vec<u8>>())
    }

    pub fn finish(mut self) -> Result<()> {
        self.bytes(&self.hash.digest().to_le_bytes())
    }
}

/// The contents of a file whose checksum is right.
pub struct Reader {
    contents: io::Take<Box<dyn Read>>,
    pub path: PathBuf,
}

impl Reader {
    /// For `size` bytes of `contents` that have been checked. Errors call them `path`.
    pub fn new(contents: impl Read + 'static, size: u64, path: &Path) -> Self {
        let contents: Box<dyn Read> = Box::new(contents);
        Self { contents: contents.take(size), path: path.to_owned() }
    }

    pub fn open(path: &Path) -> Result<Self> {
        let failed = Error::io("read", path);
        let mut file = BufReader::with_capacity(1 << 16, File::open(path).map_err(&failed)?);
        let length = file.get_ref().metadata().map_err(&failed)?.len();
        let mut preamble = Vec::new();
        (&mut file).take(PREAMBLE).read_to_end(&mut preamble).map_err(&failed)?;
        if !preamble.starts_with(MAGIC) {
            let way_out = "name a file that /save or --prompt-cache wrote, or a new one";
            return Err(Error::file(
                path,
                format!("is not a saved chat or prompt cache; {way_out}"),
            ));
        }
        let Some(size) = length.checked_sub(PREAMBLE + CHECKSUM) else { return Err(damaged(path)) };
        let version = u32::from_le_bytes(bytemuck::pod_read_unaligned(&preamble[MAGIC.len()..]));
        if version > VERSION {
            let problem = format!(
                "has format version {version}, which is newer than this program's {VERSION}"
            );
            return Err(Error::file(path, format!("{problem}; upgrade ripple-llama")));
        }

        let (mut hash, mut stored) = (Xxh3::new(), [0; CHECKSUM as usize]);
        hash.update(&preamble);
        io::copy(&mut (&mut file).take(size), &mut hash).map_err(&failed)?;
        file.read_exact(&mut stored).map_err(&failed)?;
        if u64::from_le_bytes(stored) != hash.digest() {
            return Err(damaged(path));
        }
        file.seek(io::SeekFrom::Start(PREAMBLE)).map_err(&failed)?;
        Ok(Self::new(file, size, path))
    }

    pub fn damaged(&self) -> Error {
        damaged(&self.path)
    }

    /// The bytes that have not been read.
    pub fn left(&self) -> u64 {
        self.contents.limit()
    }

    /// The next `count` bytes. A count that the file cannot have allocates nothing.
    pub fn bytes(&mut self, count: usize) -> Result<Vec<u8>> {
        if count as u64 > self.left() {
            return Err(self.damaged());
        }
        let mut bytes = vec![0; count];
        self.contents.read_exact(&mut bytes).map_err(|_| self.damaged())?;
        Ok(bytes)
    }

    /// The next `count` 32-bit words.
    pub fn words(&mut self, count: usize) -> Result<Vec<u32>> {
        let bytes = self.bytes(count.saturating_mul(4))?;
        Ok(bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect())
    }

    pub fn section(&mut self) -> Result<Vec<u8>> {
        let count = u64::from_le_bytes(bytemuck::pod_read_unaligned(&self.bytes(8)?));
        self.bytes(count.try_into().unwrap_or(usize::MAX))
    }
}

fn damaged(path: &Path) -> Error {
    Error::file(path, "is cut short or corrupt; use another copy, or delete it and start again")
}
