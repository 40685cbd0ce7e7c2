//! LongBench's files, from a folder that the user names.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
};

use serde::{Deserialize, de::DeserializeOwned};
use xxhash_rust::xxh3::Xxh3;

use super::Task;
use crate::{
    documents::{self, ReadAs},
    error::{Error, Result},
};

/// Where LongBench's repository and its archive keep things.
const FOLDERS: [&str; 4] = ["", "data", "rows", "config"];
const MAX_BYTES: u64 = 512 << 20;

#[derive(Deserialize)]
pub struct Row {
    pub input: String,
    pub context: String,
    pub answers: Vec<String>,
    #[serde(default)]
    pub all_classes: Option<Vec<String>>,
}

/// The rows of one task, and how they are asked.
pub struct Dataset {
    pub task: &'static Task,
    pub rows: Vec<Row>,
    pub answer_tokens: usize,
    /// The official prompt, before `{context}` and after it.
    prompt: [String; 2],
    /// Of all of the above, to tell whether a resumed run has the same data.
    pub hash: String,
}

impl Dataset {
    /// With at most the first `limit` rows.
    pub fn load(folder: &Path, task: &'static Task, limit: usize) -> Result<Self> {
        let (prompts, prompt): (_, String) = setting(folder, "dataset2prompt.json", task)?;
        let (_, answer_tokens): (_, usize) = setting(folder, "dataset2maxlen.json", task)?;
        let Some((before, after)) = prompt.split_once("{context}") else {
            return Err(Error::file(
                &prompts,
                format!("has no {{context}} for {}; use LongBench's own", task.name),
            ));
        };
        let way_out = "put it there, or leave the task out with --tasks";
        let path = find(
            folder,
            &[format!("{}.jsonl", task.name), format!("{}_e.jsonl", task.name)],
            way_out,
        )?;

        let (mut rows, mut hash) = (Vec::new(), Xxh3::new());
        hash.update(format!("{prompt}{answer_tokens}").as_bytes());
        let file = BufReader::new(File::open(&path).map_err(Error::io("read", &path))?);
        if file.get_ref().metadata().is_ok_and(|file| file.len() > MAX_BYTES) {
            let problem =
                format!("is larger than the {} MiB that a task may have", MAX_BYTES >> 20);
            return Err(Error::file(&path, format!("{problem}; keep fewer rows in it")));
        }
        for (line, number) in file.lines().zip(1..) {
            let malformed = |cause: &dyn std::fmt::Display| {
                Error::file(
                    &path,
                    format!("has a malformed row at line {number} ({cause}); mend or remove it"),
                )
            };
            let line = line.map_err(|cause| malformed(&cause))?;
            let line = line.trim_start_matches('\u{feff}').trim();
            if rows.len() == limit {
                break;
            } else if !line.is_empty() {
                let row: Row = serde_json::from_str(line)
                    .map_err(|cause| malformed(&cause.to_string().replace("at line 1 ", "at ")))?;
                if row.answers.is_empty() {
                    return Err(malformed(&"it has no answers"));
                }
                hash.update(line.as_bytes());
                rows.push(row);
            }
        }
        if rows.is_empty() {
            return Err(Error::file(
                &path,
                "has no rows; download it again, or leave the task out with --tasks",
            ));
        }
        let hash = format!("{:016x}", hash.digest());
        Ok(Self { task, rows, answer_tokens, prompt: [before.into(), after.into()], hash })
    }

    /// The prompt for `row`, up to the end of its context and from there on. Braces in the row
    /// stay text.
    pub fn prompt(&self, row: &Row) -> [String; 2] {
        let [before, after] =
            self.prompt.each_ref().map(|part| part.replace("{input}", &row.input));
        [before + &row.context, after]
    }

    /// From 0 to 1.
    pub fn score(&self, row: &Row, prediction: &str) -> f64 {
        self.task.score(prediction, &row.answers, row.all_classes.as_deref().unwrap_or_default())
    }
}

fn find(folder: &Path, names: &[String], way_out: &str) -> Result<PathBuf> {
    let mut places =
        names.iter().flat_map(|name| FOLDERS.map(|inner| folder.join(inner).join(name)));
    places
        .find(|path| path.is_file())
        .ok_or_else(|| Error::file(&folder.join(&names[0]), format!("is missing; {way_out}")))
}

/// What one of LongBench's two configuration files says of `task`, and that file's path.
fn setting<T: DeserializeOwned>(folder: &Path, name: &str, task: &Task) -> Result<(PathBuf, T)> {
    let path =
        find(folder, &[name.into()], "copy it from the config folder of LongBench's repository")?;
    let bad = |problem: String| Error::file(&path, format!("{problem}; use LongBench's own"));
    let mut all: HashMap<String, T> =
        serde_json::from_str(&documents::read_file(&path, ReadAs::Text)?.content)
            .map_err(|cause| bad(format!("is malformed ({cause})")))?;
    let value =
        all.remove(task.name).ok_or_else(|| bad(format!("lacks the task {}", task.name)))?;
    Ok((path, value))
}
