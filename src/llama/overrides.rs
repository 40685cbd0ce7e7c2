//! Values that take the place of a model's own metadata.

use std::ffi::c_char;

use llama_cpp_sys_2 as sys;

use super::gguf::Header;
use crate::error::{Error, Result};

/// A key or a text, with its NUL.
type Text = [c_char; 128];

pub(super) struct Overrides {
    /// Each key with its value. Of the same key, the one that was given last comes first, and counts.
    values: Vec<(String, String)>,
    /// The same for llama.cpp, and then one with no key.
    raw: Vec<sys::llama_model_kv_override>,
}

impl Overrides {
    /// From `KEY=TYPE:VALUE`s, for the model of this `header`.
    pub fn new(given: &[String], header: &Header) -> Result<Self> {
        let (mut values, mut raw) = (Vec::new(), Vec::new());
        for text in given.iter().rev() {
            let invalid =
                |problem: &str| Error::Invalid(format!("--override-kv {text}: {problem}"));
            let malformed = || {
                invalid("give KEY=TYPE:VALUE, with an int, float, bool or str of up to 127 bytes")
            };
            let (key, rest) = text.split_once('=').ok_or_else(malformed)?;
            let (kind, value) = rest.split_once(':').ok_or_else(malformed)?;
            raw.push(parse(key, kind, value).ok_or_else(malformed)?);
            // llama.cpp would go on with the file's value.
            match header.type_of(key).map(type_name).filter(|&own| own != Some(kind)) {
                Some(Some(own)) => return Err(invalid(&format!("that key needs the type {own}"))),
                Some(None) => return Err(invalid("that key is a list, which cannot be replaced")),
                None => values.push((key.into(), value.into())),
            }
        }
        raw.push(blank());
        Ok(Self { values, raw })
    }

    pub fn as_ptr(&self) -> *const sys::llama_model_kv_override {
        self.raw.as_ptr()
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.values.iter().find(|(own, _)| own == key).map(|(_, value)| value.clone())
    }
}

fn blank() -> sys::llama_model_kv_override {
    // SAFETY: it has only numbers and arrays of them.
    unsafe { std::mem::zeroed() }
}

fn parse(key: &str, kind: &str, value: &str) -> Option<sys::llama_model_kv_override> {
    let mut raw = blank();
    raw.key = text(key).filter(|_| !key.is_empty())?;
    let slot = &mut raw.__bindgen_anon_1;
    match kind {
        "int" => (raw.tag, slot.val_i64) = (sys::LLAMA_KV_OVERRIDE_TYPE_INT, value.parse().ok()?),
        "float" => {
            let number = value.parse().ok().filter(|number: &f64| number.is_finite())?;
            (raw.tag, slot.val_f64) = (sys::LLAMA_KV_OVERRIDE_TYPE_FLOAT, number);
        }
        "bool" => {
            (raw.tag, slot.val_bool) = (sys::LLAMA_KV_OVERRIDE_TYPE_BOOL, value.parse().ok()?)
        }
        "str" => (raw.tag, slot.val_str) = (sys::LLAMA_KV_OVERRIDE_TYPE_STR, text(value)?),
        _ => return None,
    }
    Some(raw)
}

fn text(text: &str) -> Option<Text> {
    let mut array: Text = [0; _];
    let fits = text.len() < array.len() && !text.contains('\0');
    array.iter_mut().zip(text.bytes()).for_each(|(slot, byte)| *slot = byte as c_char);
    fits.then_some(array)
}

/// `None` for a list.
fn type_name(kind: sys::gguf_type) -> Option<&'static str> {
    match kind {
        sys::GGUF_TYPE_ARRAY => None,
        sys::GGUF_TYPE_BOOL => Some("bool"),
        sys::GGUF_TYPE_STRING => Some("str"),
        sys::GGUF_TYPE_FLOAT32 | sys::GGUF_TYPE_FLOAT64 => Some("float"),
        _ => Some("int"),
    }
}
