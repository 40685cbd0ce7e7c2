//! Listing the models in the hub's cache and in Ollama's store.

use serde_json::json;

use crate::support::*;

#[test]
fn each_model_is_listed_by_a_name_that_runs_it() {
    let sandbox = Sandbox::with("tiny-llama");
    let run =
        |line: &str| sandbox.run_after("export OLLAMA_MODELS=store HF_HUB_CACHE=hub", line, "");
    let empty = run("list").ok();
    assert!(empty.out.is_empty() && empty.err.contains("no GGUF model"));

    let model = sandbox.read("model.gguf");
    for file in ["t-Q8_0.gguf", "t2-Q8_0.gguf", "mmproj-F16.gguf", "t-Q4_0-00001-of-00002.gguf"] {
        sandbox.write(&format!("hub/models--acme--tiny/snapshots/1/{file}"), &model);
    }
    sandbox.write("hub/models--acme--other/snapshots/1/model.safetensors", "");
    sandbox.write("store/blobs/sha256-aa", &model);
    for (name, blob) in [
        ("manifests/registry.ollama.ai/library/tiny/latest", "aa"),
        ("manifests-v2/ollama.com/library/tiny/latest", "aa"),
        ("manifests/registry.ollama.ai/ann/tiny/1b", "aa"),
        ("manifests/hf.co/acme/tiny/Q8_0", "aa"),
        ("manifests/registry.ollama.ai/library/gone/latest", "ff"),
    ] {
        let layer = json!({"mediaType": "application/vnd.ollama.image.model", "digest": format!("sha256:{blob}")});
        sandbox.write(&format!("store/{name}"), json!({"layers": [layer]}).to_string());
    }

    let listed = run("list").ok().out;
    let names = Vec::from_iter(listed.lines().map(|line| line.split_once("MiB  ").unwrap().1));
    let expected = [
        "-hf acme/tiny:Q8_0",
        "-hf acme/tiny -hff t2-Q8_0.gguf",
        "ollama:ann/tiny:1b",
        "ollama:hf.co/acme/tiny:Q8_0",
        "ollama:tiny:latest",
    ];
    assert_eq!(names, expected);
    for name in names {
        run(&format!("run {name} --offline -p hi -n 1")).ok();
    }
    let second = &run("list --json").json()["models"][1];
    assert!(
        second["bytes"] == model.len()
            && second["path"].as_str().unwrap().ends_with("t2-Q8_0.gguf")
    );
}
