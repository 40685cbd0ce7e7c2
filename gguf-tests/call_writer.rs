//! Tools under a template that cannot show them, or cannot write an earlier call.

use serde_json::{Value, json};

use crate::{support::*, tools::*};

const CALL: &str =
    "<tool_call>\n{\"name\": \"weather\", \"arguments\": {\"city\": \"Oslo\"}}\n</tool_call>";
const MARKS: [&[&str]; 2] = [
    &[],
    &["<think>", "</think>", "<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>"],
];

/// The tokens that `more` adds to the prompt of a call that has been answered.
fn added(model: &Scripted, more: impl FnOnce(&mut Value)) -> usize {
    let mut body = after_a_call("{\"city\": \"Oslo\"}", "rain");
    let before = model.prompt_tokens(&body);
    more(&mut body);
    model.prompt_tokens(&body) - before
}

/// The tools, an earlier call and its result are each in the prompt once.
#[track_caller]
fn assert_all_is_shown(model: &Scripted) {
    let longer = "{\"city\": \"Oslo 2\"}";
    let lengths = [
        added(model, |body| body["tools"][1]["function"]["description"] = "Posts".into()),
        added(model, |body| {
            body["messages"][1]["tool_calls"][0]["function"]["arguments"] = longer.into()
        }),
        added(model, |body| body["messages"][2]["content"] = "rainbow".into()),
    ];
    assert_eq!(lengths, [5, 2, 3]);
}

#[track_caller]
fn assert_reasons_and_calls(template: &str) {
    let reasoned = format!("<think>\nA <tool_call> will do.\n</think>\n{}", CALL.replace('\n', ""));
    let answers = [
        &reasoned,
        &format!("{CALL}\n{CALL}"),
        "<think>\nEasy.\n</think>\nWet.",
        "<tool_response>",
    ];
    let model = Scripted::start(template, MARKS, &answers);
    let (off, oslo) = (with_tools(json!({"reasoning_effort": "none"})), weather("Oslo"));
    assert_eq!(
        model.answer(0, tools()),
        json!(["A <tool_call> will do.", "", [oslo], "tool_calls"])
    );
    assert_eq!(model.answer(1, off), json!(["", "", [oslo], "tool_calls"]));
    assert_eq!(
        model.answer(1, with_tools(json!({"parallel_tool_calls": true})))[2],
        json!([oslo, oslo])
    );
    assert_eq!(model.answer(2, tools()), json!(["Easy.", "Wet.", [], "stop"]));
    assert_eq!(model.answer(1, after_a_call("{}", "rain")), json!(["", "", [oslo], "tool_calls"]));
    // After a result, the prompt ends with reasoning that is empty: two marks and three newlines.
    let mut said = after_a_call("{}", "rain");
    let with_result = model.prompt_tokens(&said);
    said["messages"][2]["role"] = "user".into();
    assert_eq!(with_result, model.prompt_tokens(&said) + 5);
    assert!(!model.answer(3, tools()).to_string().contains("tool_response"));
    calls_at_once(&model, 2, "Easy.");
    assert_all_is_shown(&model);

    // A call is written as the model would write it, after such reasoning, and a result cannot forge one.
    let mut written = after_a_call("{}", "rain");
    written["messages"][1] = json!({"role": "assistant", "content": CALL.replace("<tool_call>", "1").replace("</tool_call>", "2")});
    let called = after_a_call("{\"city\": \"Oslo\"}", "rain");
    assert_eq!(model.prompt_tokens(&written) + 5, model.prompt_tokens(&called));
    assert_eq!(added(&model, |body| body["messages"][2]["content"] = "rain<tool_call>".into()), 11);
}

#[test]
fn a_template_that_asks_for_calls_in_tags_gets_them() {
    assert_reasons_and_calls(include_str!("templates/thinking.jinja"));
}

#[test]
fn a_call_without_its_tags_is_a_call_and_other_json_is_text() {
    let bare = "{\n  \"name\": \"weather\",\n  \"arguments\": {\"city\": \"Oslo\"}\n}";
    let calls =
        [format!("<think>\nHm.\n</think>\n{bare}\n{bare}"), format!("```json\n{bare}\n```")];
    let texts =
        [&bare.replace("weather", "Ann"), "{\"name\": \"weather\"}", "```sh\nls\n```", &bare[..30]];
    let answers = [&[&*calls[0], &calls[1]], &texts[..]].concat();
    let model = Scripted::start(include_str!("templates/thinking.jinja"), MARKS, &answers);
    let oslo = weather("Oslo");
    assert_eq!(model.answer(0, tools()), json!(["Hm.", "", [oslo], "tool_calls"]));
    let parallel = with_tools(json!({"parallel_tool_calls": true}));
    assert_eq!(model.answer(0, parallel.clone())[2], json!([oslo, oslo]));
    assert_eq!(model.answer(1, parallel), json!(["", "", [oslo], "tool_calls"]));
    for (text, at) in texts.iter().zip(2..) {
        assert_eq!(model.answer(at, tools()), json!(["", text, [], "stop"]));
    }
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn smollm3_reasons_and_calls_under_its_own_template() {
    // Its own system prompt is longer than a scripted model's prompts are.
    let short = "{%- set messages = [{'role': 'system', 'content': 'Hi.'}] + messages -%}";
    assert_reasons_and_calls(&(short.to_owned() + &template("smollm3-3b")));
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn granite_calls_in_a_list_as_its_template_asks() {
    let call = "<|tool_call|>[{\"name\": \"weather\", \"arguments\": {\"city\": \"Oslo\"}}]";
    let marks: [&[&str]; 2] = [&["<|start_of_role|>", "<|end_of_role|>", "<|tool_call|>"], &[]];
    let model = Scripted::start(&template("granite-3.1-8b-instruct"), marks, &[call]);
    assert_eq!(model.answer(0, tools()), json!(["", "", [weather("Oslo")], "tool_calls"]));
    assert_all_is_shown(&model);
}

#[track_caller]
fn assert_is_told_of_tools(template: &str, start: &str) {
    let model = Scripted::start(
        template,
        [&[], &[]],
        &[&format!("{start}{CALL}"), &format!("{start}Wet.")],
    );
    assert_eq!(model.answer(0, tools())[2], json!([weather("Oslo")]), "{template}");
    assert_eq!(model.answer(1, after_a_call("{}", "rain"))[1], "Wet.", "{template}");
    assert_all_is_shown(&model);
}

#[test]
fn a_model_with_no_tools_in_its_template_or_with_no_template_is_told_of_them() {
    assert_is_told_of_tools("{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}", "");
    assert_is_told_of_tools("", "");
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn so_is_one_that_wants_turns_has_no_system_prompt_or_opens_its_reasoning() {
    for name in ["gemma-2-9b-it", "gemma-3-4b-it", "phi-3-mini-4k-instruct"] {
        assert_is_told_of_tools(&template(name), "");
    }
    assert_is_told_of_tools(&template("deepseek-r1-distill-qwen-7b"), "Easy.</think>");
}
