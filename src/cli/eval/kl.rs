//! `eval kl`.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::{
    BudgetOf, Model,
    eval::{Contender, kl, shared::SharedStart, summary::Mean},
};
use serde::Serialize;
use serde_json::json;

use super::{Entry, FieldArgs, Label, OutputArgs};
use crate::cli::{terminal, texts};

const METHODS: &str = "auto,ripplekv,snapkv,streamingllm";

#[derive(clap::Args)]
#[command(mut_arg("method", |method| method.default_value(METHODS)))]
pub struct Args {
    /// Your text [default: the built-in texts, which profiles are fitted on]
    #[arg(short, long, value_name = "TEXT")]
    file: Vec<PathBuf>,
    /// The tokens in each passage's prompt, or as many as there is room for
    #[arg(long, value_name = "N", default_value_t = 2048)]
    tokens: u32,
    /// How many passages are taken from the texts
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    passages: u16,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    pub(super) field: FieldArgs,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    label: Label,
    kl: Mean,
    top_1: Mean,
    /// The KL of each passage.
    passages: Vec<f64>,
}

pub fn main(args: &Args) -> Result<()> {
    args.output.check()?;
    let texts = texts::read_all(&args.file)?;
    let context = |model: &Model| model.context_length().min(args.tokens as usize + kl::WINDOW);
    let field = args.field.load(BudgetOf::Prompt, context)?;
    let passages = kl::passages(&field.model, &texts, args.passages.into(), args.tokens as usize)?;

    let base = args.field.base(BudgetOf::Prompt, context(&field.model));
    let contender: Contender = "full".parse()?;
    let full = Entry { settings: contender.settings(&base, base.budget), contender, is_cut: false };
    let bar = terminal::progress_bar("measuring", passages.len() * (field.entries.len() + 1));
    // One session at a time, so that this needs no more memory than the full cache does.
    let mut shared = SharedStart::default();
    let mut predict = |entry: &Entry, passage: &kl::Passage| -> Result<_> {
        let logits = passage.predict(
            &mut field.session(entry)?,
            &mut shared,
            &mut terminal::notices_only,
        )?;
        bar.inc(1);
        Ok(logits)
    };
    let mut found = vec![(Vec::new(), Vec::new()); field.entries.len()];
    for passage in &passages {
        let expected = predict(&full, passage)?;
        for (entry, found) in field.entries.iter().zip(&mut found) {
            found.extend([kl::compare(&expected, &predict(entry, passage)?)]);
        }
    }
    bar.finish_and_clear();

    let row = |(entry, (kl, top_1)): (&Entry, (Vec<f64>, Vec<f64>))| Row {
        label: entry.label(),
        kl: Mean::of(&kl),
        top_1: Mean::of(&top_1),
        passages: kl,
    };
    let rows: Vec<Row> = field.entries.iter().zip(found).map(row).collect();
    let (name, tokens) = (field.model.name(), passages[0].prompt().len());
    args.output.report(
        &format!(
            "{name}: the {} tokens after {tokens}, in {} passages",
            kl::WINDOW,
            passages.len()
        ),
        &terminal::table(
            &["method", "budget", "KL from full (95% interval)", "same top token, %"],
            rows.iter()
                .map(|row| row.label.before([row.kl.show(1.0, 4), row.top_1.show(100.0, 1)])),
        ),
        &json!({"model": name, "tokens": tokens, "window": kl::WINDOW, "results": rows}),
        &[
            field.by_budget("KL from the full cache", rows.iter().map(|row| row.kl.mean)),
            field.by_budget("same top token, %", rows.iter().map(|row| 100.0 * row.top_1.mean)),
        ],
    )
}
