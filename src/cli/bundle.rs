//! `bundle`: a GGUF file that carries its profile.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use ripple_llama::{Profile, internal};
use serde_json::json;

use super::{
    model_args::ModelArgs,
    setup,
    terminal::{self, Display},
};

#[derive(clap::Args)]
pub struct Args {
    /// The new GGUF file; with --extract, the profile [default then: beside the model]
    #[arg(short, long, value_name = "FILE", required_unless_present = "extract")]
    output: Option<PathBuf>,
    /// Write the profile inside the model back out
    #[arg(long)]
    extract: bool,
    /// The profile [default: the model's own, which is measured if there is none]
    #[arg(long, value_name = "FILE", conflicts_with = "extract")]
    profile: Option<PathBuf>,
    /// Print the files that were written as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelArgs,
}

pub fn main(args: &Args) -> Result<()> {
    let model = setup::model(&args.model, &setup::profiling(&Default::default()))?;
    if model.is_changed() {
        bail!(
            "a bundle has the model unchanged; leave out --lora, --override-kv and the RoPE flags"
        );
    }
    let files = match &args.output {
        Some(output) if !args.extract => {
            internal::check_writable(output)?;
            let profile = setup::own_profile(&model, &args.model, args.profile.as_deref())?;
            profile.caveats(&model).iter().for_each(|caveat| terminal::notice(caveat));
            let mut display = Display::new("copying");
            profile.bundle(&model, output, &mut |event| display.show(event))?
        }
        output => {
            let name = model.path().display();
            let profile = Profile::bundled(&model)?
                .with_context(|| format!("{name} has no profile inside; add one with bundle -o"))?;
            let path = output.clone().map_or_else(|| internal::profile_destination(&model), Ok)?;
            profile.save(&path)?;
            vec![path]
        }
    };
    let names: Vec<_> = files.iter().map(|file| file.to_string_lossy()).collect();
    if args.json {
        terminal::print_json(&json!({"files": names}))
    } else {
        terminal::print(names.join("\n") + "\n")
    }
}
