//! `serve`, on loopback.

use std::{io::Read, net::TcpStream, thread};

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn a_request_that_extends_or_edits_an_earlier_one_reuses_its_prefix() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let server = Listening::start(&sandbox, "serve");
    let mut body = asking(&prose(1000), 0);
    let reused = |body: &Value| {
        server.chat(body).1["usage"]["prompt_tokens_details"]["cached_tokens"].as_u64().unwrap()
    };
    assert_eq!(reused(&body), 0);
    let more = [
        json!({"role": "assistant", "content": "Yes."}),
        json!({"role": "user", "content": "Why is that so, in your view?"}),
    ];
    body["messages"].as_array_mut().unwrap().extend(more);
    assert_eq!(reused(&body), 1020);
    body["messages"][2]["content"] = json!("And where did all of it take place?");
    assert_eq!(reused(&body), 1032);
    assert_eq!(reused(&asking(&format!("{}{}", prose(500), "#".repeat(99)), 0)), 507);
}

#[test]
fn each_bad_request_gets_its_status_and_the_server_outlives_them() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let server = Listening::start(&sandbox, "serve -c 2048 --allow-host llm.test");
    let good = asking("hi", 1);
    let with = |name: &str, value: Value| {
        let mut body = good.clone();
        (body[name], body["ignore_eos"]) = (value, false.into());
        body
    };
    let schema = |schema: Value| {
        with("response_format", json!({"type": "json_schema", "json_schema": {"schema": schema}}))
    };
    let mut opened = schema(json!({"type": "object"}));
    opened["messages"].as_array_mut().unwrap().push(json!({"role": "assistant", "content": "{"}));
    let nested = format!("^{}a{}$", "(".repeat(15_000), ")".repeat(15_000));
    for (body, word) in [
        (json!([]), "JSON object"),
        (json!({}), "messages"),
        (with("messages", json!([])), "messages"),
        (with("messages", json!([{"role": "judge", "content": "x"}])), "messages[0].role"),
        (with("tool_choice", json!("required")), "tool_choice"),
        (
            with("messages", json!([{"role": "user", "content": [{"type": "image_url"}]}])),
            "messages[0].content",
        ),
        (with("tools", json!([{"type": "function"}])), "tools"),
        (with("logit_bias", json!({"99999": 100})), "logit_bias"),
        (with("logit_bias", json!({"word": 1})), "logit_bias"),
        (with("grammar", json!("root ::= root")), "grammar"),
        (with("grammar", json!(format!("root ::= {}", "(".repeat(30_000)))), "grammar"),
        (with("n", json!(0)), "`n`"),
        (with("top_logprobs", json!(2)), "logprobs"),
        (with("messages", json!([{"role": "user", "content": null}])), "messages[0].content"),
        (
            with(
                "response_format",
                json!({"type": "json_schema", "json_schema": {"strict": true, "schema": {"type": "number", "multipleOf": 2}}}),
            ),
            "multipleOf",
        ),
        (with("temperature", json!("hot")), "temperature"),
        (with("top_p", json!(2)), "top_p"),
        (with("max_tokens", json!(-5)), "max_tokens"),
        (schema(json!({"type": "colour"})), "response_format"),
        (schema(json!({"$ref": "#"})), "response_format"),
        (schema(json!({"type": "string", "minLength": 5, "maxLength": 1})), "bounds"),
        (schema(json!({"type": "string", "pattern": "^a{5,2}$"})), "bounds"),
        (
            schema(json!({"properties": {"a".repeat(30_000): {}}, "additionalProperties": true})),
            "512 bytes",
        ),
        (with("web_search_options", json!({})), "web_search_options"),
        (opened, "assistant's"),
        (asking(&prose(3000), 1), "raise -c to 4096"),
    ] {
        let (status, reply) = server.chat(&body);
        assert!(
            status == 400 && reply["error"]["message"].as_str().unwrap().contains(word),
            "{word}: {reply}"
        );
    }

    // llama.cpp takes a pattern that is too deep for it to mean any string.
    assert_eq!(server.chat(&schema(json!({"type": "string", "pattern": nested}))).0, 200);

    for body in [
        schema(json!({"properties": {"next": {"anyOf": [{"$ref": "#"}, {"type": "null"}]}}})),
        schema(json!({"properties": {"a".repeat(512): {}}, "additionalProperties": true})),
        with("response_format", json!({"type": "json_schema", "json_schema": {"name": "any"}})),
        with("grammar", json!(format!("root ::= {}\"a\"{}", "(".repeat(2000), ")".repeat(2000)))),
        with(
            "messages",
            json!([{"role": "user", "content": "a"}, {"role": "assistant", "content": null}, {"role": "user", "content": "b"}]),
        ),
        with("verbosity", json!("medium")),
        with("user", json!("\",".repeat(300_000))),
    ] {
        assert_eq!(server.chat(&body).0, 200);
    }
    assert_eq!(server.chat(&with("metadata", json!(vec![0; 300_000]))).0, 413);

    let good = good.to_string();
    for (route, headers, body, expected) in [
        (CHAT, "", &b"{\"messages\": "[..], 400),
        (CHAT, "", &vec![b' '; (16 << 20) + 1], 413),
        (CHAT, "Host: evil.test\r\n", good.as_bytes(), 403),
        (CHAT, "Origin: http://evil.test\r\n", good.as_bytes(), 403),
        (CHAT, "Origin: null\r\n", good.as_bytes(), 403),
        ("GET /v1/chat/completions", "", b"", 405),
        ("GET /nothing", "", b"", 404),
        (CHAT, "Host: llm.test:80\r\n", good.as_bytes(), 200),
        (CHAT, "Host: localhost:1\r\nOrigin: http://localhost:1\r\n", good.as_bytes(), 200),
        ("GET /health", "", b"", 200),
    ] {
        let (status, reply) = server.request(route, headers, body);
        assert_eq!(
            (status, reply["error"]["type"].is_string()),
            (expected, expected != 200),
            "{route} {headers}: {reply}"
        );
    }
}

