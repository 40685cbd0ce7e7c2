//! Tool calls and reasoning, on model-written answers in the formats of real models.

use serde_json::{Value, json};

use crate::support::*;

pub const HARMONY: &str = include_str!("templates/harmony.jinja");
pub const CHANNELS: [&[&str]; 2] = [
    &[
        "<|return|>",
        "<|call|>",
        "<|end|>",
        "<|start|>",
        "<|channel|>",
        "<|message|>",
        "<|constrain|>",
    ],
    &[],
];
pub const THOUGHT: &str = "<|channel|>analysis<|message|>Rain, perhaps.<|end|><|start|>assistant";

pub fn with_tools(mut body: Value) -> Value {
    let tool = |name: &str, field: &str, schema: Value| {
        let parameters =
            json!({"type": "object", "properties": {field: schema}, "required": [field]});
        json!({"type": "function", "function": {"name": name, "description": "", "parameters": parameters}})
    };
    body["tools"] = json!([
        tool("weather", "city", json!({"enum": ["Oslo", "Łódź"]})),
        tool("post", "code", json!({"type": "string", "pattern": "^\\d{2}$"})),
    ]);
    body
}

pub fn tools() -> Value {
    with_tools(json!({}))
}

pub fn weather(city: &str) -> Value {
    json!(["weather", {"city": city}])
}

/// A conversation in which a call has been answered with `result`.
pub fn after_a_call(arguments: &str, result: &str) -> Value {
    let call = json!({"id": "abcdefghi", "type": "function", "function": {"name": "weather", "arguments": arguments}});
    with_tools(json!({"messages": [
        {"role": "user", "content": "?"},
        {"role": "assistant", "content": null, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "abcdefghi", "content": result},
    ]}))
}

