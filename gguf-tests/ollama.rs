//! Models in copies of Ollama's two layouts.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

/// With a layer of each of these kinds and hashes.
fn manifest(layers: &[(&str, &str)]) -> Value {
    let layer = |(kind, hash): &(&str, &str)| json!({"mediaType": format!("application/vnd.ollama.image.{kind}"), "digest": format!("sha256:{hash}")});
    json!({"schemaVersion": 2, "layers": layers.iter().map(layer).collect::<Vec<_>>()})
}

/// With the model as the blob `aa`.
fn store() -> Sandbox {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.write("store/blobs/sha256-aa", sandbox.read("model.gguf"));
    sandbox
}

fn run(sandbox: &Sandbox, name: &str) -> Outcome {
    let listing = || Command::new("find").arg(sandbox.path("store")).output().unwrap().stdout;
    let before = listing();
    let outcome = sandbox.run_after(
        "export OLLAMA_MODELS=store",
        &format!("run ollama:{name} -p hi -n 1"),
        "",
    );
    assert_eq!(listing(), before);
    outcome
}

#[test]
fn an_ollama_model_runs_and_its_store_is_never_written() {
    let (sandbox, model) = (store(), [("template", "00"), ("model", "aa")]);
    for (name, layers) in [
        ("registry.ollama.ai/library/tiny/latest", &model[..]),
        ("registry.ollama.ai/ann/tiny/1b", &model),
        ("hf.co/acme/Tiny/Q4_0", &model),
        ("registry.ollama.ai/library/tiny/gone", &[("model", "ff")]),
        ("registry.ollama.ai/library/tiny/tuned", &[("model", "aa"), ("adapter", "aa")]),
        ("registry.ollama.ai/library/tiny/split", &[("model", "aa"); 2]),
    ] {
        sandbox.write(&format!("store/manifests/{name}"), manifest(layers).to_string());
    }
    sandbox.write("store/manifests/registry.ollama.ai/library/tiny/cloud", r#"{"layers": null}"#);
    let run = |name| run(&sandbox, name);

    let profiled = sandbox.run_after("export OLLAMA_MODELS=store", "profile ollama:tiny", "").ok();
    assert!(
        profiled.err.contains("cache/ripple-llama/profiles") && run("tiny").ok().err.is_empty()
    );
    assert_eq!([run("ann/tiny:1b").ok().err, run("hf.co/acme/tiny:q4_0").ok().err], ["", ""]);
    run("tiny:7b").fails(1, &["ollama pull tiny:7b"]);
    sandbox
        .run_after("export OLLAMA_MODELS=store", "run ann/tiny:1b -p hi", "")
        .fails(1, &["give ollama:ann/tiny:1b"]);
    run("tiny:gone").fails(1, &["not there", "ollama pull"]);
    run("tiny:tuned").fails(1, &["LoRA"]);
    run("tiny:split").fails(1, &["split into parts"]);
    run("tiny:cloud").fails(1, &["cloud"]);
    run("../tiny").fails(2, &["not an Ollama model"]);
}

#[test]
fn the_newer_layout_has_links_to_lists_of_manifests() {
    let sandbox = store();
    sandbox.write("store/blobs/sha256-00", "only for Ollama's own engine");
    sandbox.write("store/blobs/sha256-bb", manifest(&[("model", "00")]).to_string());
    sandbox.write("store/blobs/sha256-cc", manifest(&[("model", "aa")]).to_string());
    let entry =
        |runner: &str, hash: &str| json!({"runner": runner, "digest": format!("sha256:{hash}")});
    let list = [entry("mlx", "ff"), entry("ggml", "bb"), entry("llamacpp", "cc")];
    sandbox.write("store/blobs/sha256-dd", json!({"manifests": list}).to_string());
    let inline = json!({"manifests": [entry("llamacpp", "ff"), manifest(&[("model", "aa")])]});
    sandbox.write("store/manifests-v2/localhost%3A5000/ann/tiny/1b", inline.to_string());
    let folder = sandbox.path("store/manifests-v2/ollama.com/library/tiny");
    std::fs::create_dir_all(&folder).unwrap();
    for (tag, hash) in [("latest", "dd"), ("old", "ff")] {
        std::os::unix::fs::symlink(format!("../../../../blobs/sha256-{hash}"), folder.join(tag))
            .unwrap();
    }

    run(&sandbox, "tiny").ok();
    run(&sandbox, "localhost:5000/ann/tiny:1b").ok();
    sandbox.write(
        "store/manifests/registry.ollama.ai/library/tiny/old",
        manifest(&[("model", "aa")]).to_string(),
    );
    run(&sandbox, "tiny:old").ok();
}

#[test]
fn a_model_that_only_ollama_loads_is_called_that() {
    let sandbox = store();
    let mut model = sandbox.read("model.gguf");
    // The first such word is its architecture.
    let at = model.windows(5).position(|word| word == b"llama").unwrap();
    model[at] = b'o';
    sandbox.write("store/blobs/sha256-aa", model);
    sandbox.write(
        "store/manifests/registry.ollama.ai/library/tiny/latest",
        manifest(&[("model", "aa")]).to_string(),
    );
    let outcome = run(&sandbox, "tiny");
    outcome.fails(1, &["Ollama's own engine", "-hf"]);
    assert!(!outcome.err.contains("download it again"));
}
