//! `eval longbench`.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::{
    BudgetOf, Chat, ChatOptions, Error, Model,
    eval::shared::SharedStart,
    eval::{
        longbench::{self, CATEGORIES, Dataset, Journal, Key, Protocol, TASKS, Task},
        summary::Mean,
    },
};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::{Entry, Field, FieldArgs, Label, OutputArgs};
use crate::cli::terminal;

/// The context that is left for a chat template, beyond the longest answer.
const TEMPLATE_TOKENS: usize = 128;
const LONGEST_ANSWER: usize = 512;

const METHODS: &str = "full,auto,ripplekv,snapkv,pyramidkv,h2o,streamingllm";

#[derive(clap::Args)]
#[command(mut_arg("method", |method| method.default_value(METHODS)))]
pub struct Args {
    /// The folder with LongBench's JSONL files, dataset2prompt.json and dataset2maxlen.json
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The tasks [default: the paper's 16]
    #[arg(long, value_name = "TASK,...", value_delimiter = ',', value_parser = task)]
    tasks: Vec<&'static Task>,
    /// Only the first N rows of each task
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rows: Option<u32>,
    /// Whether the question is known when the context is compressed
    #[arg(long, value_enum, default_value = "agnostic")]
    protocol: Protocol,
    /// A longer prompt loses its middle [default: what the context has room for]
    #[arg(long, value_name = "N")]
    max_length: Option<usize>,
    /// The most tokens in an answer, where that is below the official limit
    #[arg(short = 'n', long, value_name = "N", default_value_t = LONGEST_ANSWER)]
    predict: usize,
    /// Where predictions are written as they come; a run goes on from what is there
    #[arg(
        short,
        long = "output",
        value_name = "FILE",
        default_value = "longbench-predictions.jsonl"
    )]
    output_file: PathBuf,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    pub(super) field: FieldArgs,
}

fn task(name: &str) -> Result<&'static Task, String> {
    Task::named(name).ok_or_else(|| {
        format!("the tasks are {}", TASKS.each_ref().map(|task| task.name).join(", "))
    })
}

/// Scores are from 0 to 100.
#[derive(Serialize)]
struct Scores {
    #[serde(flatten)]
    label: Label,
    /// Over tasks, as in the paper.
    mean: Mean,
    categories: Map<String, Value>,
    tasks: Map<String, Value>,
}

pub fn main(args: &Args) -> Result<()> {
    args.output.check()?;
    let chosen = TASKS
        .iter()
        .filter(|task| args.tasks.is_empty() || args.tasks.iter().any(|t| t.name == task.name));
    let limit = args.rows.map_or(usize::MAX, |rows| rows as usize);
    let datasets =
        chosen.map(|task| Dataset::load(&args.data, task, limit)).collect::<Result<Vec<_>, _>>()?;
    let field = args.field.load(BudgetOf::Prompt, Model::context_length)?;

    let answer_tokens =
        datasets.iter().map(|dataset| dataset.answer_tokens).max().unwrap_or(0).min(args.predict);
    let context = field.entries[0].settings.context.unwrap_or_default();
    let room = context.saturating_sub(answer_tokens + TEMPLATE_TOKENS);
    let max_length = args.max_length.unwrap_or(room);
    if !(2..=room).contains(&max_length) {
        let problem = format!(
            "a context of {context} has room for prompts of {room} tokens, not {max_length}"
        );
        return Err(
            Error::Invalid(format!("{problem}; raise -c, or lower --max-length or -n")).into()
        );
    }
    let mut journal =
        Journal::open(&args.output_file, &settings(args, &field, &datasets, max_length))?;
    predict(args, &field, &datasets, max_length, &mut journal)?;

    let scores: Vec<Scores> =
        field.entries.iter().map(|entry| score(entry, &datasets, &journal)).collect();
    let (name, protocol) = (field.model.name(), format!("{:?}", args.protocol).to_lowercase());
    let categories: Vec<&str> = scores[0].categories.keys().map(String::as_str).collect();
    let cells = |row: &Scores| {
        let each = row
            .categories
            .values()
            .map(|score| format!("{:.2}", score["mean"].as_f64().unwrap_or_default()));
        row.label.before(each.chain([row.mean.show(1.0, 2)]))
    };
    args.output.report(
        &format!(
            "{name}: LongBench, {} rows of {} tasks, {protocol}",
            scores[0].mean.n,
            datasets.len()
        ),
        &terminal::table(
            &[&["method", "budget"], &categories[..], &["mean (95% interval)"]].concat(),
            scores.iter().map(cells),
        ),
        &json!({"model": name, "protocol": protocol, "max_length": max_length, "results": scores}),
        &[field.by_budget("mean score", scores.iter().map(|row| row.mean.mean))],
    )
}

