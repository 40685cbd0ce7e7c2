//! Models on the Hugging Face hub, kept in the cache that its other clients share.

mod cache;
mod client;
mod home;
mod listing;

use std::{env, path::PathBuf};

use self::{cache::Cache, client::Client};
use super::{Listed, locate, projector};
use crate::{
    error::{Error, Result},
    event::{Event, Observer},
    llama::split,
};

/// What llama-cli takes when no quantization is named, before the first file.
const PREFERRED: [&str; 2] = ["Q4_K_M", "Q8_0"];
/// Other GGUF files that go with a model and are not one.
const COMPANIONS: [&str; 5] = ["imatrix", "mtp-", "eagle3-", "dflash-", "dspark-"];

/// The first file of `user/repo[:quant]`, downloaded if need be, along with a profile that was
/// published beside it, and its projector if `with_projector`. `file` names one exactly. When the hub fails or refuses, or `offline`
/// forbids it, the cache serves.
pub fn fetch(
    name: &str,
    file: Option<&str>,
    with_projector: bool,
    offline: bool,
    observer: Observer<'_>,
) -> Result<PathBuf> {
    let (repo, quant) =
        name.split_once(':').map_or((name, None), |(repo, quant)| (repo, Some(quant)));
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
    if repo.matches('/').count() != 1 || !repo.chars().all(plain) || !listing::is_safe(repo) {
        return Err(Error::Invalid(format!(
            "`{name}` is not a hub model; give user/repo or user/repo:quant"
        )));
    }
    let cache = Cache::new(repo)?;
    let cached = || {
        cache.snapshots().into_iter().find_map(|(folder, files)| {
            let parts = parts(choose(&files, quant, file)?);
            parts.iter().all(|part| files.contains(part)).then(|| folder.join(&parts[0]))
        })
    };
    let is_on = |value: String| ["1", "true", "yes", "on"].contains(&value.to_lowercase().as_str());
    if offline || env::var("HF_HUB_OFFLINE").is_ok_and(is_on) {
        return cached().ok_or_else(|| {
            Error::Hub(format!("{name} has not been downloaded; run once without --offline"))
        });
    }

    download(repo, quant, file, with_projector, &cache, observer).or_else(|error| {
        let Some(path) = cached().filter(|_| matches!(error, Error::Hub(_))) else {
            return Err(error);
        };
        let _ =
            observer(Event::Notice(&format!("{error}; using the copy that was downloaded before")));
        Ok(path)
    })
}

/// The models that are whole in the cache.
pub fn list() -> Vec<Listed> {
    let mut models = Vec::new();
    for (repo, cache) in Cache::all() {
        // A quantization names the file that the first snapshot with such a file has.
        let (snapshots, mut seen) = (cache.snapshots(), Vec::new());
        let chosen =
            |quant: &str| snapshots.iter().find_map(|(_, files)| choose(files, Some(quant), None));
        for (folder, files) in &snapshots {
            for file in files.iter().filter(|file| is_model(file)) {
                let size = |part: &String| Some(folder.join(part).metadata().ok()?.len());
                let bytes: Option<u64> = parts(file).iter().map(size).sum();
                let Some(bytes) = bytes.filter(|_| !seen.contains(&file)) else { continue };
                seen.push(file);
                let stem = split::stem(file.as_ref());
                let quant = stem.rsplit(['-', '.']).next().unwrap_or_default();
                let arguments = match chosen(quant) == Some(file.as_str()) {
                    true => vec!["-hf".into(), format!("{repo}:{quant}")],
                    false => vec!["-hf".into(), repo.clone(), "-hff".into(), file.clone()],
                };
                models.push(Listed { arguments, path: folder.join(file), bytes });
            }
        }
    }
    models
}

