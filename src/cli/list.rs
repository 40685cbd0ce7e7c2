//! `list`: the models on this machine that have a name.

use anyhow::Result;
use ripple_llama::internal::{Listed, list_hub, list_ollama};
use serde_json::json;

use super::terminal::{self, bytes};

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn main(args: &Args) -> Result<()> {
    let models = Vec::from_iter(list_hub().into_iter().chain(list_ollama()));
    if args.json {
        let entry = |Listed { arguments, path, bytes }: &Listed| json!({"arguments": arguments, "path": path.to_string_lossy(), "bytes": bytes});
        return terminal::print_json(&json!({"models": Vec::from_iter(models.iter().map(entry))}));
    }
    if models.is_empty() {
        terminal::notice(
            &"there is no GGUF model in the hub's cache or in Ollama's store; -hf USER/REPO downloads one",
        );
    }
    for model in models {
        let name = shlex::try_join(model.arguments.iter().map(String::as_str))?;
        let name = name.replace(char::is_control, "?");
        terminal::print(format!("{:>10}  {name}\n", bytes(model.bytes as usize)))?;
    }
    Ok(())
}
