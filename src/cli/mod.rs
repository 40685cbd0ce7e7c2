//! The command line: one file for each command.

mod answer_args;
mod args;
mod bench;
mod bundle;
mod cache;
mod change_args;
mod chart;
mod chat;
mod companion_args;
mod eval;
mod flags;
mod list;
mod memory;
mod model_args;
mod operands;
mod overwrite;
mod parser;
mod profile;
mod run;
mod sampling_args;
mod serve;
mod setup;
mod show;
mod svg;
mod terminal;
mod texts;
mod worker;

use std::{io::ErrorKind, process::ExitCode};

use anyhow::Result;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use ripple_llama::{Error, internal};

const EXAMPLES: &str = "\
Examples:
  ripple-llama profile model.gguf
  ripple-llama chat --budget 0.1
  ripple-llama run model.gguf -f book.txt -p \"Who took the letter?\"
  ripple-llama show model.gguf --budget 512MiB
  ripple-llama serve -hf Qwen/Qwen2.5-1.5B-Instruct-GGUF
  ripple-llama chat ollama:llama3.1
  ripple-llama bench model.gguf";

/// Long documents and chats on llama.cpp with a tenth of the KV cache
#[derive(Parser)]
#[command(name = "ripple-llama", after_help = EXAMPLES, max_term_width = 100, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Show llama.cpp's log, and where each prompt stopped matching the cache
    #[arg(short, long, global = true, display_order = 900)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Measure how sensitive each layer is, once for each model
    Profile(profile::Args),
    /// Chart the sensitivity, rows and memory of each layer
    Show(show::Args),
    /// Hold a conversation
    Chat(chat::Args),
    /// Give one answer, for scripts and pipes
    Run(run::Args),
    /// Write a GGUF file that carries its profile
    Bundle(bundle::Args),
    /// Serve OpenAI's API over HTTP
    Serve(serve::Args),
    /// List the models that -hf has downloaded, and those of Ollama
    List(list::Args),
    /// List what is kept on disk of texts that have been read, or clear it
    Cache(cache::Args),
    /// Measure quality beside the full cache and the published methods
    #[command(subcommand)]
    Eval(eval::Command),
    /// Measure speed and memory beside stock llama.cpp
    Bench(bench::Args),
    /// Lend this machine's devices to --rpc
    Worker(worker::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    if std::env::args_os().skip(1).eq([internal::parser::ARGUMENT]) {
        return parser::main().map_or_else(|error| exit_code(&error), |()| ExitCode::SUCCESS);
    }
    internal::parser::PROGRAM
        .get_or_init(|| std::env::current_exe().unwrap_or_else(|_| "ripple-llama".into()));
    let version =
        format!("{} (llama.cpp {})", env!("CARGO_PKG_VERSION"), internal::llama_version());
    let mut command = Cli::command().version(version);
    let arguments = flags::rewrite(std::env::args_os(), &command)
        .and_then(|arguments| operands::rewrite(arguments, &command))
        .unwrap_or_else(|error| error.exit());
    let matches = command.clone().get_matches_from(arguments);
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());

    worker::spin_briefly(&matches);
    if let Err(error) = internal::check_cpu() {
        return exit_code(&error.into());
    }
    internal::set_verbose(cli.verbose);
    internal::on_abort(|message| {
        terminal::error(&message);
        // Other threads may be in the middle of anything, so nothing is cleaned up.
        signal_hook::low_level::exit(1)
    });
    let checked = terminal::handle_signals().and_then(|()| overwrite::check(&matches));
    match checked.and_then(|()| dispatch(cli, &matches, &mut command)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit_code(&error),
    }
}

fn dispatch(
    Cli { command, verbose }: Cli,
    matches: &ArgMatches,
    definition: &mut clap::Command,
) -> Result<()> {
    match command {
        Command::Profile(args) => profile::main(&args),
        Command::Show(args) => show::main(&args),
        Command::Chat(args) => chat::main(&args, verbose),
        Command::Run(args) => run::main(&args, verbose),
        Command::Bundle(args) => bundle::main(&args),
        Command::Serve(args) => serve::main(&args, verbose),
        Command::List(args) => list::main(&args),
        Command::Cache(args) => cache::main(&args),
        Command::Eval(command) => {
            eval::main(command, matches.subcommand_matches("eval").unwrap_or(matches))
        }
        Command::Bench(args) => bench::main(&args),
        Command::Worker(args) => worker::main(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, definition, "ripple-llama", &mut script);
            terminal::print(String::from_utf8_lossy(&script))
        }
    }
}

/// Reports `error`, unless it only says that the user, or the reader of our output, has had enough.
fn exit_code(error: &anyhow::Error) -> ExitCode {
    if error.downcast_ref::<std::io::Error>().is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let code = match error.downcast_ref::<Error>() {
        Some(Error::Interrupted) => return ExitCode::from(130),
        Some(Error::Invalid(_)) => 2,
        _ => 1,
    };
    terminal::error(&format_args!("{error:#}"));
    ExitCode::from(code)
}

#[test]
fn the_flags_do_not_clash() {
    Cli::command().debug_assert();
}
