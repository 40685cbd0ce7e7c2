//! `eval needle`.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::{
    BudgetOf, Chat, Error, Model,
    eval::{
        needle::{self, Answer, Case, KINDS},
        summary::Mean,
    },
    internal,
};
use serde::Serialize;
use serde_json::json;

use super::{FieldArgs, Label, OutputArgs};
use crate::cli::{answer_args::TemplateArgs, terminal, texts};

const METHODS: &str = "full,auto,ripplekv,snapkv";

#[derive(clap::Args)]
#[command(mut_arg("method", |method| method.default_value(METHODS)))]
pub struct Args {
    /// The text to hide the facts in [default: built in]
    #[arg(short, long, value_name = "TEXT")]
    file: Option<PathBuf>,
    /// About how long the first prompt is [default: 2000, or what the context has room for]
    #[arg(long, value_name = "N")]
    tokens: Option<u32>,
    /// How many conversations
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    conversations: u16,
    /// How many of the facts are asked for: a code, a name, a long string
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=3))]
    questions: u8,
    /// The first conversation's seed, which picks its excerpt, facts, places and wordings
    #[arg(short, long, default_value_t = 0)]
    seed: u32,
    /// Do not give each answer its opening words
    #[arg(long)]
    free: bool,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    field: FieldArgs,
    #[command(flatten)]
    template: TemplateArgs,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    label: Label,
    /// The conversations that got each question right.
    right: Vec<usize>,
    /// The share of right answers, over conversations.
    score: Mean,
    answers: Vec<Vec<Answer>>,
}

pub fn main(args: &Args) -> Result<()> {
    args.output.check()?;
    let text =
        args.file.as_deref().map_or_else(|| Ok(internal::built_in_text()), texts::read_document)?;
    let (options, questions) = (args.template.options()?, usize::from(args.questions));
    let room =
        |model: &Model| model.context_length().saturating_sub(needle::context_for(0, questions));
    let tokens =
        |model: &Model| args.tokens.map_or(room(model).min(2000), |tokens| tokens as usize);
    let field =
        args.field.load(BudgetOf::Prompt, |model| needle::context_for(tokens(model), questions))?;

    let (text, tokens) = (field.model.tokenize(&text), tokens(&field.model));
    let context = field.entries[0].settings.context.unwrap_or(tokens);
    if tokens > context {
        let problem = format!("--tokens {tokens} does not fit a context of {context}");
        return Err(Error::Invalid(format!("{problem}; raise -c, or lower --tokens")).into());
    }
    let seeds = (0..args.conversations).map(|index| u64::from(args.seed) + u64::from(index));
    let cases = seeds
        .map(|seed| Case::new(&field.model, &text, tokens, questions, seed))
        .collect::<Result<Vec<_>, _>>()?;
    let bar = terminal::progress_bar("asking", field.entries.len() * cases.len());
    let mut rows = Vec::new();
    for entry in &field.entries {
        let mut chat = Chat::new(field.session(entry)?, &options)?;
        let mut answers = Vec::new();
        for case in &cases {
            answers.push(case.ask(&mut chat, args.free, &mut terminal::notices_only)?);
            bar.inc(1);
        }
        let right = (0..questions)
            .map(|question| answers.iter().filter(|all| all[question].right).count())
            .collect();
        let share = |all: &Vec<Answer>| {
            all.iter().filter(|answer| answer.right).count() as f64 / questions as f64
        };
        let score = Mean::of(&answers.iter().map(share).collect::<Vec<_>>());
        rows.push(Row { label: entry.label(), right, score, answers });
    }
    drop(bar);

    let (name, count) = (field.model.name(), cases.len());
    let header =
        [&["method", "budget"], &KINDS[..questions], &["right, % (95% interval)"]].concat();
    let cells = |row: &Row| {
        row.label.before(
            row.right
                .iter()
                .map(|right| format!("{right}/{count}"))
                .chain([row.score.show(100.0, 0)]),
        )
    };
    args.output.report(
        &format!("{name}: {count} conversations over {tokens} tokens, from seed {}", args.seed),
        &terminal::table(&header, rows.iter().map(cells)),
        &json!({"model": name, "tokens": tokens, "seed": args.seed, "free": args.free, "results": rows}),
        &[field.by_budget("right answers, %", rows.iter().map(|row| 100.0 * row.score.mean))],
    )
}
