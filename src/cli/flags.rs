//! llama-cli's short flags of several letters, which clap would take for several flags.

use std::ffi::OsString;

use clap::{Command, error::ErrorKind};

const LONG_NAMES: [(&str, &str); 13] = [
    ("-fitt", "--fit-target"),
    ("-np", "--parallel"),
    ("-rea", "--reasoning"),
    ("-hff", "--hf-file"),
    ("-sys", "--system-prompt"),
    ("-sysf", "--system-prompt-file"),
    ("-ub", "--ubatch-size"),
    ("-ngl", "--gpu-layers"),
    ("-nkvo", "--no-kv-offload"),
    ("-ctk", "--cache-type-k"),
    ("-ctv", "--cache-type-v"),
    ("-hf", "--hf-repo"),
    ("-hfr", "--hf-repo"),
];

/// Those that we lack. clap would read `-st` as a seed of `t`, and `-fa` as a file named `a`.
const LACKING: &str = "-bf -bs -cb -cl -cmoe -cnv -co -cram -ctkd -ctvd -ctxcp -dev -devd -dt -fa \
    -fit -fitc -gan -gaw -hfd -hfrd -hft -if -jf -kvo -kvu -lm -lv -md -mg -mli -mm -mmu -mu \
    -ncmoe -ngld -no-cnv -nocb -nr -ot -ptc -sm -sp -st -tb -tbd -td -to -ts";

/// Gives those flags their long names. A flag's value, such as the prompt in `-p -sys`, stays.
pub fn rewrite(
    arguments: impl Iterator<Item = OsString>,
    command: &Command,
) -> Result<Vec<OsString>, clap::Error> {
    let (mut is_value, mut flags_ended) = (false, false);
    let rewrite_one = |argument: OsString| {
        let Some(text) =
            argument.to_str().filter(|_| !std::mem::take(&mut is_value) && !flags_ended)
        else {
            is_value = false;
            return Ok(argument);
        };
        let (flag, value) = text.split_at(text.find('=').unwrap_or(text.len()));
        let flag =
            LONG_NAMES.iter().find(|(short, _)| *short == flag).map_or(flag, |(_, long)| long);
        if LACKING.split(' ').any(|lacking| lacking == flag) {
            let problem =
                format!("llama.cpp's {flag} is not supported; leave it out, or see --help\n");
            return Err(clap::Error::raw(ErrorKind::UnknownArgument, problem));
        }
        flags_ended = text == "--";
        is_value = value.is_empty() && takes_value(command, flag);
        Ok(format!("{flag}{value}").into())
    };
    arguments.map(rewrite_one).collect()
}

pub fn takes_value(command: &Command, flag: &str) -> bool {
    let is_named = |argument: &clap::Arg| {
        argument.get_short().is_some_and(|short| flag == format!("-{short}"))
            || argument.get_long().is_some_and(|long| flag == format!("--{long}"))
    };
    command
        .get_arguments()
        .any(|argument| is_named(argument) && argument.get_action().takes_values())
        || command.get_subcommands().any(|command| takes_value(command, flag))
}

#[test]
fn flags_are_rewritten_and_their_values_are_not() {
    use clap::CommandFactory;
    let rewritten = |line: &str| {
        let arguments = rewrite(line.split(' ').map(OsString::from), &super::Cli::command());
        arguments.unwrap().join(" ".as_ref()).into_string().unwrap()
    };
    assert_eq!(rewritten("run -ub=64 --json -ngl 0"), "run --ubatch-size=64 --json --gpu-layers 0");
    assert_eq!(rewritten("run -p -fa -fbook"), "run -p -fa -fbook");
    assert_eq!(
        rewritten("run -p -sys -sys -ub -- -ctk"),
        "run -p -sys --system-prompt -ub -- -ctk"
    );
}
