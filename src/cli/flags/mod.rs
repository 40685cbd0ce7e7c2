//! Reading a command line that was written for llama.cpp.

mod table;
#[cfg(test)]
mod tests;

use std::ffi::OsString;

use clap::{Arg, Command, error::ErrorKind};

use self::table::{ACCEPTED, Accepted, INSTEAD, LACKING, LONG_NAMES};

/// Gives flags the names that clap knows, and drops those that ask for what is done anyway. It fails for
/// all that we lack at once. A flag's value, such as the prompt in `-p -sys`, stays as it is.
pub fn rewrite(
    arguments: impl Iterator<Item = OsString>,
    root: &Command,
) -> Result<Vec<OsString>, clap::Error> {
    let mut root = root.clone();
    root.build();
    let (mut command, mut arguments) = (&root, arguments.peekable());
    let mut rewritten = Vec::from_iter(arguments.next());
    // clap says more about a lone typing error or bad value than we could.
    let (mut refused, mut is_llamas) = (Vec::new(), false);
    while let Some(argument) = arguments.next() {
        let Some(text) = argument.to_str().filter(|text| is_flag(text)) else {
            command = command.find_subcommand(&argument).unwrap_or(command);
            let ends_flags = argument == "--";
            rewritten.push(argument);
            if ends_flags {
                rewritten.extend(arguments.by_ref());
            }
            continue;
        };
        let (typed, attached) = text.split_once('=').map_or((text, None), |(a, b)| (a, Some(b)));
        let name = long_name(typed);
        let with = |value: Option<&str>| Vec::from_iter([typed].into_iter().chain(value)).join(" ");
        if let Some(own) = find(command, &name) {
            let needs_value = own.get_num_args().is_some_and(|count| count.min_values() > 0);
            let next = arguments.next_if(|_| needs_value && attached.is_none());
            let value = attached.or(next.as_ref().and_then(|next| next.to_str()));
            refused.extend(value.filter(|value| !allows(own, value)).map(|_| with(value)));
            rewritten.push(attached.map_or(name.clone(), |value| format!("{name}={value}")).into());
            rewritten.extend(next);
        } else if command.is_subcommand_required_set() {
            // What is wrong is the command, which clap will say.
            rewritten.push(argument);
        } else if let Some(accepted) = ACCEPTED.iter().find(|one| has(one.names, &name)) {
            let next = arguments.next_if(|next| attached.is_none() && accepted.takes(next));
            let value = attached.or(next.as_ref().and_then(|next| next.to_str()));
            if !accepted.allows(command.get_name(), value) {
                refused.push(with(value));
                is_llamas = true;
            }
        } else if has(LACKING, &name) || LONG_NAMES.iter().any(|(short, _)| *short == typed) {
            refused.push(typed.into());
            is_llamas = true;
        } else {
            // It may be several short flags, or one with its value, as in `-n5`.
            let is_own = text.get(..2).is_some_and(|short| find(command, short).is_some());
            refused.extend((!is_own).then(|| typed.into()));
            rewritten.push(argument);
        }
    }
    if is_llamas || refused.len() > 1 { Err(refusal(command, &refused)) } else { Ok(rewritten) }
}

fn is_flag(text: &str) -> bool {
    text.starts_with('-') && text.trim_start_matches('-').starts_with(char::is_alphabetic)
}

fn has(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

/// llama.cpp takes `--top_p` for `--top-p`.
fn long_name(typed: &str) -> String {
    match LONG_NAMES.iter().find(|(short, _)| *short == typed) {
        Some((_, long)) => (*long).into(),
        None if typed.starts_with("--") => typed.replace('_', "-"),
        None => typed.into(),
    }
}

fn find<'c>(command: &'c Command, flag: &str) -> Option<&'c Arg> {
    command.get_arguments().find(|argument| {
        let mut longs = argument.get_all_aliases().into_iter().flatten().chain(argument.get_long());
        argument.get_short().is_some_and(|short| flag == format!("-{short}"))
            || longs.any(|long| flag.strip_prefix("--") == Some(long))
    })
}

pub fn takes_value(command: &Command, flag: &str) -> bool {
    find(command, flag).is_some_and(|argument| argument.get_action().takes_values())
}

fn allows(argument: &Arg, value: &str) -> bool {
    let choices = argument.get_possible_values();
    choices.is_empty()
        || argument.get_value_delimiter().is_some()
        || choices.iter().any(|choice| choice.matches(value, true))
}

impl Accepted {
    /// Whether the word after the flag is its value. Older releases of llama.cpp wanted none.
    fn takes(&self, next: &OsString) -> bool {
        next.to_str().is_some_and(|next| has(self.values, next) || has(self.other_values, next))
    }

    fn allows(&self, command: &str, value: Option<&str>) -> bool {
        (self.commands.is_empty() || has(self.commands, command))
            && value.is_none_or(|value| has(self.values, value))
    }
}

fn refusal(command: &Command, refused: &[String]) -> clap::Error {
    let (list, name) = (refused.join(", "), command.get_name());
    let (verb, them) = if refused.len() == 1 { ("is", "it") } else { ("are", "them") };
    let mut message =
        format!("{list} {verb} not supported by {name}; leave {them} out, or see --help\n");
    for flag in refused.iter().filter_map(|flag| flag.split(' ').next()) {
        let instead = INSTEAD.iter().find(|(names, _)| has(names, &long_name(flag)));
        message.extend(instead.map(|(_, way_out)| format!("  for {flag}, {way_out}\n")));
    }
    clap::Error::raw(ErrorKind::UnknownArgument, message)
}
