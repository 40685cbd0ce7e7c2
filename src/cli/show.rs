//! `show`: what a budget gives each layer.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::Profile;

use super::{args::SessionArgs, chart::Chart, setup};

#[derive(clap::Args)]
pub struct Args {
    /// Draw the chart in FILE too
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the layers as JSON
    #[arg(long)]
    json: bool,
    /// (-np) Give the total for a server that answers N requests at once
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = super::serve::parallel)]
    parallel: usize,
    #[command(flatten)]
    session: SessionArgs,
}

pub fn main(args: &Args) -> Result<()> {
    let model = setup::model(&args.session.model, &args.session.workload(args.parallel))?;
    let (settings, named) =
        (args.session.settings_for(&model), args.session.budget.cache.profile.as_deref());
    // The sensitivities are shown even where they are not used.
    let profile = match setup::profile(&model, &args.session.model, named, [&settings])? {
        None => Profile::find(&model)?,
        used => used,
    };
    let chart = Chart::new(&model, &settings, profile.as_ref())?.served(args.parallel);
    let chart = chart.with_long_text(&model, &settings, profile.as_ref())?;
    if let Some(path) = &args.svg {
        chart.draw(path)?;
    }
    chart.print(args.json)
}