/// All that a prediction depends on.
fn settings(args: &Args, field: &Field, datasets: &[Dataset], max_length: usize) -> Value {
    let labels: Vec<Label> = field.entries.iter().map(Entry::label).collect();
    let list = |part: fn(&Label) -> &str| labels.iter().map(part).collect::<Vec<_>>().join(",");
    let mut settings = json!({
        "model": field.model.weights_fingerprint(),
        "method": list(|label| &label.method),
        "budget": list(|label| &label.budget),
        "protocol": args.protocol,
        "tasks": datasets.iter().map(|dataset| dataset.task.name).collect::<Vec<_>>().join(","),
        "rows": args.rows,
        "max_length": max_length,
        "predict": args.predict,
        "cache": args.field.cache.describe(),
        "profile": field.profile.as_ref().map(|profile| profile.digest()),
    });
    datasets.iter().for_each(|dataset| {
        settings[format!("the data of {}", dataset.task.name)] = json!(dataset.hash)
    });
    settings
}

fn key(entry: &Entry, dataset: &Dataset, row: usize) -> Key {
    let Label { method, budget, .. } = entry.label();
    Key { method, budget, task: dataset.task.name.into(), row }
}

/// Fills in what `journal` lacks.
fn predict(
    args: &Args,
    field: &Field,
    datasets: &[Dataset],
    max_length: usize,
    journal: &mut Journal,
) -> Result<()> {
    // A row at a time, so that its methods can share the reading.
    let pairs =
        datasets.iter().flat_map(|dataset| (0..dataset.rows.len()).map(move |row| (dataset, row)));
    let rows = pairs
        .flat_map(|(dataset, row)| field.entries.iter().map(move |entry| (dataset, entry, row)));
    let (done, missing): (Vec<_>, Vec<_>) =
        rows.partition(|&(dataset, entry, row)| journal.get(&key(entry, dataset, row)).is_some());
    if !done.is_empty() {
        terminal::notice(&format_args!(
            "going on from the {} predictions in {}",
            done.len(),
            args.output_file.display()
        ));
    }
    let bar = terminal::progress_bar("answering", missing.len());
    let mut shared = SharedStart::default();
    for (dataset, entry, row) in missing {
        let mut options = ChatOptions::default();
        options.raw = !dataset.task.chat_template;
        let mut chat = Chat::new(field.session(entry)?, &options)?;
        let limits = (max_length, args.predict);
        let text = longbench::answer(
            &mut chat,
            (dataset, &dataset.rows[row]),
            args.protocol,
            limits,
            &mut shared,
            &mut terminal::notices_only,
        )?;
        journal.add(key(entry, dataset, row), text)?;
        bar.inc(1);
    }
    Ok(())
}

fn score(entry: &Entry, datasets: &[Dataset], journal: &Journal) -> Scores {
    let each_row = |dataset: &Dataset| {
        let prediction = |row| journal.get(&key(entry, dataset, row)).unwrap_or_default();
        dataset
            .rows
            .iter()
            .enumerate()
            .map(|(i, row)| 100.0 * dataset.score(row, prediction(i)))
            .collect()
    };
    let scores: Vec<(&Task, Vec<f64>)> =
        datasets.iter().map(|dataset| (dataset.task, each_row(dataset))).collect();
    let mean = |wanted: &dyn Fn(&Task) -> bool| {
        let groups = scores.iter().filter(|(task, _)| wanted(task)).map(|(_, scores)| &scores[..]);
        Mean::of_groups(&groups.collect::<Vec<_>>())
    };
    let by = |names: &[&str], field: fn(&Task) -> &str| {
        let means = names.iter().map(|&name| (name, mean(&|task| field(task) == name)));
        means
            .filter(|(_, mean)| mean.n > 0)
            .map(|(name, mean)| (name.to_owned(), json!(mean)))
            .collect()
    };
    Scores {
        label: entry.label(),
        mean: mean(&|_| true),
        categories: by(&CATEGORIES, |task| task.category),
        tasks: by(&TASKS.each_ref().map(|task| task.name), |task| task.name),
    }
}
