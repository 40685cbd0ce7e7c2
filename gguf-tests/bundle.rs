//! Models that carry their profile.

use crate::support::*;

#[test]
fn a_bundle_has_the_model_unchanged_and_runs_with_no_sidecar() {
    let sandbox = Sandbox::profiled("tiny-gemma4");
    sandbox.run("bundle model.gguf -o out.gguf").ok();
    assert_eq!(
        sandbox.python("read_bundle.py", &["model.gguf", "out.gguf"]).as_bytes(),
        sandbox.read("model.ripple.json")
    );
    for flags in ["", "--stock"] {
        let [plain, bundled] = ["model.gguf", "out.gguf"].map(|model| {
            let outcome = sandbox
                .run(&format!("run {model} -f text -n 9 --temp 0 --json --cache-disk 0 {flags}"));
            assert_eq!(outcome.err, "");
            [outcome.json()["text"].clone(), outcome.json()["cache"].clone()]
        });
        assert_eq!(plain, bundled);
    }
    assert!(!sandbox.path("out.ripple.json").exists());

    sandbox.run("bundle out.gguf -o twice.gguf").ok();
    assert!(sandbox.read("twice.gguf") == sandbox.read("out.gguf"));
    sandbox.run("bundle out.gguf --extract").ok();
    assert_eq!(sandbox.read("out.ripple.json"), sandbox.read("model.ripple.json"));
    sandbox.run("bundle model.gguf --extract").fails(1, &["has no profile inside"]);
}

#[test]
fn a_split_model_stays_split_and_shares_the_whole_ones_profile() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.python("split_model.py", &["model.gguf", "big.gguf"]);
    let outcome = sandbox
        .run("bundle big-00001-of-00003.gguf --profile model.ripple.json -o out.gguf --json");
    assert!(
        outcome.err.is_empty() && outcome.json()["files"][2] == "out-00003-of-00003.gguf",
        "{}",
        outcome.err
    );
    let shown = |model: &str| sandbox.run(&format!("show {model} --json")).json();
    assert_eq!(shown("out-00001-of-00003.gguf"), shown("model.gguf"));

    sandbox
        .run("show out-00002-of-00003.gguf")
        .fails(1, &["give the first, out-00001-of-00003.gguf"]);
    std::fs::remove_file(sandbox.path("out-00003-of-00003.gguf")).unwrap();
    sandbox
        .run("show out-00001-of-00003.gguf")
        .fails(1, &["out-00003-of-00003.gguf does not exist"]);
}

#[test]
fn a_bundle_never_replaces_a_file_and_a_failed_one_leaves_none() {
    let sandbox = Sandbox::profiled("tiny-llama");
    std::os::unix::fs::symlink("model.gguf", sandbox.path("link")).unwrap();
    let names = sandbox.names();
    for output in ["model.gguf", "./link", "text"] {
        sandbox
            .run(&format!("bundle model.gguf -o {output}"))
            .fails(1, &[output, "never written over"]);
    }
    sandbox
        .run_after("ulimit -f 500", "bundle model.gguf -o out.gguf", "")
        .fails(1, &["cannot write out.gguf"]);
    assert_eq!(sandbox.names(), names);
}

#[test]
fn a_version_1_bundle_is_the_profile_under_its_key() {
    let (sandbox, stored) = (Sandbox::with("tiny-llama"), include_str!("formats/profile-1.json"));
    // Spliced in by hand, as a publisher's own tool might: one more key, padded to the alignment.
    let (model, mut entry) = (sandbox.read("model.gguf"), Vec::new());
    let text = format!("{stored:<0$}", (stored.len() + 34).next_multiple_of(32) - 34);
    entry.extend([&14_u64.to_le_bytes()[..], b"ripple.profile", &8_u32.to_le_bytes()].concat());
    entry.extend([&(text.len() as u64).to_le_bytes()[..], text.as_bytes()].concat());
    sandbox.write(
        "own.gguf",
        [&model[..16], &[model[16] + 1], &model[17..24], &entry, &model[24..]].concat(),
    );
    sandbox.run("bundle own.gguf --extract -o found").ok();
    assert_eq!(
        json(sandbox.path("found")),
        serde_json::from_str::<serde_json::Value>(stored).unwrap()
    );
}
