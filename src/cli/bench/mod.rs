//! `bench`: speed and memory beside stock llama.cpp.
//!
//! Each run is this same command line in a new process, so that its peak memory is its own. The
//! contenders take turns, so that a machine that slows down does so for all of them.

mod depth;
mod report;

use std::{
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use clap::builder::ArgPredicate::IsPresent;
use ripple_llama::{
    Budget, Drafting, Error, Model, Session, Settings,
    eval::{
        Contender,
        bench::{self, LIMIT_TOKENS, Row, Run, answers::Variant},
    },
    internal,
};
use serde_json::json;

use super::{args::SessionArgs, setup, svg, terminal, texts};

/// Set for a child: the number of the job that it is to run.
const JOB: &str = "RIPPLE_LLAMA_BENCH_JOB";
const LIMIT: &str = "limit";
/// A child that a signal ends has no time to say why.
const KILLED: &str = "if memory ran out, lower --tokens, or give --no-stock and an empty --beside";
const DEFAULT_TOKENS: usize = 8000;

#[derive(clap::Args)]
pub struct Args {
    /// The prompt's lengths [default: 8000, or what the context has room for]
    #[arg(short = 'p', long, value_name = "N,...", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    tokens: Vec<u32>,
    /// Instead time 512 tokens of a prompt, and an answer, after so many tokens that are read only once
    #[arg(short, long, value_name = "N,...", value_delimiter = ',', conflicts_with_all = ["tokens", "drafts", "cold", "svg"])]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    depth: Vec<u32>,
    /// The tokens to generate; 64 with --depth
    #[arg(
        short = 'n',
        long,
        value_name = "N",
        default_value_t = 128,
        default_value_if("depth", IsPresent, "64")
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    predict: u32,
    /// How many times each is run
    #[arg(short, long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repetitions: u32,
    /// What else runs beside stock and ours, such as snapkv or ripplekv:1.25; full is --budget 1; with --depth, stock:q8_0,stock:q4_0
    #[arg(long, value_name = "METHOD,...", value_delimiter = ',', default_value = "full", num_args = 0..=1)]
    #[arg(default_values_if("depth", IsPresent, ["stock:q8_0", "stock:q4_0"]))]
    beside: Vec<Contender>,
    /// Leave out stock and the limit, which need the whole cache in memory, and so all ratios
    #[arg(long, conflicts_with = "stock")]
    no_stock: bool,
    /// Also time prose and an edit with drafts; stock has llama.cpp's
    #[arg(long)]
    drafts: bool,
    /// Also time an answer with the rows on disk kept out of the page cache
    #[arg(long)]
    cold: bool,
    /// The prompt's text, repeated if it is short [default: built in]
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Draw speed and memory by length in FILE
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    session: SessionArgs,
}

impl Args {
    fn runs(&self) -> String {
        match self.repetitions {
            1 => "one run".into(),
            runs => format!("median (range) of {runs} runs"),
        }
    }
}

/// One contender at one length. The first of each length is stock, if that is run.
struct Job {
    name: String,
    length: usize,
    /// The same as `length`, but for the limit.
    tokens: usize,
    settings: Settings,
}

pub fn main(args: &Args) -> Result<()> {
    let text =
        args.file.as_deref().map_or_else(|| Ok(internal::built_in_text()), texts::read_document)?;
    let longest = args.tokens.iter().max().map_or(DEFAULT_TOKENS, |&tokens| tokens as usize);
    let longest = longest + bench::tokens_after_prompt(args.predict as usize);
    let deepest = args.depth.iter().max().map(|&depth| depth as usize);
    let longest =
        deepest.map_or(longest, |depth| bench::depth::context(depth, args.predict as usize));
    let mut workload = args.session.workload(1)?;
    let draft_model = workload.settings.draft_model.clone();
    workload.may_be_stock = false;
    workload.settings.context.get_or_insert(longest);
    if !args.no_stock || !args.beside.is_empty() {
        workload = setup::whole_cache(workload.settings, None);
    }
    let path = setup::locate(&args.session.model, false)?;
    let model = setup::load(&args.session.model, &path, &args.session.model_options(), &workload)?;
    if deepest.is_some() {
        return depth::main(args, &model, &text);
    }
    let mut jobs = jobs(args, &model)?;
    jobs.iter_mut().for_each(|job| job.settings.draft_model.clone_from(&draft_model));
    let (named, all) =
        (args.session.budget.cache.profile.as_deref(), jobs.iter().map(|job| &job.settings));
    let profile = setup::profile(&model, &args.session.model, named, all)?;
    if let Some(job) =
        std::env::var(JOB).ok().and_then(|number| jobs.get(number.parse::<usize>().ok()?))
    {
        let mut session = Session::new(&model, &job.settings, profile.as_ref())?;
        let wanted = [(args.drafts, Variant::Drafted), (args.cold, Variant::Cold)].into_iter();
        let variants: Vec<Variant> =
            wanted.filter(|(asked, _)| *asked && job.name != LIMIT).map(|(_, one)| one).collect();
        let limit = jobs.iter().find(|job| job.name == LIMIT).map(|job| &job.settings);
        let run =
            bench::run(&mut session, &text, job.tokens, args.predict as usize, &variants, limit)?;
        return terminal::print_json(&run);
    }

    for job in jobs.iter().filter(|job| !job.settings.stock) {
        setup::announced(&model, &job.settings, profile.as_ref())?;
    }
    if args.drafts && jobs.iter().any(|job| job.length > model.tokenize(&text).len()) {
        terminal::notice(
            &"the text is repeated, which makes any answer easy to guess; give a longer one with -f",
        );
    }
    let (name, trained) = (model.name(), model.context_length());
    // A worker serves one process at a time, and a GPU has room for one.
    drop(model);
    let rows = measure(&jobs, args.repetitions as usize, !args.no_stock)?;

    let threads = jobs[0].settings.thread_count();
    let title = format!("{name}, {threads} threads, {} tokens generated", args.predict);
    let past_context = jobs.iter().any(|job| job.length > trained);
    if past_context {
        terminal::notice(&format_args!(
            "past the model's context of {trained} tokens, only speed and memory mean anything"
        ));
    }
    if let Some(path) = &args.svg {
        svg::write(path, &title, &report::panels(&rows))?;
    }
    if args.json {
        let generated = args.predict;
        return terminal::print_json(&json!({
            "model": name, "threads": threads, "generated": generated, "past_context": past_context, "results": rows,
        }));
    }
    let ratios = if args.no_stock { "" } else { ", and ratio to stock" };
    terminal::print(format_args!("{title}; {}{ratios}\n", args.runs()))?;
    rows.chunk_by(|a, b| a.tokens == b.tokens).try_for_each(|rows| {
        let tables =
            [report::table(rows), report::answers(rows), report::transfers(rows, args.predict)];
        terminal::print(tables.concat())
    })
}

fn jobs(args: &Args, model: &Model) -> Result<Vec<Job>> {
    let (ours, after) =
        (args.session.settings(), bench::tokens_after_prompt(args.predict as usize));
    let room = ours.context.unwrap_or(model.context_length()).saturating_sub(after);
    let mut lengths: Vec<usize> = args.tokens.iter().map(|&tokens| tokens as usize).collect();
    lengths.extend(lengths.is_empty().then_some(DEFAULT_TOKENS.min(room).max(1)));
    lengths.sort_unstable();
    lengths.dedup();

    let mut jobs = Vec::new();
    for length in lengths {
        let mut ours = ours.clone();
        let ample = (length + after + bench::FOLLOW_UP_ANSWER).min(model.context_length());
        let context = *ours.context.get_or_insert(ample.max(length + after));
        if length + after > context {
            let needed = length + after;
            return Err(Error::Invalid(format!(
                "this benchmark needs a context of {needed}; raise -c, or lower --tokens"
            ))
            .into());
        }
        let mut add =
            |name: String, tokens, settings| jobs.push(Job { name, length, tokens, settings });
        let mut stock = "stock".parse::<Contender>()?.settings(&ours, ours.budget);
        stock.drafting = Drafting::NgramSimple;
        if !args.no_stock {
            add("stock".into(), length, stock.clone());
        }
        add(format!("{} {}", ours.method, ours.budget), length, ours.clone());
        for contender in &args.beside {
            let (name, budget) = match contender.keeps_all() {
                true if contender.is_stock() => (contender.to_string(), Budget::Share(1.0)),
                true => ("budget 1".into(), Budget::Share(1.0)),
                false => (format!("{contender} {}", ours.budget), ours.budget),
            };
            add(name, length, contender.settings(&ours, budget));
        }
        if !args.no_stock {
            add(LIMIT.into(), LIMIT_TOKENS.min(length), stock);
        }
    }
    Ok(jobs)
}

fn measure(jobs: &[Job], repetitions: usize, has_stock: bool) -> Result<Vec<Row>> {
    let bar = terminal::progress_bar(
        "measuring",
        repetitions * jobs.iter().map(|job| job.tokens).sum::<usize>(),
    );
    let mut runs: Vec<Vec<Run>> = vec![Vec::new(); jobs.len()];
    for (number, job) in (0..repetitions).flat_map(|_| jobs.iter().enumerate()) {
        let mut child = Command::new(std::env::current_exe()?);
        child.args(std::env::args_os().skip(1)).env(JOB, number.to_string()).stdin(Stdio::null());
        let output = child.output().context("cannot start a run")?;
        let said = String::from_utf8_lossy(&output.stderr);
        let reason = match output.status.code() {
            Some(_) => said.lines().last().unwrap_or_default().trim_start_matches("error: "),
            None => KILLED,
        };
        ensure!(
            output.status.success(),
            "the run of {} failed ({}): {reason}",
            job.name,
            output.status
        );
        runs[number].push(serde_json::from_slice(&output.stdout)?);
        bar.inc(job.tokens as u64);
    }
    let row = |(job, own): (&Job, &Vec<Run>)| {
        let stock = jobs.iter().position(|other| other.length == job.length).unwrap_or(0);
        Row::new(job.name.clone(), job.length, own, has_stock.then_some(&runs[stock]))
    };
    Ok(jobs.iter().zip(&runs).map(row).collect())
}
