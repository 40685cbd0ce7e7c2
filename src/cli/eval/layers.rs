//! `eval layers`.

use anyhow::Result;
use ripple_llama::{
    Budget,
    eval::layers::{self, Correlation, Layer},
};

use super::OutputArgs;
use crate::cli::{
    model_args::ModelArgs,
    profile::CalibrationArgs,
    setup,
    svg::Panel,
    terminal::{self, Display},
};

#[derive(clap::Args)]
pub struct Args {
    /// What each layer in turn is compressed to, of the prefix
    #[arg(long, default_value = "0.1", allow_hyphen_values = true)]
    budget: Budget,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    calibration: CalibrationArgs,
    #[command(flatten)]
    model: ModelArgs,
}

pub fn main(args: &Args) -> Result<()> {
    args.output.check()?;
    let options = args.calibration.options(&args.model)?;
    let model = setup::model(&args.model, &setup::profiling(&options))?;
    let mut display = Display::new("measuring");
    let report = layers::measure(&model, &options, args.budget, &mut |event| display.show(event))?;
    drop(display);

    let layer = |layer: &Layer| {
        vec![
            layer.layer.to_string(),
            layer.damage.show(1.0, 4),
            format!("{:.4}", layer.sensitivity),
            format!("{:.3}", layer.local),
        ]
    };
    let correlation = |row: &Correlation| {
        let overall = row.spearman.map_or("-".into(), |value| format!("{value:.2}"));
        vec![
            row.signal.into(),
            overall,
            row.per_passage.show(1.0, 2),
            format!("{:.2} to {:.2}", row.range.min, row.range.max),
        ]
    };
    let tables = [
        terminal::table(
            &["layer", "damage (95% interval)", "sensitivity", "layer-local"],
            report.layers.iter().map(layer),
        ),
        terminal::table(
            &["Spearman with damage", "of the means", "absolute, per passage", "range"],
            report.correlations.iter().map(correlation),
        ),
    ];
    let panel = |label: &str, value: fn(&Layer) -> f64| {
        Panel::bars(
            "layer",
            label,
            report.layers.iter().map(|layer| (layer.layer as f64, value(layer))).collect(),
        )
    };
    args.output.report(
        &format!(
            "{}: {} passages, each layer cut from {} rows to {}",
            model.name(),
            options.passages,
            report.prefix,
            report.rows
        ),
        &tables.join("\n"),
        &report,
        &[
            panel("damage (KL)", |l| l.damage.mean),
            panel("sensitivity (KL)", |l| l.sensitivity),
            panel("layer-local change", |l| l.local),
        ],
    )
}
