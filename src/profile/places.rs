//! Where a model's profile lives.

use std::path::PathBuf;

use crate::{
    error::{Error, Result},
    files,
    llama::model::Model,
    models::{locate, ollama},
};

/// The metadata key of a profile inside a GGUF file.
pub(super) const KEY: &str = "ripple.profile";

/// In the user's cache folder, under a name that follows the weights wherever they are moved.
pub fn cached(model: &Model) -> Option<PathBuf> {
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
