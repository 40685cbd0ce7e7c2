//! `eval needle`.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::{
    BudgetOf, Chat, ChatOptions, Error, Model, Token,
    eval::{
        needle::{Answer, Case, KINDS, MOST_NEEDLES, Questions},
        summary::Mean,
    },
    internal,
};
use serde::Serialize;
use serde_json::json;

use super::{Depths, FieldArgs, Label, OutputArgs};
use crate::cli::{answer_args::TemplateArgs, terminal, texts};

const METHODS: &str = "full,auto,ripplekv,snapkv";

#[derive(clap::Args)]
#[command(mut_arg("method", |method| method.default_value(METHODS)))]
pub struct Args {
    /// The text to hide the facts in [default: built in]
    #[arg(short, long, value_name = "TEXT")]
    file: Option<PathBuf>,
    /// About how long the first prompt is, which may be past the model's context [default: 2000, or what the context has room for]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    tokens: Vec<u32>,
    /// How many conversations
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    conversations: u16,
    /// How many of the facts are asked for: a code, a name, a long string
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=3))]
    questions: u8,
    /// Instead hide N facts at all depths, and ask for each as the only question
    #[arg(long, value_name = "N", conflicts_with_all = ["questions", "free"])]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MOST_NEEDLES as i64))]
    facts: Option<u8>,
    /// The first conversation's seed, which picks its excerpt, facts, places and wordings
    #[arg(short, long, default_value_t = 0)]
    seed: u32,
    /// Do not give each answer its opening words
    #[arg(long)]
    free: bool,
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
    let questions = usize::from(args.facts.unwrap_or(args.questions));
    let asked = match args.facts {
        Some(_) => Questions::Alone(questions),
        None => Questions::InTurn { count: questions, free: args.free },
    };
    let tokens = tokens.unwrap_or(model.context_length().saturating_sub(asked.room()).min(2000));
    let field = args.field.on(model.clone(), BudgetOf::Prompt, tokens + asked.room())?;
    let context = field.entries[0].settings.context.unwrap_or(tokens);
    if tokens > context {
        let problem = format!("--tokens {tokens} does not fit a context of {context}");
        return Err(Error::Invalid(format!("{problem}; raise -c, or lower --tokens")).into());
    }
    let seeds = (0..args.conversations).map(|index| u64::from(args.seed) + u64::from(index));
    let cases = seeds
        .map(|seed| Case::new(model, text, tokens, asked, seed))
        .collect::<Result<Vec<_>, _>>()?;
    let bar = terminal::progress_bar("asking", field.entries.len() * cases.len());
    let mut rows = Vec::new();
    for (index, entry) in field.entries.iter().enumerate() {
        let mut chat = Chat::new(field.session(entry)?, options)?;
        let most = field.cuts(entry).map(|context| context.saturating_sub(2 * asked.room()));
        let mut answers = Vec::new();
        for case in &cases {
            answers.push(case.ask(&mut chat, most, &mut terminal::notices_only)?);
            bar.inc(1);
        }
        let marks = answers.iter().flatten().map(|answer| (answer.depth, answer.right));
        depths.add(index, entry.label().name(), tokens, marks);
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
    let kinds = if args.facts.is_some() { &["right answers"] } else { &KINDS[..questions] };
    let header = [&["method", "budget"], kinds, &["right, % (95% interval)"]].concat();
    let cells = |row: &Row| {
        let groups = row.right.chunks(questions / kinds.len());
        let cell =
            |right: &[usize]| format!("{}/{}", right.iter().sum::<usize>(), count * right.len());
        row.label.before(groups.map(cell).chain([row.score.show(100.0, 0)]))
    };
    let free = args.free || args.facts.is_some();
    args.output.report(
        &format!("{name}: {count} conversations over {tokens} tokens, from seed {}", args.seed),
        &terminal::table(&header, rows.iter().map(cells)),
        &json!({"model": name, "tokens": tokens, "seed": args.seed, "free": free, "results": rows}),
        &[field.by_budget("right answers, %", rows.iter().map(|row| 100.0 * row.score.mean))],
    )
}
