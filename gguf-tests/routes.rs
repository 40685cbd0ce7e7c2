//! llama-server's own routes.

use serde_json::{Value, json};

use crate::support::*;

/// The tiny models' tokens are the bytes, and then BOS, EOS and the two marks of a message.
const BOS: u32 = 256;

fn bytes(text: &str) -> Vec<u32> {
    text.bytes().map(u32::from).collect()
}

fn greedy(mut body: Value) -> Value {
    (body["temperature"], body["n_predict"], body["ignore_eos"]) =
        (0.into(), 12.into(), true.into());
    body
}

fn answer(server: &Listening, path: &str, body: Value) -> Value {
    let (status, reply) = server.post(path, &greedy(body));
    assert_eq!(status, 200, "{reply}");
    reply
}

#[test]
fn completion_goes_on_from_text_or_tokens_as_a_chat_does_from_its_template() {
    let server = Listening::start(&Sandbox::with("tiny-llama"), "serve --budget 1 --cache-disk 0");
    let asked = json!({"messages": [{"role": "user", "content": "Hello"}]});
    let prompt = answer(&server, "/apply-template", asked.clone())["prompt"].clone();
    assert_eq!(prompt, "<|im_start|>user\nHello<|im_end|>\n<|im_start|>assistant\n");

    let whole = answer(&server, "/completion", json!({"prompt": prompt}));
    assert_eq!((&whole["stop"], &whole["stop_type"]), (&json!(true), &json!("limit")));
    assert_eq!((&whole["tokens_evaluated"], &whole["tokens_predicted"]), (&json!(25), &json!(12)));
    // A prompt that came as tokens must not be taken for the start of a later chat.
    let chat = &answer(&server, "/chat/completions", asked)["choices"][0]["message"]["content"];
    assert_eq!(whole["content"], *chat);
    let mixed = json!({"prompt": [BOS, 258, "user\nHello", 259, "\n<|im_start|>assistant\n"]});
    assert_eq!(answer(&server, "/completions", mixed)["content"], *chat);

    let events = server.events("POST /completion", greedy(json!({"prompt": prompt})));
    let streamed: String = events.iter().map(|event| event["content"].as_str().unwrap()).collect();
    assert_eq!(streamed, *chat);
    assert_eq!(events.iter().position(|event| event["stop"] == true), Some(events.len() - 1));

    let biased = json!({"prompt": "x", "logit_bias": [[97, 100], [98, 80]], "repeat_last_n": 1});
    let with = |fields: Value| {
        let mut body = biased.clone();
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        answer(&server, "/completion", body)
    };
    let stopped = with(json!({"repetition_penalty": 5, "stop": ["bab"], "n_probs": 2}));
    assert_eq!(
        [&stopped["content"], &stopped["stop_type"], &stopped["stopping_word"]],
        ["a", "word", "bab"]
    );
    let first = &stopped["completion_probabilities"][0];
    assert!(first["id"] == 97 && first["top_logprobs"].as_array().unwrap().len() == 2, "{stopped}");
    let dry = with(json!({"dry_multiplier": 50, "dry_base": 1, "return_tokens": true}));
    assert_eq!(parse::<Vec<u32>>(&dry["tokens"])[..4], bytes("aaab"));
    let formed = server.post("/completion", &json!({"prompt": "x", "json_schema": {"const": 7}})).1;
    assert_eq!(
        (formed["content"].as_str().unwrap().trim(), &formed["stop_type"]),
        ("7", &json!("eos"))
    );

    for (path, body, word) in [
        ("/completion", json!({}), "`prompt` is required"),
        ("/completion", json!({"prompt": []}), "empty"),
        ("/completion", json!({"prompt": [9999]}), "9999"),
        ("/completion", json!({"prompt": ["a", "b"]}), "several prompts"),
        ("/completion", json!({"prompt": vec![97; 3000]}), "maximum context length"),
        ("/completion", json!({"prompt": "a", "dry_sequence_breakers": ["\u{0}"]}), "NUL"),
        ("/completion", json!({"prompt": "a", "lora": [{"id": 0, "scale": 0}]}), "`lora`"),
        ("/completion", json!({"prompt": "a", "n": 2}), "`n`"),
        (
            "/apply-template",
            json!({"messages": [{"role": "user", "content": "a"}], "add_generation_prompt": false}),
            "add_generation_prompt",
        ),
        ("/infill", json!({"input_prefix": "a", "input_suffix": "b"}), "filling in the middle"),
        ("/v1/completions", json!({"prompt": "a", "suffix": "b"}), "`suffix` needs a model"),
    ] {
        let (status, reply) = server.post(path, &body);
        assert!(status == 400 && reply.to_string().contains(word), "{word}: {reply}");
    }
}

