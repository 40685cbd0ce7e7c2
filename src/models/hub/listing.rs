//! The files of a repository, as the hub lists them.

use serde::Deserialize;

pub struct Listing {
    pub commit: String,
    pub files: Vec<RemoteFile>,
}

#[derive(Deserialize)]
pub struct RemoteFile {
    #[serde(rename = "type")]
    pub kind: String,
    pub path: String,
    #[serde(default)]
    pub size: u64,
    oid: String,
    pub lfs: Option<Large>,
}

#[derive(Deserialize)]
pub struct Large {
    pub oid: String,
}

impl RemoteFile {
    /// Its name among the cache's blobs.
    pub fn hash(&self) -> &str {
        self.lfs.as_ref().map_or(&self.oid, |large| &large.oid)
    }
}

/// Whether a path that the hub gave stays inside the folder that it is joined to.
pub fn is_safe(path: &str) -> bool {
    path.split('/').all(|part| !matches!(part, "" | "." | ".."))
        && !path.contains(|c: char| c.is_control() || ['\\', ':'].contains(&c))
}

#[test]
fn no_path_leaves_the_folder_on_any_system() {
    assert!(is_safe("Q4/model.gguf"));
    assert!(!["../a", "/a", r"..\a", r"C:\a", "C:a"].into_iter().any(is_safe));
}
