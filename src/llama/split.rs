//! The names of a model's files, where it is split into several.

use std::path::Path;

/// A model's name without `.gguf`, and without the `-00001-of-00003` of a split one.
pub fn stem(model: &Path) -> String {
    let name = model.file_name().unwrap_or_default().to_string_lossy();
    let name = name.strip_suffix(".gguf").or(name.strip_suffix(".GGUF")).unwrap_or(&name);
    split(name).map_or(name, |(stem, ..)| stem).to_owned()
}

/// Splits `NAME-00002-of-00003` into `NAME`, 2 and 3.
pub fn split(stem: &str) -> Option<(&str, usize, usize)> {
    let (rest, count) = stem.rsplit_once("-of-")?;
    let (name, number) = rest.rsplit_once('-')?;
    let parse = |digits: &str| digits.parse().ok().filter(|&n| n > 0 && digits.len() == 5);
    Some((name, parse(number)?, parse(count)?))
}

/// The file name of a split model's part `number`, from 1.
pub fn part_name(stem: &str, number: usize, count: usize) -> String {
    format!("{stem}-{number:05}-of-{count:05}.gguf")
}
