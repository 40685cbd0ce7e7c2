//! Finding a model's profile beside it, and the model when the user names none.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::{
    error::{Error, Result},
    files,
    llama::split::{split, stem},
    os,
};

/// How the name of a profile ends.
pub const SIDECAR: &str = ".ripple.json";

/// The only model in `folder`, else the one profiled last, with the reason for the choice.
pub fn default_model(folder: &Path) -> Result<(PathBuf, &'static str)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut models: Vec<PathBuf> =
        entries.map(|entry| entry.path()).filter(|p| is_model(p)).collect();
    if let [_] = models[..] {
        return Ok((models.remove(0), "the only GGUF file in this folder"));
    }
    let last = record().and_then(|record| files::read_small(&record).ok());
    match last.and_then(os::path_of).filter(|path| path.exists()) {
        Some(path) => Ok((path, "the model profiled last")),
        None => Err(Error::Invalid(format!(
            "no model was named, and this folder has {} GGUF files; give the path of one",
            models.len()
        ))),
    }
}

/// Notes that `model` was profiled. It is only a convenience, so a failure is passed over.
pub fn remember(model: &Path) {
    if let (Some(record), Ok(model)) = (record(), std::path::absolute(model)) {
        let _ = fs::create_dir_all(files::folder_of(&record));
        let _ = files::write_bytes(&record, model.as_os_str().as_encoded_bytes());
    }
}

fn record() -> Option<PathBuf> {
    Some(files::cache_folder()?.join("last-model"))
}

/// `MODEL-STEM.ripple.json`, beside the model.
pub fn sidecar(model: &Path) -> PathBuf {
    model.with_file_name(stem(model) + SIDECAR)
}

/// Whether `path` names a GGUF file that is neither a later part of a split one, nor a projector.
pub fn is_model(path: &Path) -> bool {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gguf"))
        && !stem.contains("mmproj")
        && split(&stem).is_none_or(|(_, number, _)| number == 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_model_counts_once_and_is_named_without_its_part() {
        let folder = tempfile::tempdir().unwrap();
        for name in [
            "big-1.5b-00001-of-00002.gguf",
            "big-1.5b-00002-of-00002.gguf",
            "mmproj.gguf",
            "notes.txt",
        ] {
            fs::write(folder.path().join(name), "").unwrap();
        }
        let (path, _) = default_model(folder.path()).unwrap();
        assert!(path.ends_with("big-1.5b-00001-of-00002.gguf"));
        assert_eq!(stem(&path), "big-1.5b");
        assert_eq!(stem(Path::new("best-of-3.Q4_1.gguf")), "best-of-3.Q4_1");
    }
}