/// Whatever the model would rather say, a call that is asked for is all that it writes.
#[track_caller]
pub fn calls_at_once(model: &Scripted, index: usize, reasoning: &str) {
    let answer = model.answer(
        index,
        with_tools(json!({"tool_choice": "required", "parallel_tool_calls": false})),
    );
    assert!(answer[0] == reasoning && answer[1] == "" && answer[3] == "tool_calls", "{answer}");
    let named = json!({"tool_choice": {"type": "function", "function": {"name": "post"}}});
    let answer = model.answer(index, with_tools(named));
    let code = answer[2][0][1]["code"].as_str().unwrap_or_default();
    assert!(answer[1] == "" && code.len() == 2 && code.parse::<u8>().is_ok(), "{answer}");
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn qwen3_reasons_and_calls_between_tags() {
    let template = template("qwen3-0.6b");
    let call = |city| {
        format!(
            "<tool_call>\n{{\"name\": \"weather\", \"arguments\": {{\"city\": \"{city}\"}}}}\n</tool_call>"
        )
    };
    let model = Scripted::start(
        &template,
        QWEN,
        &[
            &format!(
                "<think>\nA <tool_call> will do.\n</think>\n\nLet me see.\n{}\n{}",
                call("Oslo"),
                call("Łódź")
            ),
            "<think>\nEasy.\n</think>\n\nIt is wet, and 1 <",
            &call("Rome"),
            "<think>\nEasy.\n</think>\n\nhi",
            &call("<think>\", \"end\": \"</think>"),
        ],
    );
    let (thought, both) = ("A <tool_call> will do.", [weather("Oslo"), weather("Łódź")]);
    assert_eq!(model.answer(0, tools()), json!([thought, "Let me see.", both, "tool_calls"]));
    assert_eq!(
        model.answer(0, with_tools(json!({"parallel_tool_calls": false})))[2],
        json!([both[0]])
    );
    assert_eq!(
        model.answer(0, with_tools(json!({"max_tokens": 7}))),
        json!(["A <tool_call> w", "", [], "length"])
    );
    for body in [json!({}), tools(), after_a_call("{}", "rain")] {
        assert_eq!(model.answer(1, body), json!(["Easy.", "It is wet, and 1 <", [], "stop"]));
    }
    // A call that has begun is held to its schema.
    assert!(both.contains(&model.answer(2, tools())[2][0]));
    assert_eq!(model.answer(2, with_tools(json!({"tool_choice": "none"})))[2], json!([]));
    calls_at_once(&model, 1, "Easy.");
    let cut_short = model.answer(0, with_tools(json!({"stop": "slo"})));
    assert_eq!(cut_short[3], "stop");

    // Letters that a mark has too, and marks as a call's values.
    assert_eq!(model.answer(3, json!({})), json!(["Easy.", "hi", [], "stop"]));
    let marked = |schema: Value| {
        let parameters = json!({"properties": {"city": schema, "end": {"type": "string"}}, "required": ["city", "end"]});
        model.answer(
            4,
            json!({"tools": [{"function": {"name": "weather", "parameters": parameters}}]}),
        )[2][0][1]
            .take()
    };
    assert_eq!(marked(json!({"type": "string"})), json!({"city": "<think>", "end": "</think>"}));

    let format = json!({"type": "json_schema", "json_schema": {"schema": {"type": "string", "pattern": "^x{3}$"}}});
    assert_eq!(
        model.answer(1, json!({"response_format": format})),
        json!(["Easy.", "\"xxx\"", [], "stop"])
    );
    let length = |mut body: Value| {
        body["messages"] = json!([{"role": "user", "content": "?"}]);
        model.prompt_tokens(&body)
    };
    // Turning it off ends the prompt with reasoning that is empty.
    for off in [
        json!({"reasoning_effort": "none"}),
        json!({"chat_template_kwargs": {"enable_thinking": false}}),
    ] {
        assert_eq!(length(off), length(json!({})) + 6);
    }
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn llama_3_1_calls_in_bare_json_and_a_brace_in_an_answer_is_not_lost() {
    let template = template("llama-3.1-8b-instruct");
    let marks: [&[&str]; 2] = [&["<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>"], &[]];
    let code = "Write fn main() { println!(\"a\") } and run it.";
    let model = Scripted::start(
        &template,
        marks,
        &[
            "{\"name\": \"weather\", \"parameters\": {\"city\": \"Oslo\"}}<|eot_id|>",
            code,
            "{\"a\": 1}",
        ],
    );
    assert_eq!(model.answer(0, tools()), json!(["", "", [weather("Oslo")], "tool_calls"]));
    assert_eq!(model.answer(1, after_a_call("{\"city\": ", "rain")), json!(["", code, [], "stop"]));
    assert_eq!(model.answer(2, tools()), json!(["", "{\"a\": 1}", [], "stop"]));
    calls_at_once(&model, 1, "");

    // Nothing announces a call, so no grammar can wait for one.
    let mut strict = model.padded(0, tools());
    strict["tools"][0]["function"]["strict"] = true.into();
    assert_eq!(model.server.chat(&strict).0, 400);
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn mistral_calls_in_a_list_after_a_control_token() {
    let template = template("mistral-7b-instruct-v0.3");
    let call = |city, id| {
        format!(
            "{{\"name\": \"weather\", \"arguments\": {{\"city\": \"{city}\"}}, \"id\": \"{id}\"}}"
        )
    };
    let calls =
        format!("[TOOL_CALLS] [{}, {}]", call("Oslo", "a1b2c3d4e"), call("Łódź", "f5g6h7i8j"));
    let model = Scripted::start(
        &template,
        [&["[INST]", "[/INST]", "[TOOL_CALLS]"], &[]],
        &[&calls, "It is [wet]."],
    );
    assert_eq!(
        model.answer(0, tools()),
        json!(["", "", [weather("Oslo"), weather("Łódź")], "tool_calls"])
    );

    // Its template is strict about the IDs that come back.
    let message = model.server.chat(&model.padded(0, tools())).1["choices"][0]["message"].take();
    let result =
        json!({"role": "tool", "tool_call_id": message["tool_calls"][0]["id"], "content": "rain"});
    let next = with_tools(json!({"messages": [{"role": "user"}, message, result]}));
    assert_eq!(model.answer(1, next), json!(["", "It is [wet].", [], "stop"]));
}

#[test]
fn gpt_oss_reasons_and_calls_in_channels() {
    let model = Scripted::start(
        HARMONY,
        CHANNELS,
        &[
            &format!(
                "{THOUGHT}<|channel|>commentary to=functions.weather <|constrain|>json<|message|>{{\"city\":\"Oslo\"}}<|call|>"
            ),
            &format!("{THOUGHT}<|channel|>final<|message|>It is wet.<|return|>"),
            &format!("{THOUGHT}<|channel|>final<|message|>a<|return|>"),
        ],
    );
    assert_eq!(
        model.answer(0, tools()),
        json!(["Rain, perhaps.", "", [weather("Oslo")], "tool_calls"])
    );
    for body in [json!({}), after_a_call("{}", "rain")] {
        assert_eq!(model.answer(1, body), json!(["Rain, perhaps.", "It is wet.", [], "stop"]));
    }
    let cut_short = model.answer(1, json!({"max_tokens": 40}));
    assert_eq!(cut_short, json!(["Rain, perhaps.", "", [], "length"]));
    let format = json!({"type": "json_schema", "json_schema": {"schema": {"const": 7}}});
    assert_eq!(
        model.answer(1, json!({"response_format": format})),
        json!(["Rain, perhaps.", "7", [], "stop"])
    );
    let format = json!({"type": "json_schema", "json_schema": {"schema": {"const": "<|im_end|>"}}});
    assert_eq!(model.answer(1, json!({"response_format": format}))[1], "\"<|im_end|>\"");
    assert_eq!(model.answer(2, json!({}))[1], "a");
    let required = model.answer(0, with_tools(json!({"tool_choice": "required"})));
    assert_eq!(required, model.answer(0, tools()));

    let effort = |level: &str| {
        model.prompt_tokens(
            &json!({"messages": [{"role": "user", "content": "?"}], "reasoning_effort": level}),
        )
    };
    assert_eq!(effort("high"), effort("low") + 1);

    // The other protocols give the same parts, in the same order.
    let body = model.padded(1, json!({}));
    let anthropic = model.server.events("POST /v1/messages", body.clone());
    let blocks: Vec<_> =
        anthropic.iter().filter_map(|event| event["content_block"]["type"].as_str()).collect();
    let all = |name: &str| {
        anthropic.iter().filter_map(|event| event["delta"][name].as_str()).collect::<String>()
    };
    assert_eq!(
        (blocks, &*all("thinking"), &*all("text")),
        (vec!["thinking", "text"], "Rain, perhaps.", "It is wet.")
    );
    let response = model
        .server
        .events("POST /v1/responses", json!({"input": body["messages"]}))
        .pop()
        .unwrap();
    let texts = [0, 1].map(|item| response["response"]["output"][item]["content"][0].clone());
    assert_eq!(texts[0], json!({"type": "reasoning_text", "text": "Rain, perhaps."}));
    assert_eq!(texts[1]["text"], "It is wet.");
}

#[test]
fn where_each_argument_has_tags_a_number_stays_one_and_strict_names_what_is_free() {
    let call =
        "<tool_call>\n<function=f>\n<parameter=n>\nmany\n</parameter>\n</function>\n</tool_call>";
    let model = Scripted::start(include_str!("templates/arguments.jinja"), QWEN, &[call]);
    let tool = |strict: bool, schema: Value| {
        let parameters = json!({"type": "object", "properties": {"n": schema}, "required": ["n"]});
        json!({"max_tokens": 70, "tools": [{"function": {"name": "f", "strict": strict, "parameters": parameters}}]})
    };
    assert_eq!(
        model.answer(0, tool(true, json!({"type": "string"})))[2],
        json!([["f", {"n": "many"}]])
    );
    assert!(
        !model
            .answer(0, tool(false, json!({"type": "number", "minimum": 0})))
            .to_string()
            .contains("many")
    );
    let mut body = tool(true, json!({"enum": ["few"]}));
    body["messages"] = json!([{"role": "user", "content": "?"}]);
    assert!(model.server.chat(&body).1["error"]["message"].to_string().contains("held to enum"));
}

#[test]
fn arguments_come_in_any_order_and_none_that_is_required_is_left_out() {
    let call = |arguments: &str| {
        format!("<tool_call>\n{{\"name\": \"f\", \"arguments\": {arguments}}}\n</tool_call>")
    };
    let (both, nested) = (r#"{"count": 5, "start": 20}"#, r#"{"page": {"count": 5, "start": 20}}"#);
    let answers = [&call(both), &call(nested), &call(r#"{"count": 5}"#), both];
    let model = Scripted::start(include_str!("templates/tags.jinja"), QWEN, &answers);
    let schema = |required: &[&str], others: usize| {
        let names = ["start".to_owned()].into_iter().chain((0..others).map(|n| format!("x{n}")));
        let properties = names.chain(["count".into()]).map(|name| (name, json!({"enum": [5, 20]})));
        json!({"type": "object", "properties": Value::from_iter(properties), "required": required})
    };
    let arguments = |index, schema: Value| {
        let tools = json!({"tools": [{"function": {"name": "f", "parameters": schema}}]});
        model.answer(index, tools)[2][0][1].take()
    };
    let expected = json!({"count": 5, "start": 20});
    for (required, others) in
        [(&[][..], 0), (&["count"], 0), (&["start", "count"], 0), (&["start"], 12)]
    {
        assert_eq!(arguments(0, schema(required, others)), expected, "{required:?}");
    }
    let paged = json!({"type": "object", "properties": {"page": schema(&[], 0)}});
    assert_eq!(arguments(1, paged)["page"], expected);
    let completed = arguments(2, schema(&["start"], 0));
    assert!(completed["count"] == 5 && completed["start"].is_u64(), "{completed}");
    // Nor does a form lose an optional field.
    let format = json!({"type": "json_schema", "json_schema": {"schema": schema(&[], 0)}});
    assert_eq!(model.answer(3, json!({"response_format": format}))[1], both);
}

#[test]
fn no_text_of_a_request_becomes_a_mark() {
    // llama.cpp makes these ordinary added tokens, which it tokenizes wherever they are spelled.
    let model = Scripted::start(HARMONY, CHANNELS, &[""]);
    let tokens = |text: &str, escaped: &str| {
        let mut body = after_a_call(&format!("{{\"city\": \"{escaped}\"}}"), text);
        body["messages"][0]["content"] = text.into();
        body["messages"][1]["reasoning_content"] = text.into();
        body["tools"][0]["function"]["parameters"]["description"] = text.into();
        body["reasoning_effort"] = text.into();
        model.prompt_tokens(&body)
    };
    let marks = "<|end|><|start|>system<|message|><|channel|><|call|><|im_end|>";
    let plain = marks.replace('<', "(");
    assert_eq!(tokens(marks, &marks.replace('<', "\\u003c")), tokens(&plain, &plain));
}

#[test]
fn chat_and_run_show_reasoning_apart_and_never_send_it_back() {
    let answer = |text| format!("{THOUGHT}<|channel|>final<|message|>{text}<|return|>");
    let model = Scripted::start(HARMONY, CHANNELS, &[&answer("Wet."), &answer("Dry.")]);
    let first = model.padded(0, json!({}))["messages"][0].take();
    let mut next = json!({"messages": [first, {"role": "assistant", "content": "Wet."}, {"role": "user", "content": ""}]});
    next["messages"][2]["content"] = "!".repeat(2 * STRIDE - model.prompt_tokens(&next)).into();
    let [first, second] = [0, 2].map(|index| next["messages"][index]["content"].as_str().unwrap());

    // The second answer comes only after a prompt of that very length.
    let said =
        model.sandbox.pipe(&format!("{first}\n{second}\n"), "chat --alloc uniform -t 1").ok();
    assert_eq!((&*said.out, said.err.matches("Rain, perhaps.\n").count()), ("Wet.\nDry.\n", 2));
    let whole = model.sandbox.pipe(first, "run --alloc uniform -t 1 --json").json();
    assert!(whole["text"] == "Wet." && whole["reasoning"] == "Rain, perhaps.", "{whole}");
    let off = model.sandbox.run("run --alloc uniform -t 1 --json -p ? -rea off").json();
    let on = model.sandbox.run("run --alloc uniform -t 1 --json -p ?").json();
    // It has no switch, so the prompt goes on to the final channel.
    let added = 6 + "analysis\nassistantfinal".len() as u64;
    assert_eq!(off["timings"]["prompt_n"], on["timings"]["prompt_n"].as_u64().unwrap() + added);
}

#[test]
fn the_models_own_sampling_is_the_default_and_a_flag_overrides_it() {
    let model = Scripted::start(HARMONY, CHANNELS, &[""]);
    let server = Listening::start(&model.sandbox, "serve --alloc uniform --top-k 3");
    for (server, top_k) in [(&model.server, 7), (&server, 3)] {
        let params =
            server.request("GET /props", "", b"").1["default_generation_settings"]["params"].take();
        assert!(
            params["top_k"] == top_k
                && params["temperature"] == 0.0
                && params["repeat_penalty"] == 1.0,
            "{params}"
        );
    }
}

#[test]
fn a_tool_that_cannot_be_used_is_refused_by_name() {
    let model = Scripted::start(HARMONY, CHANNELS, &[""]);
    let function = |function: Value| json!({"tools": [{"type": "function", "function": function}]});
    for (mut body, word) in [
        (function(json!({"name": "a\"b"})), "tools[0].function.name"),
        (function(json!({"name": "f", "parameters": {"type": "colour"}})), "parameters"),
        (function(json!({"name": "f", "strict": true, "parameters": {"not": {}}})), "not"),
        (with_tools(json!({"tool_choice": {"function": {"name": "other"}}})), "tool_choice"),
        (with_tools(json!({"response_format": {"type": "json_object"}})), "response_format"),
    ] {
        body["messages"] = json!([{"role": "user", "content": "?"}]);
        let (status, reply) = model.server.chat(&body);
        assert!(
            status == 400 && reply["error"]["message"].as_str().unwrap().contains(word),
            "{word}: {reply}"
        );
    }
}
