use std::{collections::BTreeSet, ffi::OsString, path::Path};

use clap::CommandFactory;

use super::*;
use crate::cli::Cli;

fn rewritten(line: &str) -> Result<String, String> {
    let arguments = ["r"].into_iter().chain(line.split(' ')).map(OsString::from);
    let arguments = rewrite(arguments, &Cli::command()).map_err(|error| error.to_string())?;
    Ok(arguments[1..].join(" ".as_ref()).into_string().unwrap())
}

#[test]
fn flags_are_rewritten_and_their_values_are_not() {
    for (line, expected) in [
        ("run -ub=64 --json -ngl 0", "run --ubatch-size=64 --json --gpu-layers 0"),
        ("run -p -fa -fbook_1 --top_p 1", "run -p -fa -fbook_1 --top-p 1"),
        ("run -p -sys -sys -ub -- -ctk", "run -p -sys --system-prompt -ub -- -ctk"),
        ("-v serve --jinja -fa on -n -1 --metrics", "-v serve -n -1"),
        ("chat --flash-attn model.gguf -fa=auto -i", "chat model.gguf"),
        ("bench --beside -ngl all", "bench --beside --gpu-layers all"),
        (
            "eval kl -ctk q8_0 --method stock,auto",
            "eval kl --cache-type-k q8_0 --method stock,auto",
        ),
        ("serv --port 1 --jinja", "serv --port 1 --jinja"),
        ("run --budgte 1", "run --budgte 1"),
        ("run -ctk q5_9", "run --cache-type-k q5_9"),
    ] {
        assert_eq!(rewritten(line).as_deref(), Ok(expected));
    }
}

#[test]
fn all_that_is_refused_is_named_at_once() {
    for (line, named) in [
        ("run -sp", "-sp is not supported by run"),
        ("run -fa off", "-fa off is not"),
        ("run -i -np 2 --port 1", "-i, -np, --port are not"),
        (
            "serve --keep -1 --jinja -sm tensor --numa=x --made-up",
            "--keep, -sm tensor, --numa, --made-up are",
        ),
        ("run --chat_template chatml", "for --chat_template, give a Jinja file"),
    ] {
        let message = rewritten(line).unwrap_err();
        assert!(message.contains(named), "{message}");
    }
}

/// Those of llama-cli, llama-completion and llama-server.
fn flags_of_llama_cpp() -> BTreeSet<String> {
    let folder = Path::new(option_env!("LLAMA_CPP_SOURCE").unwrap_or_default());
    let source = std::fs::read_to_string(folder.join("common/arg.cpp")).unwrap();
    let list = regex::Regex::new(r#"\{\s*"-[^}]*\}"#).unwrap();
    let mut flags = BTreeSet::new();
    for option in source.split("add_opt(common_arg(").skip(1) {
        let programs = option.split_once("set_examples(").map(|(_, rest)| rest.split(')').next());
        let ours = ["_COMMON", "_CLI", "_COMPLETION", "_SERVER", "mmproj_examples"];
        if programs.flatten().is_none_or(|named| ours.iter().any(|one| named.contains(one))) {
            let lists = list.find_iter(option.split("](common_params").next().unwrap());
            let names = lists.flat_map(|list| list.as_str().split('"').skip(1).step_by(2));
            flags.extend(names.map(String::from));
        }
    }
    flags
}

#[test]
fn each_flag_of_llama_cpp_is_ours_or_accepted_or_refused() {
    let mut root = Cli::command().version("1");
    root.build();
    let commands = ["run", "chat", "serve"].map(|name| root.find_subcommand(name).unwrap());
    let theirs = flags_of_llama_cpp();
    let is_unclear = |flag: &&String| {
        let mut all = commands.into_iter().chain([&root]);
        let is_ours = all.any(|command| find(command, &long_name(flag)).is_some());
        let accepted = ACCEPTED.iter().filter(|one| has(one.names, flag)).count();
        usize::from(is_ours) + accepted + usize::from(has(LACKING, flag)) != 1
    };
    assert_eq!(Vec::from_iter(theirs.iter().filter(is_unclear)), [""; 0]);

    let lists = ACCEPTED.iter().map(|one| one.names).chain(INSTEAD.iter().map(|(names, _)| *names));
    let listed = lists.chain([LACKING]).flat_map(str::split_whitespace);
    let listed = listed.chain(LONG_NAMES.iter().map(|(short, _)| *short));
    // Model cards still have the flag that llama.cpp has dropped.
    assert_eq!(Vec::from_iter(listed.filter(|&flag| !theirs.contains(flag))), ["--mmap"]);
}
