//! Reading and writing the profile file.

use std::path::Path;

use super::{Contents, Profile};
use crate::{
    documents::{self, ReadAs},
    error::{Error, Result},
    files,
    llama::model::Model,
};

pub(super) const FORMAT: &str = "ripple-llama-profile";
pub(super) const VERSION: u32 = 1;
/// Ten times the largest that can be measured.
const MAX_BYTES: usize = 4 << 20;

impl Profile {
    /// Reads the profile at `path`, and checks that it is `model`'s.
    pub fn load(path: impl AsRef<Path>, model: &Model) -> Result<Self> {
        let path = path.as_ref();
        let json = match documents::read_file(path, ReadAs::Text) {
            Err(Error::File { .. }) => return Err(refusal(path, "is not a profile", model)),
            other => other?.content,
        };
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
}

pub(super) fn refusal(path: &Path, problem: &str, model: &Model) -> Error {
    Error::file(path, format!("{problem}; run ripple-llama profile {}", model.path().display()))
}
