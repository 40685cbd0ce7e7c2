//! Answers keep to a JSON schema, even from a model that writes at random.

use std::collections::HashSet;

use ripple_llama::{Sampling, unobserved};
use serde_json::{Value, json};

use crate::support::*;

/// The distinct values that a dozen answers gave.
fn values(schema: &Value) -> HashSet<Value> {
    let model = load("tiny-llama");
    let (mut session, prompt) = (stock(&model), model.tokenize("JSON:"));
    let mut sampling = Sampling::greedy(300);
    (sampling.temperature, sampling.top_k, sampling.top_p, sampling.min_p) = (100.0, 0, 1.0, 0.0);
    let object =
        json!({"properties": {"v": schema}, "required": ["v"], "additionalProperties": false});
    sampling.json_schema = Some(object.to_string());
    // It writes ASCII, since llama.cpp lets some broken UTF-8 through, and it leans to what ends a string.
    let bias = |c: char| {
        (
            *model.tokenize(&c.to_string()).last().unwrap(),
            if "\"@-".contains(c) { 3300.0 } else { 3000.0 },
        )
    };
    sampling.logit_bias = ('\t'..='~').map(bias).collect();
    let answer = |seed| {
        sampling.seed = Some(seed);
        let text = session.complete(&prompt, &sampling, &mut unobserved).unwrap().text;
        serde_json::from_str::<Value>(&text).expect(&text)["v"].clone()
    };
    (0..12).map(answer).collect()
}

#[test]
fn strings_match_their_pattern() {
    for (pattern, in_ascii) in [
        (r"^\d{5}$", "^[0-9]{5}$"),
        (r"^\w+-\D\.?$", r"^[0-9A-Za-z_]+-[^0-9]\.?$"),
        (r"^(a|[b-d[]{2})$|^xy?$", r"^(a|[b-d\[]{2}|xy?)$"),
        (r#"^["\\].{3}$"#, r#"^["\\].{3}$"#),
        ("@", "@"),
    ] {
        let (found, expected) = (
            values(&json!({"type": "string", "pattern": pattern})),
            regex::Regex::new(in_ascii).unwrap(),
        );
        assert!(
            found.len() > 1 && found.iter().all(|text| expected.is_match(text.as_str().unwrap())),
            "{pattern}: {found:?}"
        );
    }
    let found = values(&json!({"type": ["string", "null"], "pattern": r"^\d$"}));
    assert!(
        found.iter().all(|value| value.is_null() || value.as_str().unwrap().parse::<u8>().is_ok()),
        "{found:?}"
    );
}

#[test]
fn numbers_keep_to_their_bounds() {
    for (schema, range) in [
        (json!({"type": "number", "maximum": 1}), f64::MIN..=1.0),
        (json!({"minimum": -2.5, "exclusiveMaximum": -0.25}), -2.5..=-0.25),
        (json!({"type": "number", "minimum": 99.5, "maximum": 101}), 99.5..=101.0),
        (json!({"type": "integer", "minimum": 3, "maximum": 40}), 3.0..=40.0),
    ] {
        let found = values(&schema);
        assert!(
            found.len() > 3 && found.iter().all(|number| range.contains(&number.as_f64().unwrap())),
            "{schema}: {found:?}"
        );
    }
}

#[test]
fn an_object_has_its_required_members_and_any_of_the_others() {
    let properties = Value::from_iter(["a", "b", "c", "d"].map(|name| (name, json!({"const": 1}))));
    let found = values(&json!({"properties": properties, "required": ["b", "d"]}));
    let names = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<String>();
    let found: Vec<String> = found.iter().map(names).collect();
    assert!(
        found.len() > 1 && found.iter().all(|all| all.replace(['a', 'c'], "") == "bd"),
        "{found:?}"
    );
}

#[test]
fn a_bias_that_bans_all_that_the_grammar_allows_is_an_error() {
    let model = load("smollm2");
    let mut sampling = Sampling::greedy(5);
    sampling.grammar = Some(r#"root ::= "a""#.into());
    sampling.logit_bias = vec![(model.tokenize("a")[0], f32::NEG_INFINITY)];
    let outcome = stock(&model).complete(&model.tokenize("Hi"), &sampling, &mut unobserved);
    assert!(outcome.unwrap_err().to_string().contains("no token can go on"));
}
