//! Where a model's profile lives.

use std::path::PathBuf;

use super::{Profile, file::refusal};
use crate::{Error, Model, Result, files, llama::locate};

/// The metadata key of a profile inside a GGUF file.
pub(super) const KEY: &str = "ripple.profile";

/// `MODEL-STEM.ripple.json`, beside the model.
fn sidecar(model: &Model) -> PathBuf {
    model.path().with_file_name(format!("{}.ripple.json", locate::stem(model.path())))
}

/// In the user's cache folder, under a name that follows the weights wherever they are moved.
fn cached(model: &Model) -> Option<PathBuf> {
    Some(files::cache_folder()?.join(format!("profiles/{}.ripple.json", model.fingerprint.weights)))
}

/// Where a new profile goes: beside the model, or in the cache folder if that cannot be written.
pub fn destination(model: &Model) -> Result<PathBuf> {
    let sidecar = sidecar(model);
    match (files::check_writable(&sidecar), cached(model)) {
        (Ok(()), _) => Ok(sidecar),
        // A sidecar would hide the new profile.
        (Err(_), Some(cached)) if !sidecar.exists() => {
            let folder = files::folder_of(&cached);
            std::fs::create_dir_all(folder).map_err(Error::io("make the folder", folder))?;
            files::check_writable(&cached).map(|()| cached)
        }
        (Err(error), _) => Err(error),
    }
}

impl Profile {
    /// The profile beside `model`, else the one inside it, else the one in the user's cache folder.
    /// One that is damaged or another model's is an error, and is not passed over.
    pub fn find(model: &Model) -> Result<Option<Self>> {
        let sidecar = sidecar(model);
        if sidecar.exists() {
            return Self::load(sidecar, model).map(Some);
        }
        if let Some(bundled) = Self::bundled(model)? {
            return Ok(Some(bundled));
        }
        cached(model).filter(|path| path.exists()).map(|path| Self::load(path, model)).transpose()
    }

    /// The profile inside `model`'s file.
    #[doc(hidden)]
    pub fn bundled(model: &Model) -> Result<Option<Self>> {
        let refuse = |problem: String| {
            refusal(model.path(), &format!("has a profile that {problem}"), model)
        };
        model
            .weights
            .metadata(KEY)
            .map(|json| Self::parse_for(&json, model).map_err(refuse))
            .transpose()
    }
}
