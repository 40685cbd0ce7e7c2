//! A folder's files, each under its path.

use std::{path::Path, sync::LazyLock};

use ignore::{
    DirEntry, WalkBuilder,
    overrides::{Override, OverrideBuilder},
};
use regex::Regex;

use super::{MAX_BYTES, ReadAs, Text, check_size, listed, read_file};
use crate::error::{Error, Result};

/// The names of lock files, bundles and source maps.
static GENERATED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(\.lock|-lock\.(json|yaml)|\.lock\.(json|hcl)|shrinkwrap\.json|^go\.sum|\.(min|bundle)\.(m?js|css)|\.(js|css)\.map)$").expect("it is valid")
});
/// A script or a style sheet whose lines are longer than this, on average, is minified.
const MINIFIED_LINE: usize = 500;

/// Files are chosen as ripgrep chooses them: no links, and no hidden or ignored ones that `globs` do not ask for.
pub fn files_in(
    folder: &Path,
    globs: Override,
) -> impl Iterator<Item = std::result::Result<DirEntry, ignore::Error>> + use<> {
    let is_file = |entry: &DirEntry| entry.file_type().is_some_and(|kind| kind.is_file());
    let walk = WalkBuilder::new(folder)
        .require_git(false)
        .overrides(globs)
        .sort_by_file_name(Ord::cmp)
        .build();
    walk.filter(move |entry| entry.as_ref().map_or(true, is_file))
}

/// `--glob`, for the files in `folder`.
pub fn globs(folder: &Path, patterns: &[String]) -> Result<Override> {
    let mut builder = OverrideBuilder::new(folder);
    let added = patterns.iter().try_for_each(|pattern| builder.add(pattern).map(drop));
    added.and_then(|()| builder.build()).map_err(|cause| Error::Invalid(format!("--glob: {cause}")))
}

/// The text of each file in `folder` that `patterns` allow, under its path without `base`.
pub fn read(folder: &Path, base: &Path, patterns: &[String]) -> Result<Text> {
    let globs = globs(folder, patterns)?;
    let (mut all, mut unread, mut generated) = (Text::default(), Vec::new(), Vec::new());
    for entry in files_in(folder, globs.clone()) {
        let Ok(entry) = entry.map_err(|error| all.notices.push(error.to_string())) else {
            continue;
        };
        let (path, file_name) = (entry.path(), entry.file_name().to_string_lossy());
        let name = path.strip_prefix(base).unwrap_or(path).display().to_string();
        let is_minified = |text: &str| {
            [".js", ".mjs", ".css"].iter().any(|end| name.ends_with(end))
                && text.len() > MINIFIED_LINE * text.lines().count()
        };
        let is_wanted = globs.matched(path, false).is_whitelist();
        let fits = entry.metadata().is_ok_and(|file| file.len() <= MAX_BYTES);
        match fits.then(|| read_file(path, ReadAs::Source)) {
            Some(Ok(text))
                if is_wanted || !(GENERATED.is_match(&file_name) || is_minified(&text.content)) =>
            {
                all.join(text.labelled(&name))
            }
            Some(Ok(_)) => generated.push(name),
            _ => unread.push(name),
        }
        check_size(all.content.len()).map_err(|problem| Error::file(folder, problem))?;
    }
    if all.content.is_empty() {
        let problem = "has no text files, but for hidden, ignored or generated ones; give another, or name some with --glob";
        return Err(Error::file(folder, problem));
    }
    let kinds =
        [("files that give no text", unread), ("generated files that no --glob names", generated)];
    for (kind, names) in kinds.iter().filter(|(_, names)| !names.is_empty()) {
        all.notices.push(format!(
            "{} has {kind}, which are left out: {}",
            folder.display(),
            listed(names)
        ));
    }
    Ok(all)
}
