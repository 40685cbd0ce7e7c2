//! What the user types or pipes into a chat.

use std::{
    io::{BufRead, IsTerminal, Read},
    path::{Path, PathBuf},
};

use anyhow::Result;
use ripple_llama::internal::{self, ReadAs};
use rustyline::error::ReadlineError;

use super::editor::Editor;
use crate::cli::{terminal, texts};

const QUOTES: &str = "\"\"\"";

#[derive(Debug, PartialEq)]
pub enum Line {
    Message(String),
    /// Its name without the slash, and the rest of the line.
    Command(String, String),
}

/// A line editor with history at a terminal; plain lines from a pipe.
pub struct Input(Option<Editor>);

impl Input {
    pub fn new(keeps_history: bool) -> Result<Self> {
        Ok(Self(std::io::stdin().is_terminal().then(|| Editor::new(keeps_history)).transpose()?))
    }

    pub fn is_interactive(&self) -> bool {
        self.0.is_some()
    }

    /// `None` at the end of the input.
    pub fn next(&mut self) -> Result<Option<Line>> {
        loop {
            match parse(|prompt| self.read_line(prompt)) {
                Err(error) if matches!(error.downcast_ref(), Some(ReadlineError::Interrupted)) => {
                    terminal::notice(&"Ctrl-D or /exit leaves");
                }
                Ok(Some(Line::Message(text))) if text.trim().is_empty() => {}
                other => return other,
            }
        }
    }

    fn read_line(&mut self, prompt: &str) -> Result<Option<String>> {
        let Some(editor) = &mut self.0 else {
            let mut bytes = Vec::new();
            // One byte past the limit on a text, which then refuses it.
            std::io::stdin()
                .lock()
                .take(internal::MAX_TEXT_BYTES + 1)
                .read_until(b'\n', &mut bytes)?;
            let text = match internal::read_stream(
                &bytes[..],
                Path::new("a line of the input"),
                ReadAs::Text,
            ) {
                // The lines after one that is not text may well be.
                Err(error) if bytes.len() as u64 <= internal::MAX_TEXT_BYTES => {
                    terminal::error(&error);
                    internal::Text::default()
                }
                text => text?,
            };
            text.notices.iter().for_each(|notice| terminal::notice(notice));
            return Ok((!bytes.is_empty()).then(|| text.content.trim_end_matches('\n').to_owned()));
        };
        match editor.read_line(prompt) {
            Err(ReadlineError::Eof) => Ok(None),
            line => Ok(Some(line?)),
        }
    }
}

fn parse(mut read_line: impl FnMut(&str) -> Result<Option<String>>) -> Result<Option<Line>> {
    let Some(line) = read_line("> ")? else { return Ok(None) };
    if let Some(first) = line.trim_start().strip_prefix(QUOTES) {
        let (mut text, mut last) = (first.to_owned(), 0);
        // Quotes on a line of their own are closed only so, since code has them in it.
        let closes = |line: &str| match first.trim() {
            "" => line.trim_end().strip_prefix('\n') == Some(QUOTES),
            _ => line.trim_end().ends_with(QUOTES),
        };
        while !closes(&text[last..]) {
            let Some(line) = read_line(". ")? else { break };
            last = text.len();
            texts::check_size(last + line.len())?;
            text.extend(["\n", &line]);
        }
        let text =
            text.trim_end().strip_suffix(QUOTES).filter(|_| closes(&text[last..])).unwrap_or(&text);
        return Ok(Some(Line::Message(text.trim_matches('\n').into())));
    }
    let (word, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
    // A path, such as /etc/hosts, may open a message.
    let is_command = |name: &&str| *name == "?" || name.chars().all(char::is_alphabetic);
    Ok(Some(match word.strip_prefix('/').filter(is_command) {
        Some(name) => Line::Command(name.into(), rest.trim().into()),
        None => Line::Message(line),
    }))
}

/// A file's name as it is typed, or as a terminal quotes one that is dropped on it.
pub fn path(argument: &str) -> Option<PathBuf> {
    let words =
        ripple_llama::internal::split_paths(argument).filter(|_| !Path::new(argument).exists());
    let name = words.and_then(|words| <[String; 1]>::try_from(words).ok());
    let name = name.map_or_else(|| argument.to_owned(), |[name]| name);
    (!name.is_empty()).then(|| at_home(&name))
}

/// The names in `argument`, if it has several and is not the name of one file.
pub fn paths(argument: &str) -> Option<Vec<PathBuf>> {
    let words =
        ripple_llama::internal::split_paths(argument).filter(|_| !at_home(argument).exists())?;
    let paths: Vec<PathBuf> = words.iter().map(|word| at_home(word)).collect();
    (paths.len() > 1 && paths.iter().any(|path| path.exists())).then_some(paths)
}

fn at_home(name: &str) -> PathBuf {
    name.strip_prefix("~/")
        .zip(dirs::home_dir())
        .map_or_else(|| name.into(), |(rest, home)| home.join(rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_become_commands_and_messages() {
        let typed = "/read my notes.txt\n/etc/hosts is what?\n\"\"\"\n/exit\n\n  two\n\"\"\"\n\"\"\"one\"\"\"\n\"\"\"open";
        let mut lines = typed.lines().map(str::to_owned);
        let parsed: Vec<Line> =
            std::iter::from_fn(|| parse(|_| Ok(lines.next())).unwrap()).collect();
        let mut expected = vec![Line::Command("read".into(), "my notes.txt".into())];
        expected.extend(
            ["/etc/hosts is what?", "/exit\n\n  two", "one", "open"]
                .map(|text| Line::Message(text.into())),
        );
        assert_eq!(parsed, expected);
    }

    #[test]
    fn a_docstring_does_not_end_a_block() {
        let code =
            "def f():\n    \"\"\"One line.\"\"\"\ndef g():\n    \"\"\"\n    More.\n    \"\"\"";
        let typed = format!("{QUOTES}\n{code}\n{QUOTES}\nnext");
        let mut lines = typed.lines().map(str::to_owned);
        assert_eq!(parse(|_| Ok(lines.next())).unwrap(), Some(Line::Message(code.into())));
    }

    #[test]
    fn a_dropped_file_loses_its_quoting() {
        assert_eq!(path("'a b.txt'"), Some("a b.txt".into()));
        assert_eq!(path("a\\ b.txt"), Some("a b.txt".into()));
        assert_eq!(path(r"R\&D\ \(2\).txt"), Some("R&D (2).txt".into()));
        assert_eq!(path(r"'Ann'\''s.txt'"), Some("Ann's.txt".into()));
        assert_eq!(path("Ann's notes.txt"), Some("Ann's notes.txt".into()));
        assert_eq!(path(""), None);
    }
}
