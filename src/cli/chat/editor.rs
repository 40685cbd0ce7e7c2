//! The line editor: completion, and the history of earlier chats.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::internal;
use rustyline::{
    Behavior, CompletionType, Config, Context, Helper,
    completion::{Completer, FilenameCompleter, Pair},
    highlight::Highlighter,
    hint::Hinter,
    history::FileHistory,
    validate::Validator,
};

use crate::cli::terminal;

/// Those that end in a space take a path.
const COMMANDS: [&str; 9] =
    ["/read ", "/regen", "/clear", "/stats", "/sources", "/save ", "/load ", "/help", "/exit"];
const HISTORY_LINES: usize = 1000;

pub struct Editor {
    lines: rustyline::Editor<Completions, FileHistory>,
    /// rustyline makes the file private.
    history: Option<PathBuf>,
}

impl Editor {
    pub fn new(keeps_history: bool) -> Result<Self> {
        // The prompt goes to the terminal itself, and so stays out of a redirected stdout.
        let config = Config::builder().auto_add_history(true).behavior(Behavior::PreferTerm);
        let config =
            config.completion_type(CompletionType::List).max_history_size(HISTORY_LINES)?;
        let mut lines = rustyline::Editor::with_config(config.build())?;
        lines.set_helper(Some(Completions(FilenameCompleter::new())));
        let folder = dirs::state_dir().or_else(dirs::data_local_dir).filter(|_| keeps_history);
        let history = folder.map(|folder| folder.join("ripple-llama/history"));
        // There is none the first time.
        let _ = history.as_ref().map(|path| lines.load_history(path));
        Ok(Self { lines, history })
    }

    pub fn read_line(&mut self, prompt: &str) -> rustyline::Result<String> {
        let line = self.lines.readline(prompt)?;
        if let Some(path) = &self.history {
            let _ = path.parent().map(internal::create_private_folder);
            if let Err(cause) = self.lines.append_history(path) {
                terminal::notice(&format_args!(
                    "cannot write {}: {cause}; going on as with --no-history",
                    path.display()
                ));
                self.history = None;
            }
        }
        Ok(line)
    }
}

struct Completions(FilenameCompleter);

impl Completer for Completions {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let typed = &line[..at];
        if COMMANDS.iter().any(|command| command.ends_with(' ') && typed.starts_with(command)) {
            return self.0.complete_path(line, at);
        }
        let fitting =
            COMMANDS.iter().filter(|command| !typed.is_empty() && command.starts_with(typed));
        Ok((
            0,
            fitting.map(|&name| Pair { display: name.into(), replacement: name.into() }).collect(),
        ))
    }
}

impl Hinter for Completions {
    type Hint = String;
}

impl Highlighter for Completions {}
impl Validator for Completions {}
impl Helper for Completions {}