#[test]
fn a_full_queue_gets_a_503_and_a_client_that_hangs_up_frees_the_model() {
    let sandbox = Sandbox::with("smollm2");
    let server = Listening::start(&sandbox, "serve --budget 1 -np 2 --queue 1 -c 200000");
    // Each of these would run for hours.
    let mut endless = asking("Count.", 190_000);
    for stream in [true, false] {
        endless["stream"] = stream.into();
        let hogs: Vec<TcpStream> =
            (0..4).map(|_| server.send(CHAT, "", endless.to_string().as_bytes())).collect();
        eventually(|| {
            hogs.iter().any(|hog| {
                let mut status = [0; 12];
                hog.set_nonblocking(true).unwrap();
                hog.peek(&mut status).is_ok() && status.ends_with(b"503")
            })
        });
        assert_eq!(server.request("GET /health", "", b"").0, 200);
        drop(hogs);
        eventually(|| server.chat(&asking("hi", 1)).0 == 200);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn sixteen_clients_each_get_their_own_answer_and_memory_stays_flat() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let server = Listening::start(&sandbox, "serve --queue 8 -t 1");
    let body = |client: usize| asking(&format!("{client:x}: {}", prose(300)), 8);
    let text =
        |reply: &Value| reply["choices"][0]["message"]["content"].as_str().unwrap().to_owned();
    let expected: Vec<String> = (0..16).map(|client| text(&server.chat(&body(client)).1)).collect();
    assert!(expected.iter().collect::<std::collections::HashSet<_>>().len() > 4, "{expected:?}");

    // Each client goes on until it has had `answers` answers. Every fourth hangs up once before each.
    let round = |answers: usize| {
        thread::scope(|scope| {
            for (client, expected) in expected.iter().enumerate() {
                let server = &server;
                scope.spawn(move || {
                    for _ in 0..answers {
                        if client % 4 == 0 {
                            server.send(CHAT, "", asking("bye", 1500).to_string().as_bytes());
                        }
                        eventually(|| match server.chat(&body(client)) {
                            (503, _) => false,
                            (_, reply) => (assert_eq!(&text(&reply), expected), true).1,
                        });
                    }
                });
            }
        });
    };
    // Each slot takes memory while it lives, and the heap keeps room for the most that there have been.
    // So all four are busy once before anything is measured, and one is left when it is.
    let at_rest = || {
        eventually(|| server.metric("ripple:stock_cache_bytes") == 2048.0 * 1536.0);
        resident(&server.process)
    };
    eventually(|| {
        let _hogs =
            [(); 4].map(|()| server.send(CHAT, "", asking("bye", 1500).to_string().as_bytes()));
        (0..50).any(|_| server.metric("llamacpp:requests_processing") == 4.0)
    });
    round(8);
    let before = at_rest();
    round(32);
    let after = at_rest();
    eprintln!("RSS {before} kB, and {after} kB after 512 more answers");
    assert!(after < before + 2048, "{before} kB, then {after} kB");
}

#[test]
fn a_stream_that_waits_starts_at_once_and_a_signal_ends_every_request_cleanly() {
    let sandbox = Sandbox::with("smollm2");
    let mut endless = asking("Count.", 190_000);
    endless["stream"] = true.into();
    let read_until = |stream: &mut TcpStream, wanted: &str| {
        let (mut text, mut byte) = (Vec::new(), [0]);
        while !text.ends_with(wanted.as_bytes()) {
            stream.read_exact(&mut byte).expect(wanted);
            text.extend(byte);
        }
    };
    for signal in ["TERM", "INT"] {
        let mut server = Listening::start(&sandbox, "serve --budget 1 -np 1 -c 200000");
        let mut streams = [(); 2].map(|()| server.send(CHAT, "", endless.to_string().as_bytes()));
        streams.iter_mut().for_each(|stream| read_until(stream, "assistant"));
        eventually(|| server.metric("llamacpp:requests_processing") == 1.0);
        assert_eq!(server.metric("llamacpp:requests_deferred"), 1.0);
        // One that hangs up while it waits gives up its place.
        read_until(&mut server.send(CHAT, "", endless.to_string().as_bytes()), "assistant");
        eventually(|| server.metric("llamacpp:requests_deferred") == 1.0);
        assert_eq!(server.stop(signal).code, Some(0));
        streams.iter_mut().for_each(|stream| read_until(stream, "the server is stopping"));
    }
}

#[test]
fn connections_past_the_limit_wait_for_a_place() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let server = Listening::start(&sandbox, "serve");
    let mut idle: Vec<_> = (0..256).map(|_| TcpStream::connect(&server.address).unwrap()).collect();
    let mut late = server.send("GET /health", "", b"");
    late.set_read_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    assert!(late.read(&mut [0]).is_err());
    idle.pop();
    eventually(|| late.read(&mut [0]).is_ok_and(|count| count == 1));
}

