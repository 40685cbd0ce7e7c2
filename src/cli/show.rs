//! `show`: what a budget gives each layer.

use std::path::PathBuf;

use anyhow::Result;

use super::{
    args::{BudgetArgs, ModelArgs},
    chart::Chart,
    setup,
};

#[derive(clap::Args)]
pub struct Args {
    /// Draw the chart in FILE too
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the layers as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelArgs,
    #[command(flatten)]
    budget: BudgetArgs,
}

pub fn main(args: &Args) -> Result<()> {
    let model = setup::model(&args.model)?;
    let profile = setup::own_profile(&model, &args.model, args.budget.cache.profile.as_deref())?;
    let chart = Chart::new(&model, &args.budget.settings(&args.model), &profile)?;
    if let Some(path) = &args.svg {
        chart.draw(path)?;
    }
    chart.print(args.json)
}
