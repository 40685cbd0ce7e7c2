//! `eval perplexity`.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::{BudgetOf, Error, eval::perplexity};
use serde::Serialize;
use serde_json::json;

use super::{FieldArgs, Label, OutputArgs};
use crate::cli::{terminal, texts};

const METHODS: &str = "stock,auto";

#[derive(clap::Args)]
#[command(mut_arg("method", |method| method.default_value(METHODS)))]
pub struct Args {
    /// Your text
    #[arg(short, long, value_name = "TEXT")]
    file: PathBuf,
    /// How much of it is read [default: all]
    #[arg(long, value_name = "N")]
    tokens: Option<u32>,
    /// How many tokens at the end of that are predicted
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    last: u32,
    /// The latest tokens that a method gets if it cannot read them all [default: half the trained context]
    #[arg(long, value_name = "N")]
    latest: Option<u32>,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    pub(super) field: FieldArgs,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    label: Label,
    /// Those that it got.
    tokens: usize,
    perplexity: f64,
}

pub fn main(args: &Args) -> Result<()> {
    args.output.check()?;
    let text = texts::read_document(&args.file)?;
    let model = args.field.model()?;
    let (mut text, last) = (model.tokenize(&text), args.last as usize);
    let tokens = args.tokens.map_or(text.len(), |tokens| tokens as usize);
    let latest = args.latest.map_or(model.context_length() / 2, |tokens| tokens as usize);
    let has = text.len();
    text.truncate(tokens);
    let field = args.field.on(model, BudgetOf::Context, tokens)?;
    let length = |entry| if field.cuts(entry).is_some() { latest.min(tokens) } else { tokens };
    if has < tokens || field.entries.iter().any(|entry| length(entry) <= last) {
        return Err(Error::Invalid(format!(
            "the text has {has} tokens; --tokens can be at most that, and --last must be below both \
             --tokens and --latest"
        ))
        .into());
    }

    let mut rows = Vec::new();
    for entry in &field.entries {
        // The BOS token stays in front.
        let (first, length) = (field.model.tokenize(""), length(entry));
        let text = [&first, &text[tokens - length + first.len()..]].concat();
        let mut display = terminal::Display::new("reading");
        let observer = &mut |event: ripple_llama::Event<'_>| display.show(event);
        let perplexity = perplexity::of_end(&mut field.session(entry)?, &text, last, observer)?;
        rows.push(Row { label: entry.label(), tokens: length, perplexity });
    }
    let name = field.model.name();
    let cells =
        |row: &Row| row.label.before([row.tokens.to_string(), format!("{:.3}", row.perplexity)]);
    args.output.report(
        &format!("{name}: the last {last} of {tokens} tokens"),
        &terminal::table(
            &["method", "budget", "tokens read", "perplexity"],
            rows.iter().map(cells),
        ),
        &json!({"model": name, "tokens": tokens, "last": last, "results": rows}),
        &[field.by_budget("perplexity", rows.iter().map(|row| row.perplexity))],
    )
}
