//! The server's page, in browsers.

use serde_json::json;

use crate::support::*;

#[test]
fn in_chromium_and_firefox_a_file_is_attached_and_the_answer_shows_its_source() {
    let sandbox = Sandbox::with("smollm2-360m");
    let (text, fact) = (prose(3000), "The locker by the boathouse opens with the code 7319.");
    let middle = text[..1500].rfind("\n\n").unwrap();
    sandbox.write("notes.txt", format!("{}\n\n{fact}{}", &text[..middle], &text[middle..]));
    sandbox.write("other.txt", "The ferry leaves at noon.");
    let server =
        Listening::start(&sandbox, "serve -c 2048 --alloc uniform --temp 0 --api-key sesame");
    sandbox.python("page/main_path.py", &[&format!("http://{}", server.address), "sesame", fact]);

    let typed = "/read notes.txt\nWhat code opens the locker by the boathouse?\n/sources\n";
    let said = sandbox.pipe(typed, "chat -c 2048 --alloc uniform --temp 0 -n 30").ok();
    let line = text[..middle].lines().count() + 2;
    let first = said.err.lines().find(|line| line.contains("%  ")).unwrap();
    assert!(first.ends_with(&format!("notes.txt, line {line}: {fact}")), "{}", said.err);
}

#[test]
fn in_chromium_and_firefox_reasoning_is_folded_away() {
    let answer = "<think>Rain, perhaps.</think>Take a **coat**.";
    let model = Scripted::start(include_str!("templates/thinking.jinja"), QWEN, &[answer]);
    let body = model.padded(0, json!({}));
    let question = body["messages"][0]["content"].as_str().unwrap();
    let url = format!("http://{}", model.server.address);
    model.sandbox.python("page/reasoning.py", &[&url, question]);
}

fn in_chromium(script: &str) {
    let sandbox = Sandbox::with("smollm2");
    sandbox.write("text", prose(6000));
    sandbox.python(script, &[&binary()]);
}

#[test]
fn chats_are_kept_and_can_be_changed() {
    in_chromium("page/chats.py");
}

#[test]
fn a_failure_is_named_and_loses_nothing() {
    in_chromium("page/failures.py");
}

#[test]
fn text_is_shown_as_it_was_meant_and_keys_and_fingers_work() {
    in_chromium("page/display.py");
}
