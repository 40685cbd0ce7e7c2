//! From a JSON schema to a grammar.
//!
//! llama.cpp's converter passes over what it cannot express, and an answer then breaks the schema
//! without a word. So patterns and the bounds of numbers get rules of our own, and what is still
//! left out is named.

mod number;
mod pattern;

use serde_json::{Map, Value, json};

use crate::error::{Error, Result};

/// llama.cpp converts a schema by recursion, and recurses for each character of a property's name.
pub const MAX_BYTES: usize = 32 << 10;
const MAX_NAME_BYTES: usize = 512;
/// The most that rewriting may add. It copies parts of a schema, which may hold copies already.
const MAX_GROWTH: usize = 4 << 20;
/// The definition that stands for the whole schema.
const ROOT: &str = "ripple-root";

/// Keywords that no grammar here holds an answer to.
#[rustfmt::skip]
const NEVER_ENFORCED: [&str; 14] = [
    "multipleOf", "uniqueItems", "contains", "not", "if", "oneOf", "patternProperties", "propertyNames",
    "minProperties", "maxProperties", "dependencies", "dependentRequired", "dependentSchemas", "unevaluatedItems",
];
const BOUNDS: [&str; 4] = ["minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum"];
const LENGTHS: [&str; 2] = ["minLength", "maxLength"];
const STRUCTURE: [&str; 6] =
    ["properties", "required", "items", "prefixItems", "minItems", "maxItems"];
/// How many JSON Schema has.
const TYPES: usize = 7;
const FORMATS: [&str; 4] = ["date", "time", "date-time", "uuid"];

type Fields = Map<String, Value>;

pub struct Grammar {
    /// In GBNF.
    pub rules: String,
    /// The schema's keywords that an answer may break.
    pub unenforced: Vec<&'static str>,
}

pub fn unusable() -> Error {
    let problem = "llama.cpp cannot make a grammar of the JSON schema in response_format";
    Error::Invalid(format!("{problem}; check its bounds and references, or simplify it"))
}

impl Grammar {
    pub fn of_schema(text: &str) -> Result<Self> {
        let rewritten = Rewritten::new(serde_json::from_str(text).map_err(|_| unusable())?)?;
        let rules = llama_cpp_2::json_schema_to_grammar(&rewritten.schema.to_string());
        let rules = rewritten.complete(rules.map_err(|_| unusable())?);
        Ok(Self { rules, unenforced: rewritten.unenforced })
    }
}

/// A schema for llama.cpp to convert, and the rules of our own that its grammar will lack.
pub struct Rewritten {
    pub schema: Value,
    pub unenforced: Vec<&'static str>,
    rules: Vec<(String, String)>,
}

impl Rewritten {
    pub fn new(mut schema: Value) -> Result<Self> {
        let (recursive, mut rewrite) = (prepare(&mut schema)?, Rewrite::default());
        rewrite.visit(&mut schema);
        if rewrite.growth > MAX_GROWTH {
            return Err(unusable());
        }
        if recursive {
            let root = schema.clone();
            let fields = schema.as_object_mut().ok_or_else(unusable)?;
            let definitions = fields.entry("$defs").or_insert(json!({}));
            definitions.as_object_mut().ok_or_else(unusable)?.insert(ROOT.into(), root);
        }
        rewrite.unenforced.sort_unstable();
        rewrite.unenforced.dedup();
        Ok(Self { schema, unenforced: rewrite.unenforced, rules: rewrite.rules })
    }

    /// What is left of it where each argument of a call has tags of its own. llama.cpp takes one
    /// that may be a string as free text there, and the stand-ins for our rules are strings.
    pub fn for_bare_strings(mut self, original: &Value) -> Self {
        let text = original.to_string();
        let bounds = BOUNDS.iter().filter(|_| !self.rules.is_empty());
        let keywords = ["enum", "const", "pattern", "format"].iter().chain(&LENGTHS).chain(bounds);
        self.unenforced.extend(keywords.filter(|name| text.contains(&format!("\"{name}\":"))));
        Self { schema: original.clone(), unenforced: self.unenforced, rules: Vec::new() }
    }

