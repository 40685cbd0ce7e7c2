//! Where a model's profile lives.

use std::path::PathBuf;

use super::{Profile, file::refusal};
use crate::{
    error::{Error, Result},
    files,
    llama::model::Model,
    models::{locate, ollama},
};

/// The metadata key of a profile inside a GGUF file.
pub(super) const KEY: &str = "ripple.profile";

/// In the user's cache folder, under a name that follows the weights wherever they are moved.
fn cached(model: &Model) -> Option<PathBuf> {
    Some(files::cache_folder()?.join(format!("profiles/{}.ripple.json", model.fingerprint.weights)))
}

/// Where a new profile goes: beside the model, or in the cache folder if the model's folder is
/// read-only, or is Ollama's or the hub's to manage.
pub fn destination(model: &Model) -> Result<PathBuf> {
    let (sidecar, path) = (locate::sidecar(model.path()), model.path());
    let is_managed = ollama::owns(path) || files::is_hub_link(path);
    // A sidecar that exists would hide a profile anywhere else.
    let stays = sidecar.exists() && !ollama::owns(path);
    let path = match cached(model) {
        Some(cached) if !stays && (is_managed || files::check_writable(&sidecar).is_err()) => {
            let folder = files::folder_of(&cached);
            std::fs::create_dir_all(folder).map_err(Error::io("make the folder", folder))?;
            cached
        }
        _ => sidecar,
    };
    files::check_writable(&path).map(|()| path)
}

impl Profile {
    /// The profile beside `model`, else the one inside it, else the one in the user's cache folder.
    /// One that is damaged or another model's is an error, and is not passed over.
    pub fn find(model: &Model) -> Result<Option<Self>> {
        let sidecar = locate::sidecar(model.path());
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
