//! What coding agents need to keep working.

use std::{
    io::{BufRead, BufReader, Read},
    net::TcpStream,
};

use serde_json::{Value, json};

use crate::support::*;

fn message(reply: &Value) -> &str {
    reply["error"]["message"].as_str().unwrap_or_default()
}

#[test]
fn a_full_context_is_reported_in_each_providers_words() {
    let sandbox = Sandbox::with("tiny-llama");
    let (server, long) = (Listening::start(&sandbox, "serve"), prose(3000));
    let input = json!({"input": long});
    for (path, body) in [
        ("/v1/chat/completions", asking(&long, 1)),
        ("/v1/completions", json!({"prompt": long})),
        ("/v1/responses", input.clone()),
    ] {
        let (status, reply) = server.post(path, &body);
        assert!(status == 400 && reply["error"]["code"] == "context_length_exceeded", "{reply}");
        assert!(
            message(&reply).starts_with("This model's maximum context length is 2048 tokens"),
            "{reply}"
        );
    }
    for (bytes, words) in
        [(3000, "3020 tokens > 2048 maximum"), (2028, "2048 tokens > 2047 maximum")]
    {
        let (status, reply) = server.post("/v1/messages", &asking(&prose(bytes), 1));
        assert!(status == 400 && reply["error"]["code"] == "context_length_exceeded", "{reply}");
        assert!(message(&reply).starts_with(&format!("prompt is too long: {words}")), "{reply}");
    }
    // Codex looks for this event, and takes a 400 for some other fault.
    let last = server.events("POST /v1/responses", input).pop().unwrap();
    assert!(last["type"] == "response.failed", "{last}");
    assert_eq!(last["response"]["error"]["code"], "context_length_exceeded");
}

#[test]
fn a_stream_that_waits_or_is_read_gets_events_and_not_only_comments() {
    let sandbox = Sandbox::with("smollm2");
    let server = Listening::start(&sandbox, "serve -np 1 -c 200000 -ub 64");
    // The first is read for many minutes, and the second waits for it.
    let long = "word ".repeat(150_000);
    let mut streams = [("responses", json!({"input": long})), ("messages", asking(&long, 1))].map(
        |(path, mut body)| {
            body["stream"] = true.into();
            BufReader::new(server.send(
                &format!("POST /v1/{path}"),
                "",
                body.to_string().as_bytes(),
            ))
            .lines()
        },
    );
    let expected = [
        &["response.created", "response.in_progress", "response.in_progress"][..],
        &["message_start", "ping"],
    ];
    for (lines, expected) in streams.iter_mut().zip(expected) {
        let lines = lines.map(Result::unwrap).inspect(|line| assert!(!line.starts_with(':')));
        let names = lines.filter_map(|line| Some(line.strip_prefix("event: ")?.to_owned()));
        assert_eq!(Vec::from_iter(names.take(expected.len())), expected);
    }
}

#[test]
fn claude_codes_billing_header_is_left_out_of_the_prompt() {
    let sandbox = Sandbox::with("tiny-llama");
    let server = Listening::start(&sandbox, "serve");
    let usage = |header: &[&str], question: &str| {
        let mut body = asking(question, 0);
        let rules = prose(800);
        let texts = header.iter().copied().chain([&*rules]);
        body["system"] = texts.map(|text| json!({"type": "text", "text": text})).collect();
        let usage = server.post("/v1/messages", &body).1["usage"].take();
        ["cache_read_input_tokens", "input_tokens"].map(|name| usage[name].as_u64().unwrap())
    };
    let [_, without] = usage(&[], "Who was it that came up the hill?");
    for (id, question) in [
        ("1a2b3", "How was it that they got up there"),
        ("9f8e7", "And was it cold on top of a hill?"),
    ] {
        let [reused, read] =
            usage(&[&format!("x-anthropic-billing-header: cc_version=2.1; cch={id};")], question);
        assert!(reused > 800 && reused + read == without, "{reused} and {read} of {without}");
    }
}

