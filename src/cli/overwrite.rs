//! No command writes over a file that it reads.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::ArgMatches;
use ripple_llama::internal::folder;
use same_file::Handle;

/// The flags that name files, by their IDs. A prompt cache is both.
#[rustfmt::skip]
const INPUTS: [&str; 8] = [
    "file", "system_prompt_file", "chat_template_file", "json_schema_file", "grammar_file", "lora",
    "profile", PROMPT_CACHE,
];
const OUTPUTS: [&str; 4] = ["output", "output_file", "svg", "kept"];
const PROMPT_CACHE: &str = "prompt_cache";

/// Fails if an output of the command is one of its inputs, under any name.
pub fn check(matches: &ArgMatches) -> Result<()> {
    if let Some((_, inner)) = matches.subcommand() {
        return check(inner);
    }
    let paths =
        |id: &&str| matches.try_get_many::<PathBuf>(id).ok().flatten().into_iter().flatten();
    let patterns: Vec<String> =
        matches.try_get_many("glob").ok().flatten().into_iter().flatten().cloned().collect();
    let scaled = || matches.try_get_many::<(PathBuf, f32)>("lora_scaled").ok().flatten();
    let inputs = || {
        INPUTS.iter().flat_map(paths).chain(scaled().into_iter().flatten().map(|(path, _)| path))
    };
    for output in OUTPUTS.iter().flat_map(paths) {
        let is_cache = paths(&PROMPT_CACHE).any(|cache| cache == output);
        // A pipe or a terminal is not replaced.
        let target = Some(output)
            .filter(|path| path.is_file())
            .and_then(|path| Handle::from_path(path).ok());
        let is_input = target.is_some_and(|target| {
            let is_target = |path: &Path| {
                path.is_file() && Handle::from_path(path).is_ok_and(|file| file == target)
            };
            let has_target = |input: &PathBuf| match input.is_dir() {
                true => folder::globs(input, &patterns).is_ok_and(|globs| {
                    folder::files_in(input, globs).flatten().any(|entry| is_target(entry.path()))
                }),
                false => is_target(input),
            };
            inputs().any(has_target) || Handle::stdin().is_ok_and(|input| input == target)
        });
        if is_cache || is_input {
            bail!(
                "{} is read by this command, and would be written over; name another output",
                output.display()
            );
        }
    }
    Ok(())
}
