//! Safe wrappers over llama.cpp's bindings and our patch to it.

#![allow(unsafe_code)]

pub mod chat;
pub mod context;
pub mod counts;
pub mod cpu;
pub mod cut;
pub mod device;
pub mod fingerprint;
pub mod fit;
mod forced;
pub mod gguf;
pub mod grammar;
pub mod graph;
pub mod hooks;
pub mod job;
pub mod layers;
pub mod log;
mod lora;
pub mod mapped;
pub mod model;
mod mtp;
pub mod ngram;
mod offload;
pub mod options;
mod overrides;
pub mod projector;
pub mod reasoning;
mod resident;
pub mod rope;
pub mod rpc;
pub mod sampler;
pub mod sampling;
pub mod scaling;
pub mod schema;
pub mod split;
pub mod tensor;
pub mod threads;
pub mod vocab;
pub mod weights;
mod words;

use std::{
    ffi::{CStr, CString, c_char},
    path::Path,
    sync::Once,
};

use llama_cpp_sys_2 as sys;

use crate::error::{Error, Result};

/// An index into a model's vocabulary.
pub type Token = i32;

/// Sets llama.cpp up. Every way into it calls this first.
fn init() {
    static INIT: Once = Once::new();
    INIT.call_once(|| {
        log::install();
        // SAFETY: takes no arguments, and `Once` keeps it from racing with itself.
        unsafe { sys::llama_backend_init() };
    });
}

fn c_path(path: &Path) -> Result<CString> {
    CString::new(path.as_os_str().as_encoded_bytes())
        .map_err(|_| Error::file(path, "has a NUL byte in its name"))
}

/// # Safety
/// `text` is null or a live C string.
unsafe fn string(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// The version of the llama.cpp that is linked.
pub fn version() -> String {
    // SAFETY: returns a static string.
    unsafe { string(sys::llama_version()) }
}
