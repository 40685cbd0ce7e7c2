//! `chat`: a conversation.

mod editor;
mod input;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use ripple_llama::{Chat, Completion, Error, Message, Observer, Sampling, Timings, internal};
use serde_json::json;

use self::input::{Input, Line};
use super::{
    answer_args::AnswerArgs,
    run,
    terminal::{self, Display, Interruptible, bytes},
    texts,
};

const HELP: &str = r#"/read FILE   join documents, pictures or folders to your next message
/regen       answer the last message again
/clear       forget the conversation, but not the system prompt
/stats       show the cache's size and the last answer's speed
/sources     show the passages that the last answer attended to most
/save FILE   save the conversation with its cache
/load FILE   go on from a saved one
/help        show this
/exit        leave, as Ctrl-D does
"""          begin and end a message of several lines
Tab completes commands and paths. Ctrl-C stops an answer, and keeps the conversation."#;

#[derive(clap::Args)]
pub struct Args {
    /// Documents, pictures or folders to join to the first message, as /read does
    #[arg(short, long, alias = "image", value_name = "FILE...")]
    file: Vec<PathBuf>,
    /// The first message
    #[arg(short, long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// Print one line of JSON for each turn
    #[arg(long)]
    json: bool,
    /// Keep nothing for later chats: neither the lines that you type, nor what the model has read
    #[arg(long)]
    no_history: bool,
    #[command(flatten)]
    read: texts::ReadArgs,
    #[command(flatten)]
    answer: AnswerArgs,
}

struct Repl {
    chat: Chat,
    sampling: Sampling,
    json: bool,
    verbose: bool,
    read: texts::ReadArgs,
    labels: bool,
    /// The texts of the files that wait for the next message, and their names.
    pending: internal::Text,
    names: Vec<String>,
    last: Option<Timings>,
}

pub fn main(args: &Args, verbose: bool) -> Result<()> {
    let options = args.answer.options()?;
    // Even one file gets its name, since more may follow.
    let (read, labels) = (args.read.clone(), !args.answer.is_raw());
    let mut pending = internal::Text::default();
    read.attach(&args.file, labels, &mut pending)?;
    let first = texts::followed_by(pending.clone(), args.prompt.as_ref());
    let (mut chat, sampling, load) =
        args.answer.open(&options, &first, Some(1), !args.no_history)?;
    if read.no_parts {
        chat.refuse_parts();
    }
    chat.check(first, &sampling)?;
    chat.session_mut().keep_tally(true);
    chat.session_mut().tell(&mut terminal::notices_only);
    let mut input = Input::new(!args.no_history)?;
    if input.is_interactive() {
        let (session, settings) = (chat.session(), load.settings);
        let kept = if settings.stock {
            "stock cache".into()
        } else {
            format!("budget {}", settings.budget)
        };
        let (name, context) = (session.model().name(), session.context_length());
        terminal::notice(&format_args!(
            "{name}, up to {context} tokens, {kept}. /help lists the commands."
        ));
    }

    let names = args.file.iter().map(|path| path.display().to_string()).collect();
    let mut repl =
        Repl { chat, sampling, json: args.json, verbose, read, labels, pending, names, last: None };
    let mut first = args.prompt.clone().map(Line::Message);
    while let Some(line) = first.take().map_or_else(|| input.next(), |line| Ok(Some(line)))? {
        let outcome = match line {
            Line::Command(name, _) if matches!(&*name, "exit" | "quit" | "bye") => break,
            Line::Command(name, argument) => repl.command(&name, &argument),
            Line::Message(text) => repl.send(&text),
        };
        match outcome {
            Err(error) if error.is::<std::io::Error>() => return Err(error),
            Err(error) if matches!(error.downcast_ref(), Some(Error::Interrupted)) => {
                terminal::notice(&"stopped; that message was not sent");
            }
            Err(error) => terminal::error(&format_args!("{error:#}")),
            Ok(()) => {}
        }
    }
    Ok(())
}

impl Repl {
    fn send(&mut self, text: &String) -> Result<()> {
        let message = Message::with_files(
            texts::followed_by(self.pending.clone(), Some(text)),
            self.names.clone(),
        );
        let outcome =
            self.turn(|chat, sampling, observer| chat.send_all([message], sampling, observer));
        // Files stay through a failure that may pass. One that is too long would fail every later message.
        let may_pass = |error: &anyhow::Error| {
            matches!(error.downcast_ref(), Some(Error::Interrupted | Error::Spill { .. }))
        };
        if !outcome.as_ref().is_err_and(may_pass) {
            self.pending = internal::Text::default();
            self.names.clear();
        }
        outcome
    }

    fn turn(
        &mut self,
        answer: impl FnOnce(&mut Chat, &Sampling, Observer<'_>) -> ripple_llama::Result<Completion>,
    ) -> Result<()> {
        let mut display = Display::for_answer(!self.json);
        let completion = answer(&mut self.chat, &self.sampling, &mut |event| display.show(event));
        if completion.is_err() {
            display.end_line();
        }
        display.finish()?;
        let completion = completion?;
        self.last = Some(completion.timings);
        if let Some(place) = self.chat.session().mismatch().filter(|_| self.verbose) {
            terminal::notice(&format_args!("the prompt stopped matching {place}"));
        }
        run::report(&completion, &self.chat, self.json)
    }

    fn command(&mut self, name: &str, argument: &str) -> Result<()> {
        let path = || match input::path(argument) {
            Some(path) => Ok(path),
            None => bail!("/{name} needs a file: /{name} FILE"),
        };
        // Ctrl-C during a long save or load must not take the conversation with it.
        let _calm = (name != "regen").then(Interruptible::begin);
        let said = match name {
            "regen" => return self.turn(Chat::regenerate),
            "read" => {
                let (mut pending, mut new) = (self.pending.clone(), internal::Text::default());
                let paths =
                    input::paths(argument).map_or_else(|| path().map(|one| vec![one]), Ok)?;
                self.read.attach(&paths, self.labels, &mut new)?;
                pending.join(new.clone());
                texts::check_size(pending.content.len())?;
                let fits = self.chat.check(pending.clone(), &self.sampling);
                fits.with_context(|| format!("{argument} cannot join your next message"))?;
                let tokens = self.chat.count_tokens(&new)?;
                self.pending = pending;
                self.names.extend(paths.iter().map(|path| path.display().to_string()));
                format!("{argument} ({tokens} tokens) joins your next message")
            }
            "clear" => {
                self.chat.clear()?;
                self.pending = internal::Text::default();
                self.names.clear();
                "the conversation is cleared".into()
            }
            "save" => {
                let path = path()?;
                self.chat.check_replaceable(&path)?;
                self.chat.save(path)?;
                format!("saved {} messages to {argument}", self.chat.messages().len())
            }
            "load" => {
                let mut display = Display::new("loading");
                self.chat.load(path()?, &mut |event| display.show(event))?;
                format!("loaded {} messages from {argument}", self.chat.messages().len())
            }
            "stats" => self.stats(),
            "sources" => self.sources()?,
            "help" | "?" => HELP.into(),
            _ => bail!(
                "there is no /{name}; /help lists the commands, and \"\"\" sends any text as it is"
            ),
        };
        terminal::notice(&said);
        Ok(())
    }

    fn sources(&mut self) -> Result<String> {
        let sources = self.chat.sources()?;
        Ok(match &sources[..] {
            _ if self.json => json!({"sources": sources}).to_string(),
            [] => "there are no sources yet; ask about a text first".into(),
            sources => sources.iter().map(run::line_of).collect::<Vec<_>>().join("\n"),
        })
    }

    fn stats(&self) -> String {
        let session = self.chat.session();
        let (usage, tokens) = (session.usage(), session.tokens().len());
        if self.json {
            return json!({"tokens": tokens, "cache": usage, "timings": self.last}).to_string();
        }
        let range = |values: &[usize]| {
            let used = || {
                values
                    .iter()
                    .zip(&usage.budgets)
                    .filter(|&(_, &budget)| budget > 0)
                    .map(|(value, _)| value)
            };
            format!("{} to {}", used().min().unwrap_or(&0), used().max().unwrap_or(&0))
        };
        let mut lines = vec![
            format!("context     {tokens} of {} tokens", session.context_length()),
            format!(
                "rows        {} a layer, with budgets of {}",
                range(&usage.rows),
                range(&usage.budgets)
            ),
            format!(
                "KV cache    {} (peak {}); stock llama.cpp takes {}",
                bytes(usage.bytes),
                bytes(usage.peak_bytes),
                bytes(usage.full_bytes)
            ),
            format!("sketches    {} of that", bytes(usage.sketch_bytes)),
            format!("on disk     {}", bytes(usage.spill_bytes)),
            format!(
                "recall      fetched {} rows in the last turn, and read {}",
                usage.fetched_rows,
                bytes(usage.read_bytes)
            ),
            format!("attention   {}", session.backend()),
        ];
        if usage.device_bytes > 0 {
            let [device, host] = [usage.device_bytes, usage.host_bytes].map(bytes);
            lines.insert(3, format!("where       {device} on devices, {host} on the host"));
        }
        lines.extend(self.last.map(|last| {
            format!(
                "last turn   reused {} tokens, read {} at {:.0}/s, wrote {} at {:.1}/s",
                last.cache_n,
                last.prompt_n,
                last.prompt_per_second,
                last.predicted_n,
                last.predicted_per_second
            )
        }));
        lines.extend(self.last.and(session.mismatch()).map(|place| format!("new text    {place}")));
        lines.extend(self.last.filter(|last| last.draft_n > 0).map(|last| {
            format!("drafts      {} of {} guesses were right", last.draft_n_accepted, last.draft_n)
        }));
        lines.join("\n")
    }
}
