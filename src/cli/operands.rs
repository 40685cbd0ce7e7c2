//! What `run` and `chat` take with no flag before it: the model, more files after a `-f`, and the question.
//!
//! clap can tell these apart only by their order, and the model may come after a file.

use std::{ffi::OsString, path::Path};

use clap::{Command, error::ErrorKind};

use super::{flags::takes_value, texts::is_url};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// A flag, its value, or the command.
    Other,
    /// It follows the value of a `-f`.
    File,
    Word,
}

/// Puts `-f` before each such file, and makes a `-p` of the question. Flags must have their long names.
pub fn rewrite(arguments: Vec<OsString>, command: &Command) -> Result<Vec<OsString>, clap::Error> {
    let texts: Vec<String> = arguments.iter().map(|one| one.to_string_lossy().into()).collect();
    let start = texts.iter().skip(1).position(|text| !text.starts_with('-')).map(|at| at + 1);
    let Some(start) = start.filter(|&at| matches!(&*texts[at], "run" | "chat")) else {
        return Ok(arguments);
    };
    let command = command.find_subcommand(&texts[start]).unwrap_or(command);
    let (mut kinds, mut flags) = (vec![Kind::Other; start + 1], Vec::new());
    while let Some(text) = texts.get(kinds.len()) {
        let flag = flags.last().copied().unwrap_or_default();
        if text.starts_with('-') && text != "-" && flag != "--" {
            let name = if text.starts_with("--") { text.split('=').next() } else { text.get(..2) };
            flags.push(name.unwrap_or(text));
            kinds.extend(vec![Kind::Other; 1 + usize::from(takes_value(command, text))]);
        } else {
            // A file's name may have spaces too, and a mistyped one must not be taken for the question.
            let is_file =
                matches!(flag, "-f" | "--file") && (has_extension(text) || !is_sentence(text));
            kinds.push(if is_file { Kind::File } else { Kind::Word });
        }
    }
    kinds.truncate(texts.len());
    let has = |names: &[&str]| flags.iter().any(|flag| names.contains(flag));
    let is_named = has(&["-m", "--model", "--hf-repo"]);
    let candidates =
        || (0..kinds.len()).filter(|&at| kinds[at] != Kind::Other && !is_sentence(&texts[at]));
    let by_name = |&at: &usize| {
        texts[at].to_lowercase().ends_with(".gguf") || texts[at].starts_with("ollama:")
    };
    let by_place = candidates()
        .find(|&at| kinds[at] == Kind::Word)
        .or_else(|| candidates().rfind(|&at| !is_document(&texts[at])));
    let model = candidates().find(by_name).or(by_place.filter(|_| !is_named));

    let (mut rewritten, mut words): (Vec<OsString>, Vec<&str>) = (Vec::new(), Vec::new());
    for (at, argument) in arguments.into_iter().enumerate() {
        match kinds[at] {
            Kind::File if model != Some(at) => rewritten.extend(["-f".into(), argument]),
            Kind::Word if model != Some(at) => words.push(&texts[at]),
            _ => rewritten.push(argument),
        }
    }
    let question = words.join(" ");
    let problem = if words.is_empty() {
        return Ok(rewritten);
    } else if is_url(words[0]) || words.iter().all(|word| Path::new(word).exists()) {
        "put -f before it to read it, or -p to ask it"
    } else if has(&["-p", "--prompt"]) {
        "put all of the question in quotes after -p"
    } else {
        rewritten.splice(start + 1..start + 1, ["-p".into(), question.into()]);
        return Ok(rewritten);
    };
    Err(clap::Error::raw(
        ErrorKind::UnknownArgument,
        format!("unexpected argument {question:?}; {problem}\n"),
    ))
}

fn is_sentence(text: &str) -> bool {
    let has_words = text.contains(char::is_whitespace) || text.ends_with(['?', '？', '。']);
    let is_short_name = has_extension(text) && text.split_whitespace().count() < 4;
    has_words && !is_short_name && !Path::new(text).exists()
}

fn has_extension(text: &str) -> bool {
    text.rsplit_once('.').is_some_and(|(_, end)| {
        end.len() <= 4
            && end.starts_with(char::is_alphabetic)
            && end.chars().all(char::is_alphanumeric)
    })
}

/// Whether it is a file or a folder, and no model.
fn is_document(text: &str) -> bool {
    let mut start = [0; 4];
    let path = Path::new(text);
    path.is_dir()
        || path.is_file()
            && std::fs::File::open(path).is_ok_and(|mut file| {
                std::io::Read::read_exact(&mut file, &mut start).is_err() || start != *b"GGUF"
            })
}

#[test]
fn operands_become_the_model_files_and_the_question() {
    use clap::CommandFactory;
    let rewritten = |line: &str| {
        let arguments = shlex::split(&format!("r {line}")).unwrap().into_iter().map(OsString::from);
        let arguments = rewrite(arguments.collect(), &super::Cli::command())?;
        Ok::<_, clap::Error>(arguments[1..].join("|".as_ref()).into_string().unwrap())
    };
    for (line, expected) in [
        ("run m -f a b -n 1", "run|m|-f|a|-f|b|-n|1"),
        ("run -f a m", "run|-f|a|m"),
        ("run -f a m.gguf b", "run|-f|a|m.gguf|-f|b"),
        ("run -f a README.md src", "run|-f|a|-f|README.md|-f|src"),
        ("-v chat -m m --file=a b 'my c.txt'", "-v|chat|-m|m|--file=a|-f|b|-f|my c.txt"),
        ("run m 'Who is it?'", "run|-p|Who is it?|m"),
        ("run m who is it", "run|-p|who is it|m"),
        ("run -m m -f a Why?", "run|-p|Why?|-m|m|-f|a"),
        ("run 'What is in b.txt' -f a", "run|-p|What is in b.txt|-f|a"),
        ("run m -f a 'q1 sales for the boad.txt'", "run|m|-f|a|-f|q1 sales for the boad.txt"),
        ("run m -f a 'Sum up 4.2'", "run|-p|Sum up 4.2|m|-f|a"),
        ("run -- m -1", "run|-p|-1|--|m"),
        ("run m -p -f", "run|m|-p|-f"),
        ("show m x", "show|m|x"),
    ] {
        assert_eq!(rewritten(line).unwrap(), expected);
    }
    for (line, hint) in [("run m README.md", "put -f"), ("run m -p who is", "in quotes")] {
        assert!(rewritten(line).unwrap_err().to_string().contains(hint));
    }
}
