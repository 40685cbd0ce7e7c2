//! `eval`: what a budget costs in quality.

mod depths;
mod kl;
mod layers;
mod longbench;
mod needle;
mod perplexity;
mod tasks;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgMatches, Subcommand, parser::ValueSource};
use ripple_llama::{
    Budget, BudgetOf, Model, Profile, Session, Settings, eval::Contender, internal,
};
use serde::Serialize;

use self::depths::Depths;
use super::{
    args::CacheArgs,
    model_args::ModelArgs,
    setup,
    svg::{self, Panel},
    terminal,
};

#[derive(Subcommand)]
pub enum Command {
    /// Set everyday tasks on a long text: questions, forms, follow-ups, tables, quotations
    Tasks(tasks::Args),
    /// Hide facts in a long text, and ask for each
    Needle(needle::Args),
    /// Compare next-token predictions with the full cache's, on your own text
    Kl(kl::Args),
    /// Measure how well the end of a long text is predicted
    Perplexity(perplexity::Args),
    /// Compare each layer's sensitivity with the damage of really compressing it
    Layers(layers::Args),
    /// Score the paper's 16 LongBench tasks
    Longbench(longbench::Args),
}

impl Command {
    fn field(&mut self) -> Option<&mut FieldArgs> {
        match self {
            Self::Tasks(args) => Some(&mut args.field),
            Self::Needle(args) => Some(&mut args.field),
            Self::Kl(args) => Some(&mut args.field),
            Self::Perplexity(args) => Some(&mut args.field),
            Self::Layers(_) => None,
            Self::Longbench(args) => Some(&mut args.field),
        }
    }
}

