//! The fields of a request that say how its answer is sampled.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{error::Result, fields::Fields, unknown::is_empty};
use crate::llama::{
    Token,
    sampling::{Sampling, last_n},
    schema::Grammar,
};

const MAX_STOPS: usize = 64;
const MAX_STOP_BYTES: usize = 1024;

#[derive(Deserialize)]
struct Asked {
    temperature: Option<f32>,
    top_k: Option<i64>,
    top_p: Option<f32>,
    min_p: Option<f32>,
    typical_p: Option<f32>,
    top_n_sigma: Option<f32>,
    xtc_probability: Option<f32>,
    xtc_threshold: Option<f32>,
    dry_multiplier: Option<f32>,
    dry_base: Option<f32>,
    dry_allowed_length: Option<usize>,
    dry_penalty_last_n: Option<i64>,
    dry_sequence_breakers: Option<Vec<String>>,
    repeat_last_n: Option<i64>,
    repeat_penalty: Option<f32>,
    repetition_penalty: Option<f32>,
    frequency_penalty: Option<f32>,
    presence_penalty: Option<f32>,
    n_predict: Option<i64>,
    max_tokens: Option<i64>,
    max_completion_tokens: Option<i64>,
    max_output_tokens: Option<i64>,
    thinking_budget_tokens: Option<i64>,
    seed: Option<i64>,
    ignore_eos: Option<bool>,
    logit_bias: Option<Value>,
    grammar: Option<String>,
    json_schema: Option<Value>,
}

pub fn parse(fields: &mut Fields, defaults: &Sampling) -> Result<Sampling> {
    let (asked, mut sampling) = (fields.parse::<Asked>()?, defaults.clone());
    // llama-server takes a base below 1 to mean its default.
    let dry_base = asked.dry_base.filter(|&base| base >= 1.0);
    let (repeat_name, repeat_penalty) = match asked.repeat_penalty {
        None => ("repetition_penalty", asked.repetition_penalty),
        given => ("repeat_penalty", given),
    };
    for (name, given, value, range) in [
        ("temperature", asked.temperature, &mut sampling.temperature, 0.0..=100.0),
        ("top_p", asked.top_p, &mut sampling.top_p, 0.0..=1.0),
        ("min_p", asked.min_p, &mut sampling.min_p, 0.0..=1.0),
        ("typical_p", asked.typical_p, &mut sampling.typical_p, 0.0..=1.0),
        ("top_n_sigma", asked.top_n_sigma, &mut sampling.top_n_sigma, -100.0..=100.0),
        ("xtc_probability", asked.xtc_probability, &mut sampling.xtc_probability, 0.0..=1.0),
        ("xtc_threshold", asked.xtc_threshold, &mut sampling.xtc_threshold, 0.0..=1.0),
        ("dry_multiplier", asked.dry_multiplier, &mut sampling.dry_multiplier, 0.0..=100.0),
        ("dry_base", dry_base, &mut sampling.dry_base, 1.0..=100.0),
        (repeat_name, repeat_penalty, &mut sampling.repeat_penalty, 0.001..=1000.0),
        ("frequency_penalty", asked.frequency_penalty, &mut sampling.frequency_penalty, -2.0..=2.0),
        ("presence_penalty", asked.presence_penalty, &mut sampling.presence_penalty, -2.0..=2.0),
    ] {
        if given.is_some_and(|given| !range.contains(&given)) {
            return Err(
                fields.error(name, format!("must be from {} to {}", range.start(), range.end()))
            );
        }
        *value = given.unwrap_or(*value);
    }
    sampling.repeat_last_n = asked.repeat_last_n.map_or(sampling.repeat_last_n, last_n);
    sampling.dry_penalty_last_n =
        asked.dry_penalty_last_n.map_or(sampling.dry_penalty_last_n, last_n);
    sampling.dry_allowed_length = asked.dry_allowed_length.unwrap_or(sampling.dry_allowed_length);
    if let Some(breakers) = asked.dry_sequence_breakers {
        sampling.dry_sequence_breakers = breakers;
    }
    for (name, given) in [
        ("n_predict", asked.n_predict),
        ("max_tokens", asked.max_tokens),
        ("max_completion_tokens", asked.max_completion_tokens),
        ("max_output_tokens", asked.max_output_tokens),
    ] {
        match given {
            Some(..-1) => return Err(fields.error(name, "must not be negative")),
            Some(limit) => sampling.max_tokens = limit.try_into().ok(),
            None => {}
        }
    }
    if let Some(tokens) = asked.thinking_budget_tokens {
        sampling.reasoning_budget = tokens.try_into().ok();
    }
    if let Some(top_k) = asked.top_k {
        sampling.top_k = top_k.try_into().unwrap_or(0);
    }
    // llama.cpp's seeds have 32 bits, and the last one means a random seed, as -1 does.
    if let Some(seed) = asked.seed {
        sampling.seed = (seed != -1).then(|| seed.rem_euclid(u32::MAX.into()) as u32);
    }
    sampling.ignore_eos = asked.ignore_eos.unwrap_or(sampling.ignore_eos);
    if fields.has("stop") {
        sampling.stop = stops(fields, "stop")?;
    }
    if let Some(biases) = asked.logit_bias {
        let problem = "must give the numbers of tokens, each with a bias or false";
        sampling.logit_bias =
            logit_bias(biases).ok_or_else(|| fields.error("logit_bias", problem))?;
    }
    if let Some(rules) = asked.grammar.filter(|rules| !rules.is_empty()) {
        (sampling.grammar, sampling.json_schema) = (Some(rules), None);
    }
    take_format(fields, "response_format", &mut sampling, defaults)?;
    // Some clients always send the field, and leave it empty.
    if let Some(schema) = asked.json_schema.filter(|schema| !is_empty(schema)) {
        let format = json!({"type": "json_schema", "schema": schema});
        respond_in(&format, &mut sampling, defaults)
            .map_err(|problem| fields.error("json_schema", problem))?;
    }
    sampling.check()?;
    Ok(sampling)
}