/// [`fetch`], from the hub's latest commit.
fn download(
    repo: &str,
    quant: Option<&str>,
    file: Option<&str>,
    with_projector: bool,
    cache: &Cache,
    observer: Observer<'_>,
) -> Result<PathBuf> {
    let client = Client::new(repo);
    let listing = client.list()?;
    let names: Vec<String> = listing.files.iter().map(|file| file.path.clone()).collect();
    let Some(first) = choose(&names, quant, file) else {
        let models: Vec<&str> =
            names.iter().map(String::as_str).filter(|name| is_model(name)).collect();
        return Err(Error::Hub(match models[..] {
            [] => {
                format!("{repo} has no GGUF model; look for a repository whose name ends in -GGUF")
            }
            _ => format!(
                "{repo} has no {} model; it has {}",
                file.or(quant).unwrap_or_default(),
                models.join(", ")
            ),
        }));
    };

    let sidecar = locate::sidecar(first.as_ref()).to_string_lossy().into_owned();
    // A profile serves every quantization, so any will do where this one has none of its own.
    let profile = names.iter().find(|name| **name == sidecar);
    let profile = profile.or_else(|| {
        names.iter().find(|name| name.ends_with(locate::SIDECAR)).filter(|_| is_one_model(&names))
    });
    let mut own = parts(first);
    own.extend(projector::choose(first, &names).filter(|_| with_projector).map(str::to_owned));
    cache.check_room(listing.files.iter().filter(|file| own.contains(&file.path)))?;
    // The first part comes last: without it nothing looks whole.
    let wanted = own.into_iter().rev().map(|part| (part.clone(), part));
    for (remote, local) in
        profile.map(|profile| (profile.clone(), sidecar)).into_iter().chain(wanted)
    {
        let missing = || {
            Error::Hub(format!(
                "{repo} lacks {remote}, a part of the model; choose another quantization"
            ))
        };
        let file = listing.files.iter().find(|file| file.path == remote).ok_or_else(missing)?;
        cache.store(file, &listing.commit, &local, |part| {
            client.download(file, &listing.commit, part, observer)
        })?;
    }
    cache.finish(&listing.commit).map(|folder| folder.join(first))
}

pub(super) fn is_model(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    locate::is_model(name.as_ref()) && !COMPANIONS.iter().any(|word| name.contains(word))
}

/// Whether a repository publishes just one profile, which is then taken to be for all its files.
fn is_one_model(names: &[String]) -> bool {
    names.iter().filter(|name| name.ends_with(locate::SIDECAR)).count() == 1
}

fn choose<'a>(names: &'a [String], quant: Option<&str>, file: Option<&str>) -> Option<&'a str> {
    let models = || names.iter().map(String::as_str).filter(|name| is_model(name));
    // As a word of its own, so that F16 does not find BF16, nor Q4_0 find Q4_0_4_4.
    let with = |quant: &str| {
        let word = |name: &&str| {
            let (name, quant) = (name.to_uppercase(), quant.to_uppercase());
            name.match_indices(&quant).any(|(at, _)| {
                !name[..at].ends_with(char::is_alphanumeric)
                    && name[at + quant.len()..].starts_with(['.', '-'])
            })
        };
        models().find(word)
    };
    match (file, quant) {
        (Some(file), _) => names.iter().map(String::as_str).find(|name| *name == file),
        (None, Some(quant)) => with(quant),
        (None, None) => PREFERRED.into_iter().find_map(with).or_else(|| models().next()),
    }
}

/// All files of the model whose first is `first`.
fn parts(first: &str) -> Vec<String> {
    match first.strip_suffix(".gguf").and_then(split::split) {
        Some((stem, _, count)) => {
            (1..=count).map(|number| split::part_name(stem, number, count)).collect()
        }
        None => vec![first.into()],
    }
}

#[test]
fn a_quantization_is_chosen_as_a_word_of_its_own() {
    let names = [
        "mmproj-F16.gguf",
        "dflash-m-Q8_0.gguf",
        "m-BF16.gguf",
        "m-f16.gguf",
        "Q8/m-Q8_0-00002-of-00002.gguf",
        "Q8/m-Q8_0-00001-of-00002.gguf",
    ];
    let names = names.map(String::from);
    assert_eq!(choose(&names, Some("F16"), None), Some("m-f16.gguf"));
    assert_eq!(choose(&names, Some("Q8"), None), None);
    assert_eq!(parts(choose(&names, None, None).unwrap()), [names[5].clone(), names[4].clone()]);
    assert_eq!(choose(&names[..4], None, None), Some("m-BF16.gguf"));
}
