//! The file of predictions, which is written as they come and lets a killed run go on.
//!
//! It is JSON lines: the run's settings, and then one prediction on each.

use std::{
    collections::HashMap,
    fs::File,
    io::{Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    error::{Error, Result},
    files,
};

const FORMAT: &str = "ripple-llama-longbench";
const VERSION: u32 = 1;
/// All of LongBench, hundreds of times.
const MAX_BYTES: u64 = 512 << 20;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub method: String,
    pub budget: String,
    pub task: String,
    pub row: usize,
}

#[derive(Serialize, Deserialize)]
struct Line {
    #[serde(flatten)]
    key: Key,
    pred: String,
}

pub struct Journal {
    file: File,
    path: PathBuf,
    done: HashMap<Key, String>,
}

impl Journal {
    /// Starts the file, or goes on with it if it has the same `settings`, which are an object.
    pub fn open(path: &Path, settings: &Value) -> Result<Self> {
        let refuse =
            |problem: String| Error::file(path, format!("{problem}; name another file with -o"));
        if path.metadata().is_ok_and(|file| !file.is_file()) {
            return Err(refuse("is not a regular file, which a run could go on from".into()));
        } else if !path.metadata().is_ok_and(|file| file.len() > 0) {
            let header = json!({"format": FORMAT, "version": VERSION, "settings": settings});
            files::write_bytes(path, format!("{header}\n").as_bytes())?;
        } else if files::is_gguf(path) {
            return Err(refuse("is a model".into()));
        } else if path.metadata().is_ok_and(|file| file.len() > MAX_BYTES) {
            return Err(refuse(format!(
                "is larger than the {} MiB that predictions may take",
                MAX_BYTES >> 20
            )));
        }
        let failed = Error::io("write", path);
        // Windows cannot shorten a file that is opened to append.
        let mut file = File::options().read(true).write(true).open(path).map_err(&failed)?;
        if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(refuse("is being written by another run".into()));
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(&failed)?;

        // A kill can leave half a line at the end.
        let whole = bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let mut lines = bytes[..whole].split_inclusive(|&byte| byte == b'\n');
        let header: Value =
            lines.next().and_then(|line| serde_json::from_slice(line).ok()).unwrap_or_default();
        if header["format"] != FORMAT || header["version"] != VERSION {
            return Err(refuse(format!(
                "is not a file of predictions in format version {VERSION}"
            )));
        }
        let differs = |(name, value): &(&String, &Value)| header["settings"][name] != **value;
        if let Some((name, now)) = settings.as_object().into_iter().flatten().find(differs) {
            let then = &header["settings"][name];
            return Err(refuse(format!(
                "is from a run with other settings: {name} was {then}, and is now {now}"
            )));
        }
        let mut done = HashMap::new();
        for (line, number) in lines.zip(2..) {
            let damaged =
                |_| Error::file(path, format!("is damaged at line {number}; remove that line"));
            let Line { key, pred } = serde_json::from_slice(line).map_err(damaged)?;
            done.insert(key, pred);
        }
        file.set_len(whole as u64).and_then(|()| file.seek(SeekFrom::End(0))).map_err(&failed)?;
        Ok(Self { file, path: path.to_owned(), done })
    }

    pub fn get(&self, key: &Key) -> Option<&str> {
        self.done.get(key).map(String::as_str)
    }

    pub fn add(&mut self, key: Key, pred: String) -> Result<()> {
        let line = Line { key, pred };
        let text = serde_json::to_string(&line).expect("a line is plain data") + "\n";
        let written = self.file.write_all(text.as_bytes()).and_then(|()| self.file.sync_data());
        self.done.insert(line.key, line.pred);
        written.map_err(Error::io("write", &self.path))
    }
}
