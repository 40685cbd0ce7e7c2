//! llama.cpp's chat templates, and its parsers for what a model writes under them. `shim.cpp` is
//! the other side.

#![allow(missing_docs, reason = "only the tests see it")]

use std::{
    ffi::{CStr, CString, c_char, c_void},
    ptr,
};

use llama_cpp_sys_2 as sys;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use super::reasoning::Marks;
use crate::error::{Error, Result};

const MAX_SOURCE: usize = 1 << 20;

unsafe extern "C" {
    fn ripple_template_new(request: *const c_char, out: *mut *mut c_void) -> *mut c_char;
    fn ripple_template_free(template: *mut c_void);
    fn ripple_template_apply(
        template: *const c_void,
        request: *const c_char,
        out: *mut *mut c_void,
    ) -> *mut c_char;
    fn ripple_parser_parse(
        parser: *const c_void,
        text: *const c_char,
        size: usize,
        partial: bool,
    ) -> *mut c_char;
    fn ripple_parser_free(parser: *mut c_void);
}

/// An object of the shim's, or null, and what frees it.
struct Handle(*mut c_void, unsafe extern "C" fn(*mut c_void));

// SAFETY: the shim's objects do not change once they are made.
unsafe impl Send for Handle {}
// SAFETY: the same.
unsafe impl Sync for Handle {}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: we own it, and both functions accept null.
        unsafe { self.1(self.0) }
    }
}

/// A compiled Jinja template. It comes with a downloaded model, and so `patches/` limit its work.
pub struct Template {
    handle: Handle,
    pub supports: Capabilities,
}

#[derive(Deserialize)]
pub struct Capabilities {
    #[serde(rename = "supports_tool_calls")]
    pub calls: bool,
    #[serde(rename = "supports_parallel_tool_calls")]
    pub parallel_calls: bool,
    #[serde(rename = "supports_system_role")]
    pub system_role: bool,
}

/// What a template is applied to. Messages and tools have OpenAI's shapes.
#[derive(Clone, Serialize)]
pub struct Inputs {
    pub messages: Value,
    pub tools: Vec<Value>,
    /// `auto`, `none` or `required`.
    pub tool_choice: &'static str,
    pub parallel_tool_calls: bool,
    /// Empty for none.
    pub json_schema: String,
    pub variables: Map<String, Value>,
    pub add_generation_prompt: bool,
    /// Whether the last message is the opening of the answer.
    pub continues: bool,
    /// Whether only the prompt is wanted, which saves studying the template.
    pub plain: bool,
    /// What `strftime_now` gives, in seconds since 1970.
    pub now: i64,
}

impl Inputs {
    pub fn new(messages: Value, now: i64) -> Self {
        Self {
            messages,
            tools: Vec::new(),
            tool_choice: "auto",
            parallel_tool_calls: false,
            json_schema: String::new(),
            variables: Map::new(),
            add_generation_prompt: true,
            continues: false,
            plain: false,
            now,
        }
    }
}

/// A prompt, and the format of its answer. [`super::grammar::Syntax`] explains the fields.
#[derive(Deserialize)]
pub struct Applied {
    pub prompt: String,
    pub generation_prompt: String,
    pub grammar: String,
    pub triggers: Vec<String>,
    pub reasons: bool,
    /// Whether each argument of a call stands apart, with no quotes around a string.
    pub bare_strings: bool,
    /// Whether the grammar takes account of the tools' schemas at all.
    pub knows_schemas: bool,
    pub reasoning_start: String,
    pub reasoning_ends: Vec<String>,
    pub marks: Vec<String>,
    pub stops: Vec<String>,
}

impl Applied {
    pub fn reasoning_marks(&self) -> Marks {
        Marks { start: self.reasoning_start.clone(), ends: self.reasoning_ends.clone() }
    }
}

impl Template {
    pub fn new(source: &str, [bos, eos]: [&str; 2]) -> Result<Self> {
        if source.is_empty() {
            return Err(Error::Template("it is empty".into()));
        } else if source.len() > MAX_SOURCE {
            return Err(Error::Template(format!("it has more than {} MiB", MAX_SOURCE >> 20)));
        }
        let request = c_json(&json!({"source": source, "bos": bos, "eos": eos}));
        let mut handle = Handle(ptr::null_mut(), ripple_template_free);
        // SAFETY: the request is a C string, and its source is not empty.
        let supports = unsafe { result(ripple_template_new(request.as_ptr(), &mut handle.0)) }?;
        Ok(Self { handle, supports })
    }

    pub fn apply(&self, inputs: &Inputs) -> Result<(Applied, Parser)> {
        let (request, mut parser) = (c_json(inputs), Handle(ptr::null_mut(), ripple_parser_free));
        // SAFETY: the template is live, and the request is a C string.
        let applied = unsafe {
            result(ripple_template_apply(self.handle.0, request.as_ptr(), &mut parser.0))
        }?;
        Ok((applied, Parser(parser)))
    }
}

/// Reads the answers to one prompt.
pub struct Parser(Handle);

/// An answer, or as much of one as is certain.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Parsed {
    pub reasoning_content: String,
    pub content: String,
    pub tool_calls: Vec<Call>,
}

/// A call of a tool, in OpenAI's shape.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "function")]
#[non_exhaustive]
pub struct Call {
    /// Tells it from the conversation's other calls.
    #[serde(default)]
    pub id: String,
    /// What is called.
    pub function: Function,
}

/// The tool that a [`Call`] names, and what it is given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Function {
    /// The tool's name.
    pub name: String,
    /// JSON.
    pub arguments: String,
}

impl Call {
    /// Whether its arguments have come to their end.
    pub(crate) fn is_whole(&self) -> bool {
        serde_json::from_str::<serde::de::IgnoredAny>(&self.function.arguments).is_ok()
    }
}

impl Parser {
    /// `None` if `text` is not in the format. More may follow a `partial` one.
    pub fn parse(&self, text: &str, partial: bool) -> Option<Parsed> {
        // SAFETY: the parser is live, and reads only the text's bytes.
        unsafe { result(ripple_parser_parse(self.0.0, text.as_ptr().cast(), text.len(), partial)) }
            .ok()
    }
}

fn c_json(value: &impl Serialize) -> CString {
    CString::new(serde_json::to_vec(value).expect("it is plain data")).expect("JSON has no NUL")
}

/// # Safety
/// `json` is what a function of the shim returned, and is not used again.
unsafe fn result<T: DeserializeOwned>(json: *mut c_char) -> Result<T> {
    if json.is_null() {
        return Err(Error::Template("it ran out of memory".into()));
    }
    // SAFETY: the caller's promise; the shim allocates as the bindings do.
    let value = unsafe {
        let value = serde_json::from_slice::<Value>(CStr::from_ptr(json).to_bytes());
        sys::llama_rs_string_free(json);
        value
    };
    let failed = |cause: serde_json::Error| Error::Template(cause.to_string());
    let value = value.map_err(failed)?;
    match value["error"].as_str() {
        Some(error) => Err(Error::Template(in_one_line(error))),
        None => serde_json::from_value(value).map_err(failed),
    }
}

/// llama.cpp's errors quote the template's source, and point into it.
fn in_one_line(error: &str) -> String {
    let cause = error.rsplit_once("\nError: ").map_or(error, |(_, cause)| cause);
    let cause = cause.trim().lines().next().unwrap_or_default();
    cause.trim_start_matches("Jinja Exception: ").chars().take(500).collect()
}
