//! Where the hub's other clients keep their files.

use std::{
    env,
    path::{Path, PathBuf},
};

use crate::files;

/// As in the hub's Python client, a `~` that no shell has seen is the home folder too.
pub fn path_from(variable: &str) -> Option<PathBuf> {
    let path = PathBuf::from(env::var_os(variable).filter(|value| !value.is_empty())?);
    let in_home = path.strip_prefix("~").ok().and_then(|rest| Some(dirs::home_dir()?.join(rest)));
    Some(in_home.unwrap_or(path))
}

pub fn read_line(path: &Path) -> Option<String> {
    Some(String::from_utf8(files::read_small(path).ok()?).ok()?.trim().to_owned())
}

/// The token that logging in has stored.
pub fn stored_token() -> Option<String> {
    read_line(&path_from("HF_TOKEN_PATH").or_else(|| Some(home()?.join("token")))?)
}

/// `HF_HOME`, or its default.
pub fn home() -> Option<PathBuf> {
    let caches = || path_from("XDG_CACHE_HOME").or_else(|| Some(dirs::home_dir()?.join(".cache")));
    path_from("HF_HOME").or_else(|| Some(caches()?.join("huggingface")))
}
