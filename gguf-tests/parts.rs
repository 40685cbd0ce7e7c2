//! Documents that are longer than the context.

use serde_json::{Value, json};

use crate::support::*;

fn number(value: &Value) -> usize {
    parse(value)
}

/// Each line has 49 bytes, and begins with its number.
fn numbered(lines: usize) -> String {
    (0..lines).map(|line| format!("{line:04} {}.\n", "ab ".repeat(14))).collect()
}

#[test]
fn a_fact_is_found_in_a_later_part_and_its_source_has_its_line() {
    let sandbox = Sandbox::with("smollm2-360m");
    let (text, fact) = (prose(5000), "The locker by the boathouse opens with the code 7319.");
    let at = text[..3800].rfind("\n\n").unwrap();
    sandbox.write("notes.txt", format!("{}\n\n{fact}{}", &text[..at], &text[at..]));
    let question = "'What code opens the locker by the boathouse?'";
    let said = sandbox.run(&format!("run -f notes.txt -p {question} -c 1024 --temp 0 -n 30")).ok();
    let source = format!("notes.txt, line {}: {fact}", text[..at].lines().count() + 2);
    assert!(said.out.contains("7319") && said.err.contains(&source), "{}{}", said.out, said.err);
    assert!(said.err.contains("each of its 4 parts"), "{}", said.err);
}

#[test]
fn on_any_kind_of_model_a_second_question_reads_no_part_again() {
    for name in ["llama", "gemma3", "qwen35", "mla"] {
        let sandbox = Sandbox::with(&format!("tiny-{name}"));
        sandbox.write("book", numbered(100));
        let flags = "-n 4 --temp 0 --json";
        let run = |question| sandbox.run(&format!("run -f book -p {question} {flags}")).json();
        let [first, second] = ["Who?", "'And what else?'"].map(run);
        let (parts, cached) = (number(&second["parts"]), number(&second["timings"]["cache_n"]));
        // A token is a byte.
        assert!(parts > 4 && cached >= 100 * 49, "{name}: {second}");
        assert!(number(&first["timings"]["prompt_n"]) >= 100 * 49, "{name}: {first}");
    }
}

#[test]
fn a_chat_goes_on_in_parts_and_after_it_is_saved() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.write("book", numbered(80));
    let chat = |typed: &str| sandbox.pipe(typed, "chat -n 4 --temp 0 --json").lines();
    let first = chat("/read book\nWho?\nWhy?\n/save saved\n");
    let later = chat("/load saved\nWhen?\n/clear\nHello\n");
    assert!(number(&first[0]["parts"]) > 2);
    for turn in [&first[1], &later[0]] {
        assert_eq!(turn["parts"], first[0]["parts"]);
        assert!(number(&turn["timings"]["cache_n"]) >= 80 * 49, "{turn}");
    }
    assert!(later[1]["parts"].is_null());
}

#[test]
fn what_cannot_go_in_parts_is_refused_with_the_reason() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.write("book", numbered(80));
    let run = |flags: &str| sandbox.run(&format!("run -f book -n 2 {flags}"));
    run("-p Who? --no-parts").fails(1, &["no room for an answer"]);
    run("-p Who? --prompt-cache kept").fails(1, &["no room for an answer"]);
    run("").fails(1, &["no room for an answer", "no question"]);
    run("-p Who? -c 512").fails(1, &["too little room for a part"]);
    run(&format!("-p {}", "x".repeat(400))).fails(1, &["the question may then have"]);
    assert!(run("-p Who? --cache-disk 0").ok().err.contains("reads all parts again"));
    assert!(run("-p Who? -c 8192 --json").json()["parts"].is_null());
}

#[test]
fn the_page_puts_a_question_to_several_parts_at_once_and_the_apis_refuse_it() {
    let sandbox = Sandbox::with("tiny-llama");
    let server = Listening::start(&sandbox, "serve -n 4 --temp 0");
    let book = json!({"type": "document", "title": "book", "source": {"type": "text", "data": numbered(80)}});
    let content = json!([book, {"type": "text", "text": "Who?"}]);
    let body = json!({"messages": [{"role": "user", "content": content}], "max_tokens": 4});
    for route in ["/v1/chat/completions", "/v1/messages"] {
        let (status, reply) = server.post(route, &body);
        assert!(status == 400 && reply["error"]["code"] == "context_length_exceeded", "{reply}");
    }
    let events = server.events("POST /page/answer", body);
    let parts = &events.last().unwrap()["end"]["parts"];
    let progress = events.iter().map(|event| &event["progress"]["part"]);
    let numbers: Vec<usize> = progress
        .filter(|part| part["subject"] == "part")
        .inspect(|part| assert_eq!(part["count"], *parts))
        .map(|part| number(&part["number"]))
        .collect();
    assert!(numbers.is_sorted() && numbers[0] == 1 && numbers.last() == Some(&number(parts)));
}
