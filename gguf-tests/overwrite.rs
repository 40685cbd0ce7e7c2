//! No command destroys a file that it was given.

use crate::support::*;

#[test]
fn an_output_that_is_an_input_under_any_name_is_refused() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("notes/a", prose(9000));
    std::fs::hard_link(sandbox.path("notes/a"), sandbox.path("same")).unwrap();
    for line in [
        "run -f notes/a --kept notes/a",
        "run -f notes/a --kept ./same",
        "run -f notes --kept notes/a",
        "run --kept notes/a <notes/a",
        "run -p hi -sysf notes/a --kept notes/a",
        "run -p hi --prompt-cache new --kept new",
        "run -p hi --profile model.ripple.json --kept model.ripple.json",
        "profile -f notes/a -o notes/a",
        "bench -f notes/a --svg notes/a",
        "eval kl -f notes/a --svg notes/a",
        "eval perplexity -f notes/a --svg notes/a",
    ] {
        sandbox.run(line).fails(1, &["would be written over"]);
    }
    assert_eq!(sandbox.read("notes/a"), prose(9000).as_bytes());
    for _ in 0..2 {
        sandbox.run("run -f text -n 0 --kept kept").ok();
    }
}

#[test]
fn a_chat_that_cannot_be_loaded_is_not_saved_over() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.pipe("/read text\nhi\n/save long\n/clear\n/save short\n", "chat -n 1").ok();
    chat(stock(&load("tiny-mistral"))).save(sandbox.path("other")).unwrap();
    let short = sandbox.read("short");
    sandbox.write("cut", &short[..short.len() - 1]);
    sandbox.write("newer", [&short[..12], &[99], &short[13..]].concat());
    for name in ["long", "other", "cut", "newer", "text"] {
        let before = sandbox.read(name);
        let said = sandbox.pipe(&format!("/load {name}\n/save {name}\n"), "chat -c 512").ok().err;
        assert!(said.contains("would be lost") && sandbox.read(name) == before, "{name}: {said}");
    }
    assert!(sandbox.pipe("hi\n/save short\n", "chat -n 1").ok().err.contains("saved 2 messages"));
}
