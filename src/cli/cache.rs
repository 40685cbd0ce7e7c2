//! `cache`: what the lasting cache has, and emptying it.

use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, Local};
use ripple_llama::{Settings, internal::DiskCache};
use serde_json::json;

use super::terminal::{self, bytes};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// The folder that other commands were given [default: your cache folder]
    #[arg(long, value_name = "DIR", global = true)]
    spill_dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Remove all of it that no running program has in use
    Clear,
}

pub fn main(args: &Args) -> Result<()> {
    let mut settings = Settings::default();
    settings.spill_dir.clone_from(&args.spill_dir);
    let disk = DiskCache::new(&settings.folder(), "", u64::MAX);
    let size = |count: u64| bytes(count as usize);
    if let Some(Action::Clear) = args.action {
        let before = disk.bytes();
        disk.clear()?;
        let left = disk.bytes();
        let in_use = if left > 0 {
            format!("; {} stay, since they are in use", size(left))
        } else {
            String::new()
        };
        terminal::notice(&format_args!("removed {}{in_use}", size(before.saturating_sub(left))));
        return Ok(());
    }
    disk.tidy(None);
    let models = disk.list();
    let used = models.iter().map(|model| DateTime::<Local>::from(model.last_used));
    if args.json {
        let models = models.iter().zip(used).map(|(one, used)| {
            json!({"model": one.model, "entries": one.entries, "bytes": one.bytes, "last_used": used.to_rfc3339()})
        });
        return terminal::print_json(
            &json!({"folder": disk.root.to_string_lossy(), "models": Vec::from_iter(models)}),
        );
    }
    let width = models.iter().map(|one| one.model.len()).max().unwrap_or(0);
    for (one, used) in models.iter().zip(used) {
        let used = used.format("%Y-%m-%d %H:%M");
        terminal::print(format!(
            "{:width$}  {:>10}  last used {used}\n",
            one.model,
            size(one.bytes)
        ))?;
    }
    let all = size(models.iter().map(|one| one.bytes).sum());
    terminal::print(format!("{all} in {}\n", disk.root.display()))
}
