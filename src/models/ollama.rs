//! Finding a model in Ollama's local store, which is only ever read.

use std::{
    collections::BTreeSet,
    env, fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::Listed;
use crate::{
    error::{Error, Result},
    files,
};

const WEIGHTS: &str = "application/vnd.ollama.image.model";
const ADAPTER: &str = "application/vnd.ollama.image.adapter";
/// The folders of manifests, the newer first, and the two names of Ollama's own registry.
const TREES: [&str; 2] = ["manifests-v2", "manifests"];
const REGISTRY: [&str; 2] = ["ollama.com", "registry.ollama.ai"];

/// A model's layers, or a list of such manifests, one for each of Ollama's engines. An entry of a
/// list may be just the digest of a blob that has the rest.
#[derive(Deserialize)]
struct Manifest {
    layers: Option<Vec<Layer>>,
    manifests: Option<Vec<Manifest>>,
    runner: Option<String>,
    digest: Option<String>,
}

#[derive(Deserialize)]
struct Layer {
    #[serde(rename = "mediaType")]
    media_type: String,
    digest: String,
}

/// The user's own store, and those of Ollama's Linux service.
fn stores() -> Vec<PathBuf> {
    match env::var_os("OLLAMA_MODELS").filter(|folder| !folder.is_empty()) {
        Some(folder) => vec![folder.into()],
        None => {
            let homes = dirs::home_dir().into_iter().chain(["/usr/share/ollama".into()]);
            homes
                .map(|home| home.join(".ollama/models"))
                .chain(["/var/lib/ollama".into()])
                .collect()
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
    let parts = [&[REGISTRY[0], "library"][..4 - given.len()], &given].concat();
    let escaped = parts[0].replace(':', "%3A");
    let hosts = if REGISTRY.contains(&parts[0]) { REGISTRY } else { [&escaped, parts[0]] };

    let stores = stores();
    for store in &stores {
        let places = TREES.iter().flat_map(|tree| hosts.map(|host| [*tree, host]));
        for place in places {
            let mut names = place.iter().chain(&parts[1..]);
            if let Some(path) = names.try_fold(store.clone(), |folder, name| entry(&folder, name)) {
                return Entry { store, path: &path, name }.weights();
            }
        }
    }
    let is_closed = |store: &&PathBuf| {
        fs::read_dir(store).is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied)
    };
    Err(match stores.iter().find(is_closed) {
        Some(store) => Error::file(store, "may not be read by you; join the group ollama"),
        None => Error::file(
            &stores[0],
            format!(
                "has no model {name}; see ollama list, run ollama pull {name}, or set OLLAMA_MODELS"
            ),
        ),
    })
}

/// The models that [`find`] can give, under their shortest names.
pub fn list() -> Vec<Listed> {
    let within = |folder: PathBuf| {
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let trees = stores().into_iter().flat_map(|store| TREES.map(|tree| store.join(tree)));
    let manifests = trees.flat_map(within).flat_map(within).flat_map(within).flat_map(within);
    let name = |manifest: PathBuf| {
        let mut parts = manifest.iter().rev().map(|part| part.to_str());
        let [tag, model, namespace, host] = [(); 4].map(|()| parts.next().flatten());
        let (host, namespace) = (host?.replace("%3A", ":"), namespace?);
        let start = match (REGISTRY.contains(&&*host), namespace) {
            (true, "library") => String::new(),
            (true, _) => format!("{namespace}/"),
            (false, _) => format!("{host}/{namespace}/"),
        };
        Some(format!("{start}{}:{}", model?, tag?))
    };
    let listed = |name: String| {
        let path = find(&name).ok()?;
        let bytes = path.metadata().ok()?.len();
        Some(Listed { arguments: vec![format!("ollama:{name}")], path, bytes })
    };
    BTreeSet::from_iter(manifests.filter_map(name)).into_iter().filter_map(listed).collect()
}

/// Ollama's names ignore case. A link that leads nowhere is no entry.
fn entry(folder: &Path, name: &str) -> Option<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let alike = entries.filter(|entry| entry.file_name().eq_ignore_ascii_case(name));
    [folder.join(name)]
        .into_iter()
        .chain(alike.map(|entry| entry.path()))
        .find(|path| path.exists())
}

/// The manifest at `path`, of the model `name`.
struct Entry<'a> {
    store: &'a Path,
    path: &'a Path,
    name: &'a str,
}

impl Entry<'_> {
    fn bad(&self, problem: &str) -> Error {
        Error::file(self.path, format!("{problem}; run ollama pull {}", self.name))
    }

    fn read(&self, path: &Path) -> Result<Manifest> {
        let bytes = files::read_small(path).map_err(Error::io("read", path))?;
        serde_json::from_slice(&bytes).map_err(|_| self.bad("is damaged"))
    }

    fn blob(&self, digest: &str) -> Result<PathBuf> {
        let hash = digest
            .strip_prefix("sha256:")
            .filter(|hash| hash.chars().all(|c| c.is_ascii_hexdigit()));
        let hash = hash.ok_or_else(|| self.bad("is damaged"))?;
        let blob = self.store.join(format!("blobs/sha256-{hash}"));
        if blob.exists() { Ok(blob) } else { Err(self.bad("lists weights that are not there")) }
    }

    /// Of a list, the first whose weights were pulled, with llama.cpp's before the others.
    fn weights(&self) -> Result<PathBuf> {
        let mut manifest = self.read(self.path)?;
        let mut list = manifest.manifests.take().unwrap_or_default();
        list.sort_by_key(|entry| entry.runner.as_deref() != Some("llamacpp"));
        let found = list.into_iter().map(|entry| match (&entry.layers, &entry.digest) {
            (None, Some(digest)) => self.weights_in(self.read(&self.blob(digest)?)?),
            _ => self.weights_in(entry),
        });
        let best =
            found.reduce(|best, next| if best.is_err() && next.is_ok() { next } else { best });
        best.unwrap_or_else(|| self.weights_in(manifest))
    }

    fn weights_in(&self, manifest: Manifest) -> Result<PathBuf> {
        let layers = manifest.layers.unwrap_or_default();
        let of =
            |kind: &str| layers.iter().filter(|layer| layer.media_type == kind).collect::<Vec<_>>();
        let unsupported = |problem: &str| {
            Error::Unsupported(format!(
                "Ollama's {} {problem}; give a GGUF file, or use -hf",
                self.name
            ))
        };
        match of(WEIGHTS)[..] {
            [] => Err(self.bad("lists no GGUF weights, as for a cloud or an MLX model")),
            _ if !of(ADAPTER).is_empty() => {
                Err(unsupported("needs a LoRA adapter, which would not be applied"))
            }
            [layer] => self.blob(&layer.digest),
            _ => Err(unsupported("is split into parts that llama.cpp cannot find by name")),
        }
    }
}

/// Whether `model` is a file in an Ollama store, however it was named.
pub fn owns(model: &Path) -> bool {
    let is_blob =
        model.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"sha256-"));
    is_blob && TREES.iter().any(|tree| files::folder_of(model).join("..").join(tree).is_dir())
}