#[test]
fn only_a_page_that_was_named_is_let_in() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.run("serve --cors localhost:3000").fails(2, &["scheme"]);
    let server = Listening::start(&sandbox, "serve --cors http://Page.test:3000/ --api-key k");
    let allowed = "access-control-allow-origin: http://page.test:3000\r\n";
    for (route, headers, status) in [
        ("OPTIONS /v1/models", "Access-Control-Request-Headers: authorization\r\n", "200"),
        ("GET /v1/models", "Authorization: Bearer k\r\n", "200"),
        ("GET /v1/models", "", "401"),
    ] {
        let reply = server.raw(route, &format!("Origin: http://page.test:3000\r\n{headers}"), b"");
        assert!(&reply[9..12] == status && reply.contains(allowed), "{reply}");
        assert_eq!(reply.contains("allow-headers: authorization"), route.starts_with("OPTIONS"));
        let reply = server.raw(route, &format!("Origin: http://page.test:3001\r\n{headers}"), b"");
        assert!(&reply[9..12] == "403" && !reply.contains("access-control"), "{reply}");
    }
}

#[test]
fn llama_servers_own_routes_work_and_an_unknown_field_is_logged_once() {
    let sandbox = Sandbox::with("smollm2");
    let mut server = Listening::start(&sandbox, "serve --alloc uniform -c 512 --temp 0.5");
    let post = |route, body: Value| server.request(route, "", body.to_string().as_bytes());
    let text = "<|im_start|>猫 and cat";
    let tokens = post("POST /tokenize", json!({"content": text})).1;
    assert_eq!(tokens["tokens"][0], 1);
    assert_eq!(post("POST /detokenize", tokens).1["content"], text);
    let plain = post("POST /tokenize", json!({"content": text, "parse_special": false})).1;
    assert_eq!(plain["tokens"], json!(load("smollm2").tokenize(text)));
    let pieces = post("POST /tokenize", json!({"content": text, "with_pieces": true})).1;
    assert!(
        pieces["tokens"][0]["piece"] == "<|im_start|>" && pieces["tokens"][1]["piece"][0] == 0xe7
    );
    assert_eq!(post("POST /detokenize", json!({"tokens": [-1]})).0, 400);
    let props = &server.request("GET /props", "", b"").1["default_generation_settings"];
    assert!(props["n_ctx"] == 512 && props["params"]["temperature"] == 0.5, "{props}");

    let mut body = asking("hi", 3);
    (body["keep_alive"], body["tools"]) = ("5m".into(), json!([{"type": "web_search"}]));
    assert_eq!([server.chat(&body).0, server.chat(&body).0], [200; 2]);
    assert_eq!(server.metric("llamacpp:tokens_predicted_total"), 6.0);
    let log = server.stop("TERM").err;
    assert_eq!(["keep_alive", "web_search"].map(|word| log.matches(word).count()), [1; 2]);
}

#[test]
fn messages_of_one_role_are_joined_for_a_template_that_wants_turns() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let check = "{% if (m.role == 'user') != (loop.index0 is even) %}{{ raise_exception('take turns') }}{% endif %}";
    sandbox.write(
        "turns",
        format!("{{% for m in messages %}}{check}[{{{{ m.content }}}}]{{% endfor %}}"),
    );
    let server = Listening::start(&sandbox, "serve --chat-template-file turns -sys S");
    let (mut apart, joined) = (asking("one", 9), asking("one\n\ntwo", 9));
    apart["messages"].as_array_mut().unwrap().push(json!({"role": "user", "content": "two"}));
    let [apart, joined] = [apart, joined].map(|body| server.chat(&body).1);
    assert_eq!(apart["choices"], joined["choices"]);
    assert_eq!(apart["usage"]["total_tokens"].as_u64().unwrap(), joined["usage"]["total_tokens"]);
}