/// `matches` are those that `command` was made of.
pub fn main(mut command: Command, matches: &ArgMatches) -> Result<()> {
    if let (Some(field), Some((_, own))) = (command.field(), matches.subcommand()) {
        field.is_named = own.value_source("method") == Some(ValueSource::CommandLine);
    }
    match &command {
        Command::Tasks(args) => tasks::main(args),
        Command::Needle(args) => needle::main(args),
        Command::Kl(args) => kl::main(args),
        Command::Perplexity(args) => perplexity::main(args),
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

    /// Runs `at` each of `lengths`, or at its own if there are none. The picture is then that of
    /// length against depth, unless there is one length and the model was trained on it.
    fn at_lengths(
        &self,
        model: &Model,
        lengths: &[u32],
        mut at: impl FnMut(Option<usize>, &mut Depths) -> Result<()>,
    ) -> Result<()> {
        let mut lengths: Vec<_> = lengths.iter().map(|&tokens| Some(tokens as usize)).collect();
        lengths.extend(lengths.is_empty().then_some(None));
        lengths.sort_unstable();
        lengths.dedup();
        let mut depths = Depths::default();
        lengths.iter().try_for_each(|&tokens| at(tokens, &mut depths))?;
        let is_long = lengths.len() > 1 || lengths[0] > Some(model.context_length());
        self.svg.iter().filter(|_| is_long).try_for_each(|path| depths.draw(path, &model.name()))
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
    /// Methods, or stock. Each may have :TYPE, :ALLOC, :RATIO, :PREFILL or :no-recall, as in stock:q4_0
    #[arg(long, value_name = "METHOD,...", value_delimiter = ',')]
    method: Vec<Contender>,
    /// What is kept
    #[arg(long, value_name = "BUDGET,...", value_delimiter = ',', default_value = "0.1")]
    #[arg(allow_hyphen_values = true)]
    budget: Vec<Budget>,
    /// Whether `method` is the user's choice.
    #[arg(skip)]
    is_named: bool,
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
    /// Whether it is given a shorter text than the others, since it cannot read past the trained context.
    is_cut: bool,
}

impl FieldArgs {
    /// `budget_of` and `context` are the evaluation's own, for when the user sets none.
    fn load(&self, budget_of: BudgetOf, context: impl FnOnce(&Model) -> usize) -> Result<Field> {
        let model = self.model()?;
        let entries = self.entries(budget_of, context(&model));
        self.field(model, entries)
    }

    fn model(&self) -> Result<Model> {
        let settings = self.cache.settings(&self.model, BudgetOf::Context);
        setup::model(&self.model, &setup::whole_cache(settings, None))
    }

    /// For a text that needs a context of `tokens`. If the model was trained on fewer, those who cannot
    /// fold it get a shorter one, and stock llama.cpp stands for the full cache.
    fn on(&self, model: Model, budget_of: BudgetOf, tokens: usize) -> Result<Field> {
        let is_long = tokens > model.context_length()
            && self.cache.settings(&self.model, budget_of).context.is_none();
        let mut entries = self.entries(budget_of, tokens);
        for entry in &mut entries {
            entry.is_cut = is_long && !Session::can_fold(&model, &entry.settings);
            if entry.is_cut {
                entry.settings.context = None;
            }
            if entry.is_cut && entry.contender.keeps_all() && !entry.contender.is_stock() {
                entry.contender = "stock".parse()?;
                entry.settings = entry.contender.settings(&entry.settings, entry.settings.budget);
            }
        }
        self.field(model, entries)
    }

    /// What the flags say, before any contender changes it.
    fn base(&self, budget_of: BudgetOf, context: usize) -> Settings {
        let mut base = self.cache.settings(&self.model, budget_of);
        base.context.get_or_insert(context);
        base
    }

    fn entries(&self, budget_of: BudgetOf, context: usize) -> Vec<Entry> {
        let base = self.base(budget_of, context);
        let entry = |(contender, budget): (Contender, Budget)| Entry {
            settings: contender.settings(&base, budget),
            contender,
            is_cut: false,
        };
        Contender::at_budgets(&self.method, &self.budget).into_iter().map(entry).collect()
    }

    fn field(&self, model: Model, mut entries: Vec<Entry>) -> Result<Field> {
        let named = self.cache.profile.as_deref();
        // Only what the user has named is worth measuring a profile for.
        let is_asked = self.is_named
            || named.is_some()
            || self.cache.settings(&self.model, BudgetOf::Context).requires_profile();
        let requires = |entry: &Entry| entry.settings.requires_profile();
        if let Some(entry) = entries.iter().find(|entry| !is_asked && requires(entry))
            && Profile::find(&model)?.is_none()
        {
            let name = &entry.contender;
            terminal::notice(&format_args!(
                "{name} needs a profile, and is left out unless --method names it"
            ));
            entries.retain(|entry| !requires(entry));
        }
        let profile = setup::profile(
            &model,
            &self.model,
            named,
            entries.iter().map(|entry| &entry.settings),
        )?;
        let field = Field { model, profile, entries };
        field.entries.iter().try_for_each(|entry| field.session(entry).map(drop))?;
        Ok(field)
    }
}

impl Field {
    fn session(&self, entry: &Entry) -> Result<Session> {
        setup::announced(&self.model, &entry.settings, self.profile.as_ref())
    }

    /// The context of `entry`, if its text must be cut to fit.
    fn cuts(&self, entry: &Entry) -> Option<usize> {
        entry.is_cut.then(|| self.model.context_length())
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
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    cut: bool,
}

impl Entry {
    fn label(&self) -> Label {
        Label {
            method: self.contender.to_string(),
            budget: self.settings.budget.to_string(),
            cut: self.is_cut,
        }
    }
}

impl Label {
    /// A table's row.
    fn before(&self, cells: impl IntoIterator<Item = String>) -> Vec<String> {
        [self.method(), self.budget.clone()].into_iter().chain(cells).collect()
    }

    fn method(&self) -> String {
        format!("{}{}", self.method, if self.cut { " (text cut)" } else { "" })
    }

    fn name(&self) -> String {
        format!("{} {}", self.method(), self.budget)
    }
}
