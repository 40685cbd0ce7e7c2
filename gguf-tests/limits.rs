//! An input past its limit is refused, within a cap on memory.

use std::fs::File;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;

use crate::support::*;

/// 1 GiB of address space.
const CAP: &str = "ulimit -v 1048576";

/// Makes a file that takes no room on the disk.
fn sparse(sandbox: &Sandbox, name: &str, start: &str) {
    sandbox.write(name, start);
    File::options().write(true).open(sandbox.path(name)).unwrap().set_len(8 << 30).unwrap();
}

#[test]
fn texts_profiles_templates_and_saved_chats() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("large", prose(1000).repeat(40_000));
    sandbox.write("flood", "{% for _ in range(999) %}{{ 'x' * 999999 }}{% endfor %}");
    sparse(&sandbox, "huge", "");
    for (flags, words) in [
        ("-f huge", "64 MiB"),
        ("-sysf /dev/zero", "64 MiB"),
        ("-f large -f large", "64 MiB of text in all"),
        ("--profile large", "4 MiB"),
        ("--profile huge", "not a profile"),
        ("--chat-template-file large", "1 MiB"),
        ("--chat-template-file flood", "256 MiB"),
        ("--prompt-cache huge", "not a saved chat"),
    ] {
        sandbox.run_after(CAP, &format!("run -p hi -t 1 {flags}"), "").fails(1, &[words]);
    }
    let chat = |input: &str| sandbox.run_after(CAP, "chat -t 1", input);
    assert!(chat("/read large\n").ok().err.contains("no room for an answer"));
    let line = "word ".repeat(200) + "\n";
    chat(&format!("\"\"\"\n{}", line.repeat(70_000))).fails(1, &["64 MiB of text in all"]);
}

#[test]
fn evaluations_and_manifests() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("data/dataset2prompt.json", r#"{"qasper": "{context}", "trec": "{context}"}"#);
    sandbox.write("data/dataset2maxlen.json", r#"{"qasper": 1, "trec": 1}"#);
    sandbox.write("data/qasper.jsonl", r#"{"input": "", "context": "a", "answers": ["a"]}"#);
    for name in ["data/trec.jsonl", "huge", "manifests/registry.ollama.ai/library/tiny/latest"] {
        sparse(&sandbox, name, "{");
    }
    let run = |line: &str| {
        sandbox.run_after(&format!("{CAP}; export OLLAMA_MODELS=."), &format!("{line} -t 1"), "")
    };
    run("eval longbench --data data --tasks trec").fails(1, &["trec.jsonl", "512 MiB"]);
    run("eval longbench --data data --tasks qasper -o huge").fails(1, &["huge", "512 MiB"]);
    run("eval longbench --data data --tasks qasper -o /dev/stdout").fails(1, &["regular file"]);
    run("eval needle -c 512 --tokens 4000000000").fails(2, &["lower --tokens"]);
    run("show ollama:tiny").fails(1, &["too large"]);
}

#[test]
fn documents_of_each_format() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("make_documents.py", &["large"]);
    let many =
        ["docx", "xlsx", "pptx", "odt", "odp", "epub", "html"].map(|kind| format!("many.{kind}"));
    let others = [
        ("many.xls", "1 GiB"),
        ("many.rtf", "1 GiB"),
        ("many.eml", "1 GiB"),
        ("swollen", "more than 128 MiB"),
        ("deep", "nested too deeply"),
        ("deep.html", "nested too deeply"),
        ("far.xlsx", "too large"),
        ("far.xls", "too large"),
        ("far.ods", "too large"),
        ("busy", "draws too much"),
    ];
    for (name, cause) in many.iter().map(|name| (&**name, "2000000 xml")).chain(others) {
        let caps = format!("{CAP}; ulimit -t 20");
        sandbox.run_after(&caps, &format!("run -t 1 -f {name}"), "").fails(1, &[name, cause]);
    }
    sandbox.run_after("ulimit -S -t 2", "run -t 1 -f slow.html", "").fails(1, &["takes too long"]);
}

#[test]
fn a_small_document_that_fills_the_memory_is_refused_and_the_server_goes_on() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("make_documents.py", &["repeats"]);
    sandbox.run("run -f repeats.xls").fails(1, &["repeats.xls", "1 GiB"]);

    let server = Listening::start(&sandbox, "serve -n 1");
    let ask = |name| {
        let file = json!({"type": "input_file", "file_data": STANDARD.encode(sandbox.read(name))});
        server.chat(&json!({"messages": [{"role": "user", "content": [file]}]}))
    };
    let (status, answer) = ask("repeats.xlsx");
    assert!(status == 400 && answer.to_string().contains("1 GiB"), "{answer}");
    assert_eq!(ask("prices").0, 200);
}
