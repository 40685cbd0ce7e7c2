//! `eval tasks`.

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use ripple_llama::{
    BudgetOf, ChatOptions, Error, Model, Token,
    eval::tasks::{Answer, Case, Kind, OVERHEAD, ROOM},
    internal,
};
use serde::Serialize;
use serde_json::json;

use super::{Depths, FieldArgs, Label, OutputArgs};
use crate::cli::{answer_args::TemplateArgs, terminal, texts};

const METHODS: &str = "full,auto";
const DEFAULT_TOKENS: usize = 2500;

#[derive(clap::Args)]
#[command(mut_arg("method", |method| method.default_value(METHODS)))]
pub struct Args {
    /// The text to hide the facts in [default: built in]
    #[arg(short, long, value_name = "TEXT")]
    file: Option<PathBuf>,
    /// About how long each document is, which may be past the model's context [default: 2500, or what the context has room for]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    tokens: Vec<u32>,
    /// How many cases; each has three documents, and asks for 43 values
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    cases: u16,
    /// The kinds of task [default: all]
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    kinds: Vec<Kind>,
    /// The first case's seed, which picks its excerpts, facts, places and wordings
    #[arg(short, long, default_value_t = 0)]
    seed: u32,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    pub(super) field: FieldArgs,
    #[command(flatten)]
    template: TemplateArgs,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    label: Label,
    #[serde(flatten)]
    total: Count,
    kinds: serde_json::Map<String, serde_json::Value>,
    /// Of the right answers to single questions, those whose first source has the value.
    sources: Count,
    /// For each case.
    answers: Vec<Vec<Answer>>,
}

#[derive(Clone, Copy, Serialize)]
struct Count {
    right: usize,
    asked: usize,
}

impl Count {
    fn of(answers: &[Vec<Answer>], kinds: &[Kind]) -> Self {
        let answers = answers.iter().flatten().filter(|answer| kinds.contains(&answer.kind));
        Self::of_marks(answers.flat_map(|answer| answer.right.iter().copied()))
    }

    fn of_sources(answers: &[Vec<Answer>]) -> Self {
        let right = answers.iter().flatten().filter(|answer| answer.right == [true]);
        Self::of_marks(right.filter_map(|answer| Some(answer.source.as_ref()?.1)))
    }

    fn of_marks(marks: impl Iterator<Item = bool> + Clone) -> Self {
        Self { right: marks.clone().filter(|&right| right).count(), asked: marks.count() }
    }
}

fn name(kind: Kind) -> String {
    kind.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

pub fn main(args: &Args) -> Result<()> {
    args.output.check()?;
    let text =
        args.file.as_deref().map_or_else(|| Ok(internal::built_in_text()), texts::read_document)?;
    let (options, model) = (args.template.options()?, args.field.model()?);
    let text = model.tokenize(&text);
    args.output.at_lengths(&model, &args.tokens, |tokens, depths| {
        at_length(args, &model, &text, &options, tokens, depths)
    })
}

fn at_length(
    args: &Args,
    model: &Model,
    text: &[Token],
    options: &ChatOptions,
    tokens: Option<usize>,
    depths: &mut Depths,
) -> Result<()> {
    let mut kinds = Kind::value_variants().to_vec();
    kinds.retain(|kind| args.kinds.is_empty() || args.kinds.contains(kind));
    let tokens =
        |context: usize| tokens.unwrap_or(DEFAULT_TOKENS.min(context.saturating_sub(ROOM)));
    let needed = (tokens(model.context_length()) + ROOM).next_multiple_of(256);
    let field = args.field.on(model.clone(), BudgetOf::Context, needed)?;

    let limit = field.entries[0].settings.context;
    let context = limit.unwrap_or(model.context_length());
    let tokens = tokens(context);
    if limit.is_some() && tokens + ROOM > context {
        let problem = format!("--tokens {tokens} needs a context of {}", tokens + ROOM);
        return Err(Error::Invalid(format!("{problem}; raise -c, or lower --tokens")).into());
    }
    let seeds = (0..args.cases).map(|index| u64::from(args.seed) + u64::from(index));
    let cases =
        seeds.map(|seed| Case::new(model, text, tokens, seed)).collect::<Result<Vec<_>, _>>()?;
    let bar = terminal::progress_bar("asking", field.entries.len() * cases.len());
    let mut all: Vec<Vec<_>> = field.entries.iter().map(|_| Vec::new()).collect();
    for case in &cases {
        let mut starts = Vec::new();
        for (entry, answers) in field.entries.iter().zip(&mut all) {
            let most = field.cuts(entry).map(|context| context.saturating_sub(ROOM + OVERHEAD));
            let (session, observer) = (|| field.session(entry), &mut terminal::notices_only);
            answers.push(case.ask(&kinds, most, session, options, &mut starts, observer)?);
            bar.inc(1);
        }
    }
    let mut rows = Vec::new();
    for (index, (entry, answers)) in field.entries.iter().zip(all).enumerate() {
        let values =
            answers.iter().flatten().flat_map(|answer| answer.depths.iter().zip(&answer.right));
        let marks = values.filter_map(|(depth, &right)| Some(((*depth)?, right)));
        depths.add(index, entry.label().name(), tokens, marks);
        let of_kind = |&kind: &Kind| (name(kind), json!(Count::of(&answers, &[kind])));
        let (total, kinds) = (Count::of(&answers, &kinds), kinds.iter().map(of_kind).collect());
        rows.push(Row {
            label: entry.label(),
            total,
            kinds,
            sources: Count::of_sources(&answers),
            answers,
        });
    }
    drop(bar);

    let columns = rows.iter().map(|row| row.label.name());
    let columns: Vec<String> = ["right answers".into()].into_iter().chain(columns).collect();
    let line = |name: String, kinds: &[Kind]| {
        let counts = rows.iter().map(|row| Count::of(&row.answers, kinds));
        let cells = counts.map(|Count { right, asked }| format!("{right}/{asked}"));
        [name].into_iter().chain(cells).collect()
    };
    let lines = kinds.iter().map(|&kind| line(name(kind), &[kind]));
    let cell =
        |Count { right, asked }| if asked > 0 { format!("{right}/{asked}") } else { "-".into() };
    let sources =
        ["first source".into()].into_iter().chain(rows.iter().map(|row| cell(row.sources)));
    let share = |row: &Row| 100.0 * row.total.right as f64 / row.total.asked as f64;
    let (model, count, seed) = (field.model.name(), cases.len(), args.seed);
    let within = limit.map_or("with no -c".into(), |context| format!("in -c {context}"));
    args.output.report(
        &format!("{model}: {count} cases of {tokens} tokens {within}, from seed {seed}"),
        &terminal::table(
            &columns.iter().map(String::as_str).collect::<Vec<_>>(),
            lines.chain([line("all".into(), &kinds), sources.collect()]),
        ),
        &json!({"model": model, "tokens": tokens, "context": context, "seed": seed, "results": rows}),
        &[field.by_budget("right answers, %", rows.iter().map(share))],
    )
}
