//! A folder's text files, each under its path.

use std::path::Path;

use ignore::{DirEntry, WalkBuilder};

use super::{MAX_BYTES, ReadAs, Text, check_size, read_file, with_label};
use crate::error::{Error, Result};

/// The files that a notice names.
const MOST_NAMED: usize = 3;

/// Hidden files, links and what `.gitignore` lists are left out, as ripgrep leaves them.
pub fn files_in(
    folder: &Path,
) -> impl Iterator<Item = std::result::Result<DirEntry, ignore::Error>> + use<> {
    let is_file = |entry: &DirEntry| entry.file_type().is_some_and(|kind| kind.is_file());
    let walk = WalkBuilder::new(folder).require_git(false).sort_by_file_name(Ord::cmp).build();
    walk.filter(move |entry| entry.as_ref().map_or(true, is_file))
}

/// The text of each file in `folder`, under its path without `base`.
pub fn read(folder: &Path, base: &Path) -> Result<Text> {
    let (mut all, mut skipped) = (Text::default(), Vec::new());
    for entry in files_in(folder) {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                all.notices.push(error.to_string());
                continue;
            }
        };
        let name = entry.path().strip_prefix(base).unwrap_or(entry.path()).display();
        let fits = entry.metadata().is_ok_and(|file| file.len() <= MAX_BYTES);
        match fits.then(|| read_file(entry.path(), ReadAs::Source)) {
            Some(Ok(Text { content, notices })) => {
                all.content += &(with_label(&name.to_string(), &content) + "\n\n");
                all.notices.extend(notices);
            }
            _ => skipped.push(name.to_string()),
        }
        check_size(all.content.len()).map_err(|problem| Error::file(folder, problem))?;
    }
    if all.content.is_empty() {
        return Err(Error::file(
            folder,
            "has no text files, but for hidden or ignored ones; give another",
        ));
    } else if !skipped.is_empty() {
        let more = skipped.len().saturating_sub(MOST_NAMED);
        let names = skipped[..skipped.len() - more].join(", ");
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        all.notices.push(format!(
            "{} has files that give no text, and are left out: {names}{more}",
            folder.display()
        ));
    }
    Ok(all)
}
