//! Reading and writing the profile file.

use std::path::{Path, PathBuf};
use std::{fs::File, io::Read};

use super::{
    Contents, Profile, bundle,
    places::{KEY, cached},
};
use crate::{
    error::{Error, Result},
    event::Observer,
    files,
    llama::model::Model,
    models::locate,
};

pub(super) const FORMAT: &str = "ripple-llama-profile";
pub(super) const VERSION: u32 = 1;
/// Ten times the largest that can be measured.
const MAX_BYTES: usize = 4 << 20;

impl Profile {
    /// Reads the profile at `path`, and checks that it is `model`'s.
    pub fn load(path: impl AsRef<Path>, model: &Model) -> Result<Self> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        let read = File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
        read.map_err(Error::io("read", path))?;
        let (json, ..) = encoding_rs::UTF_8.decode(&bytes);
        if json.contains('\0') {
            return Err(refusal(path, "is not a profile", model));
        }
        Self::parse_for(&json, model).map_err(|problem| refusal(path, &problem, model))
    }

    /// Writes the profile to `path`, whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        files::write_bytes(path.as_ref(), self.to_json().as_bytes())
    }

    /// Tells this profile from others.
    #[doc(hidden)]
    pub fn digest(&self) -> String {
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(self.to_json().as_bytes()))
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string_pretty(&self.0).expect("a profile is plain data") + "\n"
    }

    /// The error says what is wrong, as the rest of a sentence about the file.
    pub(super) fn parse_for(json: &str, model: &Model) -> std::result::Result<Self, String> {
        let profile = Self::parse(json)?;
        profile.mismatch(model).map_or(Ok(profile), Err)
    }

    /// Reads a profile without checking whose it is.
    #[doc(hidden)]
    pub fn parse(json: &str) -> std::result::Result<Self, String> {
        if json.len() > MAX_BYTES {
            return Err(format!(
                "is larger than the {} MiB that a profile may be",
                MAX_BYTES >> 20
            ));
        }
        let damaged = |cause: serde_json::Error| format!("is damaged ({cause})");
        let value: serde_json::Value = serde_json::from_str(json).map_err(damaged)?;
        if value["format"] != FORMAT {
            return Err("is not a profile".into());
        }
        match value["version"].as_u64() {
            Some(1) => {}
            Some(version @ 2..) => {
                let problem = format!(
                    "has format version {version}, which is newer than this program's {VERSION}"
                );
                return Err(format!("{problem}; upgrade ripple-llama, or measure it again"));
            }
            _ => return Err("is damaged (it has no version)".into()),
        }
        let contents: Contents = serde_json::from_value(value).map_err(damaged)?;
        let sound = |value: f64| (0.0..1e9).contains(&value);
        if let Some(entry) =
            contents.layers.iter().find(|entry| !sound(entry.sensitivity) || !sound(entry.local))
        {
            return Err(format!(
                "is damaged (layer {} has an impossible sensitivity)",
                entry.layer
            ));
        }
        if !contents.curve.is_valid() {
            return Err("is damaged (its curve is impossible)".into());
        }
        Ok(Self(contents))
    }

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

    /// Writes a copy of `model` with this profile inside, and returns its files: `output`, or the
    /// parts named after it if the model is split. No existing file is written over.
    pub fn bundle(
        &self,
        model: &Model,
        output: impl AsRef<Path>,
        observer: Observer<'_>,
    ) -> Result<Vec<PathBuf>> {
        if let Some(mismatch) = self.mismatch(model) {
            return Err(Error::Invalid(format!("the profile {mismatch}; measure this model")));
        }
        bundle::write(model, &self.to_json(), output.as_ref(), observer)
    }
}

fn refusal(path: &Path, problem: &str, model: &Model) -> Error {
    Error::file(path, format!("{problem}; run ripple-llama profile {}", model.path().display()))
}
