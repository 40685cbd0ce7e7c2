//! `show`: the memory that a model will take, and what a budget gives each layer.

use std::path::PathBuf;

use anyhow::Result;
use ripple_llama::Profile;

use super::{
    args::ServiceArgs,
    chart::Chart,
    memory::Totals,
    serve::{Parallel, parallel},
    setup, terminal,
};

#[derive(clap::Args)]
pub struct Args {
    /// Draw the chart in FILE too
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the layers as JSON
    #[arg(long)]
    json: bool,
    /// (-np) Give the total for a server that answers N requests at once [default: 4]
    #[arg(long, value_name = "N", default_value = "-1", hide_default_value = true, value_parser = parallel)]
    parallel: Parallel,
    #[command(flatten)]
    service: ServiceArgs,
}

pub fn main(args: &Args) -> Result<()> {
    let (model, load) = match args.service.memory {
        Some(_) => args.service.load_to_fit(args.parallel.0)?,
        None => args.service.load(args.parallel.0)?,
    };
    let (session, settings) = (&args.service.session, &load.settings);
    let named = session.budget.cache.profile.as_deref();
    let totals = Totals::new(&model, &load)?;
    // The chart needs a session, and llama.cpp allocates all of its own cache at once.
    if settings.stock && !totals.alone_fits {
        return match args.json {
            true => terminal::print_json(&serde_json::json!({"memory": totals})),
            false => terminal::print(format!("{}\n", totals.of_one())),
        };
    }
    // The sensitivities are shown even where they are not used.
    let profile = match setup::profile(&model, &session.model, named, [settings])? {
        None => Profile::find(&model)?,
        used => used,
    };
    let chart =
        Chart::new(&model, settings, profile.as_ref())?.served(load.sessions).with_totals(totals);
    let chart = chart.with_long_text(&model, settings, profile.as_ref())?;
    if let Some(path) = &args.svg {
        chart.draw(path)?;
    }
    chart.print(args.json)
}
