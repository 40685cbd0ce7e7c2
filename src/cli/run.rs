//! `run`: one answer.

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};

use anyhow::Result;
use ripple_llama::{
    CacheUsage, Chat, Completion, Error, FinishReason,
    internal::{self, Course, Findings, Source},
};
use serde::Serialize;

use super::{
    answer_args::AnswerArgs,
    terminal::{self, Display},
    texts,
};

#[derive(clap::Args)]
pub struct Args {
    /// Documents, pictures or folders to read first, or - for piped input [default: piped input]
    #[arg(short, long, alias = "image", value_name = "FILE...")]
    file: Vec<PathBuf>,
    /// The question, which follows the text after a blank line. After MODEL it needs no -p
    #[arg(short, long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// Keep the prompt's cache in FILE, and reuse what a later prompt shares with it
    #[arg(long, value_name = "FILE")]
    prompt_cache: Option<PathBuf>,
    /// Use the prompt cache, but do not update it
    #[arg(long, requires = "prompt_cache")]
    prompt_cache_ro: bool,
    /// Write the positions held after the prompt, as JSON [layer][kv head][position]
    #[arg(long, value_name = "FILE")]
    kept: Option<PathBuf>,
    /// Print one JSON object, with timings and the cache's size
    #[arg(long)]
    json: bool,
    /// Print the prompt that the model would get, and no answer
    #[arg(long, conflicts_with_all = ["json", "kept", "prompt_cache"])]
    print_prompt: bool,
    #[command(flatten)]
    read: texts::ReadArgs,
    #[command(flatten)]
    answer: AnswerArgs,
}

pub fn main(args: &Args, verbose: bool) -> Result<()> {
    let options = args.answer.options()?;
    let text = input(args)?;
    if args.print_prompt {
        let (model, load) = args.answer.service.load(Some(1))?;
        let chat = AnswerArgs::unprofiled(&model, load.settings, &options)?;
        note_unread_input(args);
        terminal::print(chat.prompt_text(text.clone())?)?;
        let (tokens, context) = (chat.prompt_for(text)?.len(), chat.session().context_length());
        terminal::notice(&format_args!("{tokens} tokens, in a context of {context}"));
        return Ok(());
    }
    let to_update = args.prompt_cache.as_ref().filter(|_| !args.prompt_cache_ro);
    args.kept.iter().chain(to_update).try_for_each(|path| internal::check_writable(path))?;

    let (mut chat, sampling, _) = args.answer.open(&options, &text, Some(1), true)?;
    note_unread_input(args);
    let mut display = Display::for_answer(!args.json);
    let observer = &mut |event: ripple_llama::Event<'_>| display.show(event);
    // An empty file is what `mktemp` leaves, and holds nothing to lose.
    if let Some(path) =
        args.prompt_cache.as_ref().filter(|path| path.metadata().is_ok_and(|file| file.len() > 0))
    {
        chat.load_prompt(path, &text, to_update.is_some(), observer)?;
    }
    // Those files are of one prompt.
    if args.read.no_parts || args.prompt_cache.is_some() || args.kept.is_some() {
        chat.refuse_parts();
    }
    let completion = match chat.course_for(text, &sampling)? {
        Course::Parts(work) => chat.by_parts(*work, &sampling, observer),
        Course::Whole(prompt) => {
            let is_cached = chat.session().tokens() == prompt.tokens;
            let reading = chat.read(&prompt, observer)?;
            if let Some(place) = chat.session().mismatch().filter(|_| verbose) {
                terminal::notice(&format_args!("the prompt stopped matching {place}"));
            }
            if let Some(path) = &args.kept {
                internal::write_bytes(path, &serde_json::to_vec(&chat.session().kept())?)?;
            }
            if let Some(Err(error)) =
                to_update.filter(|_| !is_cached).map(|path| chat.save_prompt(path))
            {
                terminal::notice(&format_args!(
                    "{error}; going on without updating the prompt cache"
                ));
            }
            chat.generate(&prompt, reading, observer)
        }
    };
    let (completion, session) = (completion.inspect_err(|_| display.end_line())?, chat.session());
    display.finish()?;
    report(&completion, &chat, args.json)?;

    match completion.finish_reason {
        FinishReason::Interrupted => return Err(Error::Interrupted.into()),
        FinishReason::Length if sampling.max_tokens != Some(completion.timings.predicted_n) => {
            terminal::notice(&session.filled_notice());
        }
        _ => {}
    }
    Ok(())
}

/// The files or the piped input, and then the prompt.
fn input(args: &Args) -> Result<internal::Text> {
    let labelled = args.file.len() > 1 && !args.answer.is_raw();
    let mut read = internal::Text::default();
    args.read.attach(&args.file, labelled, &mut read)?;
    if args.file.is_empty() && !std::io::stdin().is_terminal() {
        read = args.read.unlabelled(Path::new("-"))?;
    }
    let text = texts::followed_by(read, args.prompt.as_ref());
    if text.content.is_empty() {
        return Err(Error::Invalid(
            "the prompt is empty; give -p, -f or piped input, or use chat".into(),
        )
        .into());
    }
    Ok(text)
}

fn note_unread_input(args: &Args) {
    let is_stdin = |path: &PathBuf| ["-", "/dev/stdin"].map(Path::new).contains(&&**path);
    if !args.file.is_empty()
        && !args.file.iter().any(is_stdin)
        && ripple_llama::internal::has_unread_input()
    {
        terminal::notice(
            &"warning: piped input is not read beside -f FILE; add -f - to read it too",
        );
    }
}

/// Ends an answer that was streamed, or prints all of it as one line of JSON. One from parts has its sources.
pub fn report(completion: &Completion, chat: &Chat, json: bool) -> Result<()> {
    #[derive(Serialize)]
    struct Report<'a> {
        #[serde(flatten)]
        completion: &'a Completion,
        cache: CacheUsage,
        #[serde(flatten)]
        findings: Option<&'a Findings>,
    }
    let findings = chat.findings();
    if json {
        return terminal::print_json(&Report {
            completion,
            cache: chat.session().usage(),
            findings,
        });
    }
    terminal::print("\n")?;
    let sources = findings.iter().flat_map(|findings| &findings.sources);
    sources.for_each(|source| terminal::notice(&line_of(source)));
    Ok(())
}

/// A source, for a terminal.
pub fn line_of(Source { text, weight, place }: &Source) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    let place = place.as_ref().map(|at| format!("{}, {}: ", at.file, at.place));
    format!("{:3.0}%  {}{}", 100.0 * weight, place.unwrap_or_default(), words.join(" "))
}
