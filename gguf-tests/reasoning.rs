//! What is reasoning stays apart from the answer, and ends when its budget does.

use serde_json::{Value, json};

use crate::{
    support::*,
    tools::{CHANNELS, HARMONY, THOUGHT, tools},
};

const TEMPLATE: &str = include_str!("templates/thinking.jinja");

fn content(model: &Scripted, index: usize, body: Value) -> Value {
    model.server.chat(&model.padded(index, body)).1["choices"][0]["message"]["content"].take()
}

#[test]
fn a_stop_string_counts_only_in_the_answer_which_starts_with_no_blank_line() {
    let answers = ["<think>\nOne.\nTwo. END\n</think>\n\n\n  Three.\nFour. END five"];
    let model = Scripted::start(TEMPLATE, QWEN, &answers);
    for body in [json!({}), tools()] {
        assert_eq!(content(&model, 0, body), "  Three.\nFour. END five");
    }
    for (stop, answer) in
        [("END", "Three.\nFour."), ("\n", "Three."), ("five!", "Three.\nFour. END five")]
    {
        assert_eq!(
            model.answer(0, json!({"stop": stop})),
            json!(["One.\nTwo. END", answer, [], "stop"])
        );
    }
    let reply =
        model.server.post("/v1/messages", &model.padded(0, json!({"stop_sequences": ["END"]}))).1;
    assert!(
        reply["stop_sequence"] == "END" && reply["content"][1]["text"] == "  Three.\nFour. ",
        "{reply}"
    );

    // Nor does it count in the marks between the two.
    let answer = format!("{THOUGHT}<|channel|>final<|message|>Wet, in all.<|return|>");
    let model = Scripted::start(HARMONY, CHANNELS, &[&answer]);
    assert_eq!(
        model.answer(0, json!({"stop": "al"})),
        json!(["Rain, perhaps.", "Wet, in", [], "stop"])
    );
}

#[test]
fn reasoning_is_ended_when_its_budget_is_used_up_but_not_within_a_character() {
    // The model goes by position, so the forced mark takes the place of one byte.
    let model = Scripted::start(TEMPLATE, QWEN, &["<think>abcdé?Yes.</think>No."]);
    for budget in [5, 6] {
        let body =
            model.padded(0, json!({"thinking": {"type": "enabled", "budget_tokens": budget}}));
        let blocks = model.server.post("/v1/messages", &body).1["content"].take();
        assert!(
            blocks[0]["thinking"] == "abcdé"
                && blocks[1]["text"].as_str().unwrap().starts_with("Yes."),
            "{blocks}"
        );
    }
    let with = |budget: i64, mut body: Value| {
        body["thinking_budget_tokens"] = budget.into();
        model.answer(0, body)
    };
    assert_eq!(with(99, json!({})), json!(["abcdé?Yes.", "No.", [], "stop"]));
    assert_eq!(with(0, tools())[0], "");
    let format = json!({"type": "json_schema", "json_schema": {"schema": {"const": 7}}});
    assert_eq!(with(2, json!({"response_format": format})), json!(["ab", "7", [], "stop"]));

    let question: String = parse(&model.padded(0, json!({}))["messages"][0]["content"]);
    let answer = model.sandbox.pipe(&question, "run -t 1 --json --reasoning-budget 3").json();
    assert_eq!(answer["reasoning"], "abc");
}