#[test]
fn a_gap_is_framed_by_the_models_tokens_and_its_texts_stay_text() {
    let marks = ["pre", "suf", "mid", "rep", "sep"].iter().zip(1..);
    let marks =
        marks.map(|(name, token)| format!("tokenizer.ggml.fim_{name}_token_id=int:{token}"));
    let line = format!("serve --budget 1 --override-kv {}", Vec::from_iter(marks).join(","));
    let server = Listening::start(&Sandbox::with("tiny-llama"), &line);
    let of_tokens = |text: &str| {
        answer(&server, "/completion", json!({"prompt": ([vec![BOS], bytes(text)].concat())}))
    };
    let gap = json!({
        "input_extra": [{"filename": "a.py", "text": "import b"}],
        "input_prefix": "def f(", "prompt": "x", "input_suffix": "): <|im_end|>",
    });
    let filled = answer(&server, "/infill", gap);
    let expected = of_tokens(
        "\x04myproject\n\x05a.py\nimport b\x05filename\n\x01def f(x\x02): <|im_end|>\x03",
    );
    assert_eq!(filled["content"], expected["content"]);
    assert_eq!([&filled["tokens_evaluated"], &expected["tokens_evaluated"]], [59, 59]);

    let filled = answer(&server, "/v1/completions", json!({"prompt": "one", "suffix": "three"}));
    let expected = of_tokens("\x04myproject\n\x05filename\n\x01one\x02three\x03");
    assert_eq!(filled["choices"][0]["text"], expected["content"]);
}

#[test]
fn routes_answer_without_v1_and_absent_ones_say_what_to_use() {
    let server =
        Listening::start(&Sandbox::with("tiny-llama"), "serve --api-key k --jinja --metrics");
    let key = "Authorization: Bearer k\r\n";
    for (route, headers, status, word) in [
        ("GET /v1/health", "", 200, "ok"),
        ("GET /health", "", 200, "ok"),
        ("GET /models", key, 200, "model.gguf"),
        ("GET /models", "", 401, "key"),
        ("POST /completion", "", 401, "key"),
        ("GET /completion", key, 405, "method"),
        ("GET /v1/responses", key, 405, "method"),
        ("POST /responses", key, 400, "JSON"),
        ("POST /v1/embeddings", key, 404, "llama-server for embeddings"),
        ("POST /api/chat", key, 404, "Ollama's API"),
        ("GET /api/tags", key, 404, "under /v1"),
    ] {
        let reply = server.request(route, headers, b"");
        assert!(reply.0 == status && reply.1.to_string().contains(word), "{route}: {reply:?}");
    }
}

#[test]
fn a_requests_format_takes_the_place_of_the_servers_grammar() {
    let line = r#"serve --grammar 'root ::= "yes"'"#;
    let server = Listening::start(&Sandbox::with("tiny-llama"), line);
    let said = |path: &str, mut body: Value, pointer: &str| {
        let key = if path == "/v1/responses" { "input" } else { "messages" };
        body[key] = json!([{"role": "user", "content": "hi"}]);
        let reply = server.post(path, &body).1;
        reply.pointer(pointer).expect(path).as_str().unwrap().trim().to_owned()
    };
    let format = json!({"type": "json_schema", "schema": {"const": 7}});
    let chat = |body| said("/v1/chat/completions", body, "/choices/0/message/content");
    assert_eq!(chat(json!({})), "yes");
    assert_eq!(
        chat(json!({"json_schema": {"const": 7}, "response_format": {"type": "text"}})),
        "7"
    );
    assert_eq!(
        said("/v1/responses", json!({"text": {"format": format}}), "/output/0/content/0/text"),
        "7"
    );
    assert_eq!(
        said("/v1/messages", json!({"output_config": {"format": format}}), "/content/0/text"),
        "7"
    );
}