    /// Puts our rules into the `grammar` that llama.cpp made.
    pub fn complete(&self, mut grammar: String) -> String {
        for (name, rule) in &self.rules {
            grammar = grammar.replace(&format!(r#""\"{name}\"""#), name);
            grammar += &format!("{name} ::= {rule}\n");
        }
        grammar
    }
}

/// Checks the names, and points each `"$ref": "#"`, which llama.cpp does not know, at [`ROOT`].
/// Returns whether there was one.
fn prepare(value: &mut Value) -> Result<bool> {
    let mut recursive = false;
    match value {
        Value::Array(items) => {
            for item in items {
                recursive |= prepare(item)?;
            }
        }
        Value::Object(fields) => {
            for (name, value) in fields {
                if name.len() > MAX_NAME_BYTES {
                    return Err(Error::Invalid(format!(
                        "a name in the JSON schema in response_format has over {MAX_NAME_BYTES} bytes; shorten it"
                    )));
                } else if name == "$ref" && value == "#" {
                    (*value, recursive) = (format!("#/$defs/{ROOT}").into(), true);
                }
                recursive |= prepare(value)?;
            }
        }
        _ => {}
    }
    Ok(recursive)
}

#[derive(Default)]
struct Rewrite {
    /// Our rules, by name. The schema has each name as a constant, in the place of its rule.
    rules: Vec<(String, String)>,
    unenforced: Vec<&'static str>,
    growth: usize,
}

impl Rewrite {
    fn visit(&mut self, schema: &mut Value) {
        let fields = match schema {
            Value::Object(fields) => fields,
            Value::Array(list) => return list.iter_mut().for_each(|item| self.visit(item)),
            _ => return,
        };
        for (name, value) in fields.iter_mut() {
            match (name.as_str(), value) {
                ("properties" | "$defs" | "definitions", Value::Object(named)) => {
                    named.values_mut().for_each(|schema| self.visit(schema));
                }
                (
                    "items" | "prefixItems" | "additionalProperties" | "anyOf" | "oneOf" | "allOf",
                    value,
                ) => {
                    self.visit(value);
                }
                _ => {}
            }
        }
        self.pass_over(fields, &NEVER_ENFORCED);
        let has = |name: &str| fields.contains_key(name);
        if self.growth > MAX_GROWTH {
            return;
        } else if ["$ref", "anyOf", "oneOf", "allOf"].into_iter().any(has) {
            self.combine(fields);
        } else if !has("const") && !has("enum") {
            self.constrain(fields);
        }
        self.growth += fields.get("anyOf").map_or(0, |copy| copy.to_string().len());
    }

    /// Notes those of `names` that `fields` uses.
    fn pass_over(&mut self, fields: &Fields, names: &[&'static str]) {
        let is_used = |name: &&&str| fields.get(**name).is_some_and(|value| *value != false);
        self.unenforced.extend(names.iter().filter(is_used));
    }

    /// For a schema that is made of others, beside which llama.cpp reads no keyword.
    fn combine(&mut self, fields: &mut Fields) {
        for names in [&BOUNDS[..], &LENGTHS, &["pattern", "format", "const", "enum"]] {
            self.pass_over(fields, names);
        }
        let has_others = ["$ref", "anyOf", "oneOf"].iter().any(|name| fields.contains_key(*name));
        match fields.get("allOf") {
            Some(Value::Array(one))
                if one.len() == 1 && !has_others && !fields.contains_key("properties") =>
            {
                fields.insert("anyOf".into(), one.clone().into());
            }
            _ => self.pass_over(fields, &["allOf"]),
        }
        self.pass_over(fields, &STRUCTURE);
    }

    /// Gives our rules to the types of `fields` that need them.
    fn constrain(&mut self, fields: &mut Fields) {
        let types = match fields.get("type") {
            Some(Value::Array(types)) => {
                let is_first = |&(index, kind): &(usize, &Value)| !types[..index].contains(kind);
                types
                    .iter()
                    .enumerate()
                    .filter(is_first)
                    .map(|(_, kind)| kind.clone())
                    .take(TYPES)
                    .collect()
            }
            Some(one) => vec![one.clone()],
            None if fields.contains_key("pattern") => vec!["string".into()],
            None if BOUNDS.iter().any(|name| fields.contains_key(*name)) => vec!["number".into()],
            None => vec![Value::Null],
        };
        let own: Vec<_> = types.iter().map(|kind| self.rule(fields, kind)).collect();
        if own.iter().any(Option::is_some) {
            let alternative = |(kind, rule): (Value, Option<String>)| {
                let mut rest = fields.clone();
                rest.insert("type".into(), kind);
                rule.map_or(rest.into(), |name| json!({"const": name}))
            };
            let alternatives = types.into_iter().zip(own).map(alternative).collect();
            fields.insert("anyOf".into(), alternatives);
        }
    }

    /// The name of a new rule for values of this `kind`, if llama.cpp's own would not do.
    fn rule(&mut self, fields: &Fields, kind: &Value) -> Option<String> {
        let has = |name: &str| fields.contains_key(name);
        let rule = match kind.as_str() {
            Some("string") if has("pattern") => {
                self.pass_over(fields, &[LENGTHS[0], LENGTHS[1], "format"]);
                let rule = fields["pattern"].as_str().and_then(pattern::rule);
                self.unenforced.extend(rule.is_none().then_some("pattern"));
                rule
            }
            Some("string") | None if has("format") => {
                let is_known = FORMATS.iter().any(|&format| fields["format"] == format);
                self.pass_over(fields, if is_known { &LENGTHS } else { &["format"] });
                None
            }
            Some(kind @ ("number" | "integer")) if BOUNDS.into_iter().any(has) => {
                let bounds = BOUNDS.map(|name| fields.get(name).and_then(Value::as_f64));
                let is_doubled = bounds.chunks(2).any(|side| side.iter().all(Option::is_some));
                let rule = (kind == "number").then(|| number::rule(bounds)).flatten();
                if rule.is_none() && (kind == "number" || is_doubled) {
                    self.pass_over(fields, &BOUNDS);
                }
                rule
            }
            Some("object") | None => {
                let is_listed = |name: &Value| {
                    name.as_str().and_then(|name| fields.get("properties")?.get(name)).is_some()
                };
                let required = fields.get("required").and_then(Value::as_array);
                let is_enforced = required.is_none_or(|names| names.iter().all(is_listed));
                self.unenforced.extend((!is_enforced).then_some("required"));
                None
            }
            _ => None,
        }?;
        let name = format!("own-{:032x}", rand::random::<u128>());
        self.growth += rule.len();
        self.rules.push((name.clone(), rule));
        Some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schema_that_would_double_at_every_level_is_refused() {
        let nested = (0..50).fold(json!({}), |inner, _| json!({"allOf": [inner]}));
        assert!(Grammar::of_schema(&nested.to_string()).is_err());
    }

    #[test]
    fn what_is_not_enforced_is_named_and_a_property_is_no_keyword() {
        let unenforced =
            |schema: Value| Grammar::of_schema(&schema.to_string()).unwrap().unenforced;
        let within =
            |schema: Value| unenforced(json!({"properties": {"not": schema}, "required": ["not"]}));
        for (schema, names) in [
            (json!({"type": ["string", "null"], "pattern": "^\\d{5}$"}), &[][..]),
            (json!({"type": "number", "minimum": 0, "maximum": 1}), &[]),
            (json!({"type": "array", "uniqueItems": false, "items": {"format": "date"}}), &[]),
            (json!({"allOf": [{"type": "integer", "maximum": 9}]}), &[]),
            (json!({"type": "string", "pattern": "^(?=a).$"}), &["pattern"]),
            (json!({"type": "string", "pattern": "^a+$", "maxLength": 3}), &["maxLength"]),
            (
                json!({"type": "array", "uniqueItems": true, "items": {"format": "email"}}),
                &["format", "uniqueItems"],
            ),
            (
                json!({"anyOf": [{"type": "number", "multipleOf": 2}], "maximum": 9}),
                &["maximum", "multipleOf"],
            ),
            (json!({"type": "object", "required": ["name"]}), &["required"]),
        ] {
            assert_eq!(within(schema.clone()), names, "{schema}");
        }
    }
}
