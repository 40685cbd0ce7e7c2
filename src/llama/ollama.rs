//! Finding a model in Ollama's local store, which is only ever read.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use crate::{Error, Result};

const WEIGHTS: &str = "application/vnd.ollama.image.model";

#[derive(Deserialize)]
struct Manifest {
    layers: Vec<Layer>,
}

#[derive(Deserialize)]
struct Layer {
    #[serde(rename = "mediaType")]
    media_type: String,
    digest: String,
}

/// The user's own store, and that of Ollama's Linux service.
fn stores() -> Vec<PathBuf> {
    match env::var_os("OLLAMA_MODELS").filter(|folder| !folder.is_empty()) {
        Some(folder) => vec![folder.into()],
        None => {
            let homes = dirs::home_dir().into_iter().chain(["/usr/share/ollama".into()]);
            homes.map(|home| home.join(".ollama/models")).collect()
        }
    }
}

/// The GGUF file of `[[host/]namespace/]model[:tag]`.
pub fn find(name: &str) -> Result<PathBuf> {
    let (path, tag) =
        name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((name, "latest"));
    let given: Vec<&str> = path.split('/').chain([tag]).collect();
    if given.len() > 4
        || given.iter().any(|part| part.is_empty() || part.starts_with('.') || part.contains('/'))
    {
        return Err(Error::Invalid(format!(
            "`{name}` is not an Ollama model's name; see ollama list"
        )));
    }
    let parts = [&["registry.ollama.ai", "library"][..4 - given.len()], &given].concat();

    let stores = stores();
    for store in &stores {
        let found =
            parts.iter().try_fold(store.join("manifests"), |folder, part| entry(&folder, part));
        if let Some(manifest) = found {
            return weights(store, &manifest, name);
        }
    }
    let problem = format!("has no model {name}; run ollama pull {name}, or set OLLAMA_MODELS");
    Err(Error::file(&stores[0], problem))
}

/// Ollama's names ignore case.
fn entry(folder: &Path, name: &str) -> Option<PathBuf> {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let exact = Some(folder.join(name)).filter(|path| path.exists());
    exact.or_else(|| {
        entries.find(|entry| entry.file_name().eq_ignore_ascii_case(name)).map(|entry| entry.path())
    })
}

fn weights(store: &Path, path: &Path, name: &str) -> Result<PathBuf> {
    let bad = |problem: &str| Error::file(path, format!("{problem}; run ollama pull {name}"));
    let manifest = fs::read(path).map_err(Error::io("read", path))?;
    let manifest: Manifest = serde_json::from_slice(&manifest).map_err(|_| bad("is damaged"))?;
    let layer = manifest.layers.iter().find(|layer| layer.media_type == WEIGHTS);
    let digest = &layer.ok_or_else(|| bad("lists no GGUF weights, as for a cloud model"))?.digest;
    let hash =
        digest.strip_prefix("sha256:").filter(|hash| hash.chars().all(|c| c.is_ascii_hexdigit()));
    let blob = store.join(format!("blobs/sha256-{}", hash.ok_or_else(|| bad("is damaged"))?));
    if blob.exists() { Ok(blob) } else { Err(bad("lists weights that are not there")) }
}

/// Whether `model` is a file in an Ollama store, however it was named.
pub fn owns(model: &Path) -> bool {
    let is_blob =
        model.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"sha256-"));
    is_blob && crate::files::folder_of(model).join("../manifests").is_dir()
}
