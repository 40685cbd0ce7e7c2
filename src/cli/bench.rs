//! `bench`: speed and memory beside stock llama.cpp.
//!
//! Each run is this same command line in a new process, so that its peak memory is its own. The
//! contenders take turns, so that a machine that slows down does so for all of them.

use std::{
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use ripple_llama::{
    Budget, Error, Model, Session, Settings,
    eval::{
        Contender,
        bench::{self, LIMIT_TOKENS, Ratios, Row, Run},
        summary::Spread,
    },
    internal,
};
use serde_json::json;

use super::{
    args::SessionArgs,
    setup,
    svg::{self, Panel},
    terminal::{self, bytes},
    texts,
};

/// Set for a child: the number of the job that it is to run.
const JOB: &str = "RIPPLE_LLAMA_BENCH_JOB";
const DEFAULT_TOKENS: usize = 8000;

#[derive(clap::Args)]
pub struct Args {
    /// The prompt's lengths [default: 8000, or what the context has room for]
    #[arg(short = 'p', long, value_name = "N,...", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    tokens: Vec<u32>,
    /// The tokens to generate
    #[arg(short = 'n', long, value_name = "N", default_value_t = 128)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    predict: u32,
    /// How many times each is run
    #[arg(short, long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repetitions: u32,
    /// What else runs beside stock and ours, such as snapkv or ripplekv:1.25; full is --budget 1
    #[arg(long, value_name = "METHOD,...", value_delimiter = ',', default_value = "full", num_args = 0..=1)]
    beside: Vec<Contender>,
    /// Leave out stock and the limit, which need the whole cache in memory, and so all ratios
    #[arg(long, conflicts_with = "stock")]
    no_stock: bool,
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
    let mut workload = args.session.workload(1);
    workload.settings.context.get_or_insert(longest);
    if !args.no_stock || !args.beside.is_empty() {
        workload = setup::whole_cache(workload.settings, None);
    }
    let model = setup::model(&args.session.model, &workload)?;
    let jobs = jobs(args, &model)?;
    let needs_profile = jobs.iter().any(|job| job.settings.needs_profile());
    let profile =
        setup::profile(&model, &args.session.model, &args.session.budget.cache, needs_profile)?;
    if let Some(job) =
        std::env::var(JOB).ok().and_then(|number| jobs.get(number.parse::<usize>().ok()?))
    {
        let mut session = Session::new(&model, &job.settings, profile.as_ref())?;
        return terminal::print_json(&bench::run(
            &mut session,
            &text,
            job.tokens,
            args.predict as usize,
        )?);
    }

    for job in jobs.iter().filter(|job| !job.settings.stock) {
        setup::announced(&model, &job.settings, profile.as_ref())?;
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
        svg::write(path, &title, &panels(&rows))?;
    }
    if args.json {
        let generated = args.predict;
        return terminal::print_json(&json!({
            "model": name, "threads": threads, "generated": generated, "past_context": past_context, "results": rows,
        }));
    }
    let ratios = if args.no_stock { "" } else { ", and ratio to stock" };
    terminal::print(format_args!(
        "{title}; median (range) of {} runs{ratios}\n",
        args.repetitions
    ))?;
    rows.chunk_by(|a, b| a.tokens == b.tokens)
        .try_for_each(|rows| terminal::print(table(rows) + &transfers(rows, args.predict)))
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
        let stock = "stock".parse::<Contender>()?.settings(&ours, ours.budget);
        if !args.no_stock {
            add("stock".into(), length, stock.clone());
        }
        add(format!("{} {}", ours.method, ours.budget), length, ours.clone());
        for contender in &args.beside {
            let (name, budget) = match contender.keeps_all() {
                true => ("budget 1".into(), Budget::Share(1.0)),
                false => (format!("{contender} {}", ours.budget), ours.budget),
            };
            add(name, length, contender.settings(&ours, budget));
        }
        if !args.no_stock {
            add("limit".into(), LIMIT_TOKENS.min(length), stock);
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
        let reason = said.lines().last().unwrap_or_default().trim_start_matches("error: ");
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

const MIB: f64 = (1 << 20) as f64;

fn table(rows: &[Row]) -> String {
    let spread = |Spread { median, min, max }: Spread, unit: f64, ratio: String| {
        let decimals = usize::from(median / unit < 100.0);
        let [median, min, max] = [median, min, max].map(|value| value / unit);
        format!("{median:.decimals$} ({min:.decimals$}-{max:.decimals$}){ratio}")
    };
    let cells = |row: &Row| {
        let ratio = |field: fn(&Ratios) -> f64| {
            row.ratio_to_stock
                .as_ref()
                .map_or_else(String::new, |all| format!(" {:5.2}x", field(all)))
        };
        vec![
            row.name.clone(),
            spread(row.prompt_per_second, 1.0, ratio(|all| all.prompt_per_second)),
            spread(row.predicted_per_second, 1.0, ratio(|all| all.predicted_per_second)),
            bytes(row.bytes) + &ratio(|all| all.bytes),
            bytes(row.peak_bytes),
            spread(row.peak_rss, MIB, ratio(|all| all.peak_rss)),
            format!("{:.1}", row.seconds.median),
            format!("{:.2}", row.follow_up_seconds.median),
            match row.spill_bytes {
                0 => "-".into(),
                all => format!("{:.1}%", 100.0 * row.follow_up_read_bytes as f64 / all as f64),
            },
        ]
    };
    let first = format!("{} tokens", rows[0].tokens);
    let header = [
        &first,
        "prefill t/s",
        "decode t/s",
        "KV cache",
        "peak KV",
        "peak RSS MiB",
        "total s",
        "follow-up s",
        "of spill read",
    ];
    let table = terminal::table(&header, rows.iter().map(cells));
    if rows[0].ratio_to_stock.is_none() {
        return format!("\n{table}");
    }
    let (ours, limit) = (&rows[1], &rows[rows.len() - 1]);
    format!(
        "\n{table}the limit is stock after {LIMIT_TOKENS} tokens; {} ({}) decodes at {:.2} of it\n",
        ours.name,
        ours.backend,
        ours.predicted_per_second.median / limit.predicted_per_second.median
    )
}

/// What it took to generate `tokens` on GPUs and workers; nothing if there are none.
fn transfers(rows: &[Row], tokens: u32) -> String {
    if rows.iter().all(|row| row.counts.uploads == 0) {
        return String::new();
    }
    let mean = |total: usize| format!("{:.1}", total as f64 / f64::from(tokens));
    let cells = |Row { name, counts, .. }: &Row| {
        vec![
            name.clone(),
            mean(counts.uploads),
            bytes(counts.uploaded_bytes / tokens as usize),
            mean(counts.downloads),
            bytes(counts.downloaded_bytes / tokens as usize),
            mean(counts.splits),
            counts.graphs.to_string(),
        ]
    };
    let header = [
        "for a token",
        "uploads",
        "uploaded",
        "downloads",
        "downloaded",
        "graph splits",
        "graphs built in all",
    ];
    format!("\n{}", terminal::table(&header, rows.iter().map(cells)))
}

fn panels(rows: &[Row]) -> [Panel; 3] {
    let panel = |label: &str, value: fn(&Row) -> f64| {
        Panel::lines(
            "tokens in the prompt",
            label,
            rows.iter().map(|row| (row.name.clone(), Some(row.tokens as f64), value(row))),
        )
    };
    [
        panel("decode, tokens/s", |row| row.predicted_per_second.median),
        panel("prefill, tokens/s", |row| row.prompt_per_second.median),
        panel("peak RSS, MiB", |row| row.peak_rss.median / MIB),
    ]
}