#[test]
fn a_picture_in_the_history_becomes_a_note_and_one_in_the_last_message_is_refused() {
    let sandbox = Sandbox::with("tiny-llama");
    let server = Listening::start(&sandbox, "serve -n 0");
    let user = |part: &Value| json!({"role": "user", "content": [part]});
    let said = |part: &Value| json!([user(part), {"role": "assistant", "content": "Yes."}, {"role": "user", "content": "Why?"}]);
    type Result = fn(&Value) -> Value;
    let protocols: [(&str, &str, &str, Result); 3] = [
        (
            "chat/completions",
            "messages",
            "image_url",
            |part| json!([{"role": "tool", "content": [part]}]),
        ),
        (
            "messages",
            "messages",
            "image",
            |part| json!([{"role": "user", "content": [{"type": "tool_result", "tool_use_id": "a", "content": [part]}]}]),
        ),
        (
            "responses",
            "input",
            "input_image",
            |part| json!([{"type": "function_call_output", "call_id": "a", "output": [part]}]),
        ),
    ];
    for (path, field, kind, result) in protocols {
        let post = |messages: Value| server.post(&format!("/v1/{path}"), &json!({field: messages}));
        let tokens = |messages: Value| {
            let (status, reply) = post(messages);
            assert_eq!(status, 200, "{path}: {reply}");
            let names = ["prompt_tokens", "input_tokens", "cache_read_input_tokens"];
            names.iter().filter_map(|name| reply["usage"][name].as_u64()).sum::<u64>()
        };
        let (picture, note) = (
            json!({"type": kind}),
            json!({"type": "text", "text": "[A picture was here, which you cannot see.]"}),
        );
        assert_eq!(tokens(result(&picture)), tokens(result(&note)));
        assert_eq!(tokens(said(&picture)), tokens(said(&note)));
        tokens(result(
            &json!({"type": "document", "source": {"type": "base64", "data": "JVBERi0x"}}),
        ));
        let (status, reply) = post(json!([user(&picture)]));
        assert!(status == 400 && message(&reply).contains("image"), "{path}: {reply}");
    }
}

#[test]
fn a_custom_tool_is_offered_called_and_taken_back() {
    let patch = "*** Begin Patch\n+\"é\"\n";
    let call = format!(
        "<tool_call>\n{{\"name\": \"patch\", \"arguments\": {}}}\n</tool_call>",
        json!({"input": patch})
    );
    let model = Scripted::start(include_str!("templates/tags.jinja"), QWEN, &[&call]);
    let body = |grammar: &str, input: Value| {
        let format = json!({"type": "grammar", "syntax": "lark", "definition": grammar});
        json!({"tools": [{"type": "custom", "name": "patch", "description": "Edits.", "format": format}], "input": input})
    };
    let tokens = |mut body: Value| {
        body["max_output_tokens"] = 0.into();
        let reply = model.server.post("/v1/responses", &body).1;
        reply["usage"]["input_tokens"].as_u64().unwrap_or_else(|| panic!("{reply}")) as usize
    };
    let least = tokens(body("start", json!("?")));
    assert_eq!(tokens(body("start: x", json!("?"))), least + 3);

    let events = model
        .server
        .events("POST /v1/responses", body("start", json!("?".repeat(STRIDE + 1 - least))));
    let of = |kind: &str| {
        events.iter().find(|event| event["type"] == format!("response.{kind}")).unwrap()
    };
    let item = &of("completed")["response"]["output"][0];
    assert!(
        item["type"] == "custom_tool_call" && item["name"] == "patch" && item["input"] == patch,
        "{item}"
    );
    assert!(
        of("output_item.done")["item"] == *item
            && of("custom_tool_call_input.delta")["delta"] == patch
    );
    assert!(events.iter().all(|event| !event["type"].to_string().contains("function")));

    let history = |input: &str, output: &str| {
        let mut item = item.clone();
        item["input"] = input.into();
        let output = json!({"type": "custom_tool_call_output", "call_id": item["call_id"], "output": output});
        tokens(body("start", json!([{"role": "user", "content": "?"}, item, output])))
    };
    assert_eq!(history("abc", "done"), history("a", "d") + 5);
}

#[cfg(target_os = "linux")]
fn has_reply(stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    stream.peek(&mut [0]).is_ok()
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_request_passes_large_ones_and_what_cannot_fit_is_refused_by_its_size() {
    let sandbox = Sandbox::with("smollm2");
    let large = asking(&prose(30_000).repeat(500), 1).to_string();
    // With this context, all of it is tokenized.
    let server = Listening::start(&sandbox, "serve -c 8000000");
    let resting = resident(&server.process);
    let counting =
        [(); 2].map(|()| server.send("POST /v1/messages/count_tokens", "", large.as_bytes()));
    eventually(|| resident(&server.process) > resting + (100 << 10));
    assert_eq!(server.chat(&asking("hi", 1)).0, 200);
    assert!(!counting.iter().any(has_reply));
    drop(server);

    // Rendering or tokenizing it would take many times its size.
    let server = Listening::start(&sandbox, "serve");
    let peak = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
            << 10
    };
    let (before, mut reply) = (peak(), String::new());
    server.send(CHAT, "", large.as_bytes()).read_to_string(&mut reply).unwrap();
    assert!(reply.contains("400") && reply.contains("maximum context length is 8192"), "{reply}");
    assert!(peak() < before + 5 * large.len(), "{before} bytes, then {}", peak());
}
