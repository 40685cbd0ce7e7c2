//! Each kind of bad input gets a message with its cause and the way out.

use crate::support::*;

#[test]
fn a_model_that_is_missing_cut_or_something_else() {
    let sandbox = Sandbox::with("tiny-llama");
    let model = sandbox.read("model.gguf");
    sandbox.write("half.gguf", &model[..model.len() / 2]);
    sandbox.write("header.gguf", &model[..300]);
    sandbox.write("page.gguf", "<html>");
    sandbox.write("empty.gguf", "");
    let name = model.windows(5).position(|bytes| bytes == b"llama").unwrap();
    sandbox.write("future.gguf", [&model[..name], b"yakyk", &model[name + 5..]].concat());
    for (name, words) in [
        ("none.gguf", ["does not exist", "give the path"]),
        ("half.gguf", ["cut short", "download it again"]),
        ("header.gguf", ["cut short", "download it again"]),
        ("page.gguf", ["not a GGUF file", "convert"]),
        ("empty.gguf", ["not a GGUF file", "convert"]),
        ("future.gguf", ["yakyk", "does not support"]),
        (".", ["is a folder", "name a GGUF"]),
    ] {
        sandbox.run(&format!("run {name} -p hi")).fails(1, &[name, words[0], words[1]]);
    }
    sandbox.run("chat").fails(2, &["no model was named", "6 GGUF files"]);
}

#[test]
fn a_profile_that_is_damaged_newer_or_another_models() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let good = json(sandbox.path("model.ripple.json"));
    let with = |pointer: &str, value: serde_json::Value| {
        let mut changed = good.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        changed.to_string()
    };
    let of = |name: &str| {
        quick_profile(&load(name)).save(sandbox.path("other")).unwrap();
        json(sandbox.path("other")).to_string()
    };
    for (contents, problem) in [
        (good.to_string()[..200].to_owned(), "damaged"),
        (String::new(), "damaged"),
        ("[1, 2]".into(), "not a profile"),
        (with("/version", 2.into()), "version 2"),
        (with("/layers/1/sensitivity", (-1).into()), "impossible"),
        (with("/layers/1/layer", 7.into()), "does not list"),
        (of("tiny-qwen2"), "2 layers, but this one has 3"),
        (of("tiny-mistral"), "another model"),
    ] {
        sandbox.write("model.ripple.json", &contents);
        sandbox
            .run("run model.gguf -p hi")
            .fails(1, &["model.ripple.json", problem, "ripple-llama profile model.gguf"]);
        assert_eq!(sandbox.read("model.ripple.json"), contents.as_bytes());
    }
}

#[test]
fn settings_that_make_no_sense() {
    let sandbox = Sandbox::profiled("tiny-llama");
    for (flags, word) in [
        ("--budget 0", "not a budget"),
        ("--budget -0.1", "not a budget"),
        ("--budget 1.5", "not a budget"),
        ("--budget lots", "512MiB"),
        ("--ratio nan", "--ratio"),
        ("--method snapkv --recall on", "cannot recall"),
        ("-ub 0", "-ub"),
        ("-t 99999", "-t"),
        ("-c 4000000000", "-c"),
        ("--top-p 7", "top-p"),
        ("--temp nan", "temperature"),
        ("-ctk f8", "q8_0"),
        ("-fa off", "-fa off is not supported"),
        ("-no-cnv", "-no-cnv is not supported"),
        ("-td=2 --jinja --prio 3", "-td, --prio are not supported"),
    ] {
        sandbox.run(&format!("run -p hi {flags}")).fails(2, &[word]);
    }
    sandbox.run("run").fails(2, &["prompt is empty"]);
    sandbox.write("short", "Too short.");
    sandbox.run("profile -f short").fails(2, &["at least 224"]);
    Sandbox::with("tiny-head48").run("run -p hi -ctk q8_0").fails(1, &["q8_0", "48", "-ctk f16"]);
    Sandbox::with("gpt2").run("run -p hi -c 2048 --stock").fails(2, &["no positions past 1024"]);
}

#[test]
fn a_prompt_is_never_cut_silently() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.run("run -f text -c 500").fails(1, &["1020 tokens", "500", "raise -c"]);
    sandbox.write("huge", prose(1000).repeat(50_000));
    sandbox
        .run_after("ulimit -v 2000000", "run -f huge", "")
        .fails(1, &["context of 2048", "shorten the prompt"]);
    sandbox.run("run -f /dev/zero").fails(1, &["64 MiB"]);

    let outcome = sandbox.run("run -f text -c 1030 --ignore-eos --json");
    assert!(
        outcome.json()["timings"]["predicted_n"] == 10
            && outcome.err.contains("filled the context")
    );
}

#[test]
fn a_file_that_is_not_text_and_a_template_that_fails() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("paper.pdf", b"%PDF-1.4\n\xff\x00");
    sandbox.run("run -f paper.pdf").fails(1, &["paper.pdf is damaged"]);
    for template in [
        "",
        "{% if",
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}",
        "{{ range(999999999999) }}",
        "{{ 'x' * 999999999999 }}",
        "{% macro again() %}{{ again() }}{% endmacro %}{{ again() }}",
        &format!("{{{{ {}1{} }}}}", "(".repeat(99_999), ")".repeat(99_999)),
        &format!("{{{{ 1{} }}}}", "+1".repeat(400_000)),
        &"{% if 1 %}".repeat(99_999),
    ] {
        sandbox.write("template", template);
        sandbox
            .run("run -p hi --chat-template-file template")
            .fails(1, &["chat template failed", "--raw"]);
    }
}

#[test]
fn no_output_may_replace_a_model() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("copy.gguf", sandbox.read("model.gguf"));
    for command in [
        "profile model.gguf -o",
        "show model.gguf --svg",
        "run model.gguf -p hi --kept",
        "run model.gguf -p hi --prompt-cache",
    ] {
        sandbox.run(&format!("{command} copy.gguf")).fails(1, &["copy.gguf is a model"]);
    }
    assert!(sandbox.pipe("/save copy.gguf\n", "chat model.gguf").ok().err.contains("is a model"));
    assert_eq!(sandbox.read("copy.gguf"), sandbox.read("model.gguf"));
}

#[test]
fn saving_a_chat_replaces_only_a_saved_chat_or_an_empty_file() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("notes", "mine");
    sandbox.write("empty", "");
    let typed = "/save notes\n/save empty\nhi\n/save empty\n/load empty\n";
    let said = sandbox.pipe(typed, "chat -n 2").ok().err;
    assert!(said.contains("notes is not a saved chat") && said.contains("loaded 2 messages"));
    assert_eq!(sandbox.read("notes"), b"mine");
}

#[test]
#[cfg(target_os = "linux")]
fn a_cache_that_does_not_fit_in_memory_is_named() {
    let line = "run -p hi --stock -c 4000000";
    let outcome = Sandbox::with("tiny-llama").run_after("ulimit -v 2000000", line, "");
    outcome.fails(1, &["allocate", "lower -c"]);
}
