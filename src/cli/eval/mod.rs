//! `eval`: what a budget costs in quality.

mod kl;
mod layers;
mod longbench;
mod needle;
mod tasks;

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use ripple_llama::{Budget, BudgetOf, Model, Profile, Settings, eval::Contender, internal};
use serde::Serialize;

use super::{
    args::{CacheArgs, ModelArgs},
    setup,
    svg::{self, Panel},
    terminal,
};

#[derive(Subcommand)]
pub enum Command {
    /// Set everyday tasks on a long text: questions, forms, follow-ups, tables, quotations
    Tasks(tasks::Args),
    /// Hide facts in a long text, and ask for each in one conversation
    Needle(needle::Args),
    /// Compare next-token predictions with the full cache's, on your own text
    Kl(kl::Args),
    /// Compare each layer's sensitivity with the damage of really compressing it
    Layers(layers::Args),
    /// Score the paper's 16 LongBench tasks
    Longbench(longbench::Args),
}

pub fn main(command: &Command) -> Result<()> {
    match command {
        Command::Tasks(args) => tasks::main(args),
        Command::Needle(args) => needle::main(args),
        Command::Kl(args) => kl::main(args),
        Command::Layers(args) => layers::main(args),
        Command::Longbench(args) => longbench::main(args),
    }
}

#[derive(clap::Args)]
struct OutputArgs {
    /// Draw the results in FILE
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

impl OutputArgs {
    /// Call before the work, which may take hours.
    fn check(&self) -> Result<()> {
        Ok(self.svg.iter().try_for_each(|path| internal::check_writable(path))?)
    }

    fn report(
        &self,
        title: &str,
        table: &str,
        results: &impl Serialize,
        panels: &[Panel],
    ) -> Result<()> {
        if let Some(path) = &self.svg {
            svg::write(path, title, panels)?;
        }
        if self.json {
            terminal::print_json(results)
        } else {
            terminal::print(format_args!("{title}\n\n{table}"))
        }
    }
}

/// What is compared. Each evaluation gives `method` its own default.
#[derive(clap::Args)]
struct FieldArgs {
    /// Methods, or stock. Each may have :ALLOC, :RATIO or :no-recall, as in ripplekv:local
    #[arg(long, alias = "methods", value_name = "METHOD,...", value_delimiter = ',')]
    method: Vec<Contender>,
    /// What is kept
    #[arg(
        long,
        alias = "budgets",
        value_name = "BUDGET,...",
        value_delimiter = ',',
        default_value = "0.1"
    )]
    #[arg(allow_hyphen_values = true)]
    budget: Vec<Budget>,
    #[command(flatten)]
    model: ModelArgs,
    #[command(flatten)]
    cache: CacheArgs,
}

/// A model, and the ways to run it.
struct Field {
    model: Model,
    profile: Option<Profile>,
    entries: Vec<Entry>,
}

#[derive(Clone)]
struct Entry {
    contender: Contender,
    settings: Settings,
}

impl FieldArgs {
    /// `budget_of` and `context` are the evaluation's own, for when the user sets none.
    fn load(&self, budget_of: BudgetOf, context: impl FnOnce(&Model) -> usize) -> Result<Field> {
        let model = setup::model(&self.model)?;
        let mut base = self.cache.settings(&self.model, budget_of);
        base.context = base.context.or_else(|| Some(context(&model)));
        let entry = |(contender, budget): (Contender, Budget)| Entry {
            settings: contender.settings(&base, budget),
            contender,
        };
        let entries: Vec<Entry> =
            Contender::at_budgets(&self.method, &self.budget).into_iter().map(entry).collect();

        let needed = entries.iter().any(|entry| entry.settings.needs_profile());
        let profile = setup::profile(&model, &self.model, &self.cache, needed)?;
        let field = Field { model, profile, entries };
        field.entries.iter().try_for_each(|entry| field.session(entry).map(drop))?;
        Ok(field)
    }
}

impl Field {
    fn session(&self, entry: &Entry) -> Result<ripple_llama::Session> {
        setup::announced(&self.model, &entry.settings, self.profile.as_ref())
    }

    /// A panel of one value for each entry, by budget.
    fn by_budget(&self, label: &str, values: impl Iterator<Item = f64>) -> Panel {
        let place = |entry: &Entry| match entry.settings.budget {
            _ if entry.contender.keeps_all() => None,
            Budget::Share(share) => Some(("kept, %", share * 100.0)),
            Budget::Rows(rows) => Some(("rows kept", rows as f64)),
            Budget::Bytes(bytes) => Some(("MiB kept", bytes as f64 / f64::from(1 << 20))),
            _ => None,
        };
        let unit = self.entries.iter().find_map(place).map_or("kept", |(unit, _)| unit);
        let point = |(entry, value): (&Entry, f64)| {
            (entry.contender.to_string(), place(entry).map(|(_, x)| x), value)
        };
        Panel::lines(unit, label, self.entries.iter().zip(values).map(point))
    }
}

/// How an entry is named in tables and JSON.
#[derive(Serialize)]
struct Label {
    method: String,
    budget: String,
}

impl Entry {
    fn label(&self) -> Label {
        Label { method: self.contender.to_string(), budget: self.settings.budget.to_string() }
    }
}

impl Label {
    /// A table's row.
    fn before(&self, cells: impl IntoIterator<Item = String>) -> Vec<String> {
        [self.method.clone(), self.budget.clone()].into_iter().chain(cells).collect()
    }
}