pub fn stops(fields: &mut Fields, name: &str) -> Result<Vec<String>> {
    let stops = fields.strings(name)?.unwrap_or_default();
    if stops.len() > MAX_STOPS || stops.iter().any(|stop| stop.len() > MAX_STOP_BYTES) {
        return Err(
            fields.error(name, format!("may have {MAX_STOPS} strings of {MAX_STOP_BYTES} bytes"))
        );
    }
    Ok(stops)
}

/// Takes the answer's format from the field `name`.
pub fn take_format(
    fields: &mut Fields,
    name: &str,
    sampling: &mut Sampling,
    defaults: &Sampling,
) -> Result<()> {
    let Some(format) = fields.take(name)? else { return Ok(()) };
    respond_in(&format, sampling, defaults).map_err(|problem| fields.error(name, problem))
}

/// OpenAI has an object, and llama-server also takes a list of pairs.
fn logit_bias(biases: Value) -> Option<Vec<(Token, f32)>> {
    let bias = |bias: &Value| {
        if *bias == false { Some(f32::NEG_INFINITY) } else { Some(bias.as_f64()? as f32) }
    };
    let pair = |pair: &Value| Some((pair[0].as_i64()?.try_into().ok()?, bias(&pair[1])?));
    match biases {
        Value::Object(named) => {
            named.iter().map(|(token, value)| Some((token.parse().ok()?, bias(value)?))).collect()
        }
        other => other.as_array()?.iter().map(pair).collect(),
    }
}

/// A request's format takes the place of the schema or the grammar in the server's `defaults`.
fn respond_in(
    format: &Value,
    sampling: &mut Sampling,
    defaults: &Sampling,
) -> std::result::Result<(), String> {
    sampling.grammar.take_if(|rules| defaults.grammar.as_ref() == Some(rules));
    let schema = format.pointer("/json_schema/schema").or(format.get("schema"));
    sampling.json_schema = match format["type"].as_str() {
        Some("text") => None,
        Some("json_object" | "json_schema") => {
            Some(schema.unwrap_or(&json!({"type": "object"})).to_string())
        }
        _ => return Err("must be text, json_object or json_schema".into()),
    };
    sampling.check().map_err(|cause| format!("cannot be used: {cause}"))?;
    let is_strict = format["json_schema"]["strict"] == true || format["strict"] == true;
    let schema = sampling.json_schema.as_deref().filter(|_| is_strict);
    schema
        .and_then(|schema| Grammar::of_schema(schema).ok())
        .as_ref()
        .map_or(Ok(()), check_strictly)
}

pub fn check_strictly(grammar: &Grammar) -> std::result::Result<(), String> {
    if grammar.unenforced.is_empty() {
        return Ok(());
    }
    Err(format!(
        "has keywords that cannot be enforced as they are used: {}; leave them out, or turn `strict` off",
        grammar.unenforced.join(", ")
    ))
}
