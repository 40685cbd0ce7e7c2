//! `serve`: a server for OpenAI's and Anthropic's clients, and for a browser.

use anyhow::Result;
use ripple_llama::server;

use super::{answer_args::AnswerArgs, memory::Totals, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on
    #[arg(long, env = "LLAMA_ARG_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port; 0 takes a free one
    #[arg(long, env = "LLAMA_ARG_PORT", default_value_t = 8080)]
    port: u16,
    /// The key that clients must send as `Authorization: Bearer KEY` or `X-Api-Key: KEY`
    #[arg(long, env = "LLAMA_API_KEY", value_name = "KEY", hide_env_values = true)]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    api_key: Option<String>,
    /// A name that clients may reach this server by, besides localhost and IP addresses
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// The origin of a web page that may use this server, such as http://localhost:3000
    #[arg(long, value_name = "ORIGIN", value_parser = server::parse_origin)]
    cors: Vec<String>,
    /// (-np) The requests that are answered at once, each with the whole budget [default: 4]
    #[arg(long, env = "LLAMA_ARG_N_PARALLEL", value_name = "N", default_value = "-1", hide_default_value = true, value_parser = parallel)]
    #[arg(allow_negative_numbers = true)]
    parallel: Parallel,
    /// The requests that may wait beyond those; more get a 503
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..))]
    queue: u16,
    /// The model's name in the API [default: its file's]
    #[arg(short, long, env = "LLAMA_ARG_ALIAS", value_name = "NAME")]
    alias: Option<String>,
    #[command(flatten)]
    answer: AnswerArgs,
}

/// `None` for the default, which llama-server calls -1.
#[derive(Clone, Copy)]
pub struct Parallel(pub Option<usize>);

pub fn parallel(text: &str) -> Result<Parallel, &'static str> {
    let count = text.parse().ok().filter(|count| (1..=64).contains(count));
    (count.is_some() || text == "-1").then_some(Parallel(count)).ok_or("give a number from 1 to 64")
}

pub fn main(args: &Args, verbose: bool) -> Result<()> {
    let template = args.answer.options()?;
    // A port that is taken should not wait for a model to load.
    let listener = server::listen(&args.host, args.port)?;
    let (mut chat, sampling, load) =
        args.answer.open(&template, &"Hello".into(), args.parallel.0, true)?;
    chat.check("Hello", &sampling)?;
    chat.session_mut().tell(&mut terminal::notices_only);
    let totals = Totals::new(chat.session().model(), &load)?;
    terminal::notice(&totals.of_server());
    terminal::notice(&totals.of_stock());

    let file = || {
        chat.session().model().path().file_name().unwrap_or_default().to_string_lossy().into_owned()
    };
    let options = server::Options {
        model: args.alias.clone().unwrap_or_else(file),
        api_key: args.api_key.clone(),
        hosts: [&args.allow_host[..], std::slice::from_ref(&args.host)].concat(),
        parallel: load.sessions,
        queue: args.queue.into(),
        origins: args.cors.clone(),
        verbose,
        sampling,
        must_stop: terminal::stop_gently(),
        notice: |text| terminal::notice(&text),
    };
    let address = listener.local_addr()?;
    if !address.ip().is_loopback() && args.api_key.is_none() {
        terminal::notice(&format_args!(
            "warning: anyone who can reach {address} can use the model; set --api-key"
        ));
    }
    terminal::notice(&format_args!("listening on http://{address}"));
    Ok(server::run(listener, chat, options)?)
}
