//! LoRA adapters.

use std::path::PathBuf;

use llama_cpp_sys_2 as sys;

use super::{c_path, gguf::Header, log};
use crate::error::{Error, Result};

unsafe extern "C" {
    fn ripple_set_adapters(
        context: *mut sys::llama_context,
        adapters: *const *mut sys::llama_adapter_lora,
        scales: *const f32,
        count: usize,
    ) -> bool;
}

/// Those of one model, which frees them.
#[derive(Default)]
pub(super) struct Adapters {
    raw: Vec<*mut sys::llama_adapter_lora>,
    scales: Vec<f32>,
}

// SAFETY: like the model's own weights, they are only read once they are loaded.
unsafe impl Send for Adapters {}
// SAFETY: as above.
unsafe impl Sync for Adapters {}

/// Fails for what is plainly no adapter, which should not wait for the model to load.
pub(super) fn check(loras: &[(PathBuf, f32)]) -> Result<()> {
    for (path, scale) in loras {
        let header = Header::open(path)?;
        let problem = if !scale.is_finite() {
            "has a scale that is not a number; change --lora-scaled"
        } else if header.type_of("adapter.type").is_none() {
            "is not an adapter; make one with llama.cpp's convert_lora_to_gguf.py"
        } else if header.type_of("adapter.alora.invocation_tokens").is_some() {
            "is an activated LoRA, which applies to only part of a text; use llama-server for it"
        } else {
            continue;
        };
        return Err(Error::file(path, problem));
    }
    Ok(())
}

impl Adapters {
    /// # Safety
    /// `model` is live, has no context yet, and outlives the result.
    pub unsafe fn load(model: *mut sys::llama_model, loras: &[(PathBuf, f32)]) -> Result<Self> {
        let mut adapters = Self::default();
        for (path, scale) in loras {
            log::forget();
            // SAFETY: the caller's promise, and the path is a C string.
            let raw = unsafe { sys::llama_adapter_lora_init(model, c_path(path)?.as_ptr()) };
            if raw.is_null() {
                let reason = log::reason();
                let problem =
                    format!("cannot be applied ({reason}); give an adapter for this model");
                return Err(Error::file(path, problem));
            }
            adapters.raw.push(raw);
            adapters.scales.push(*scale);
        }
        Ok(adapters)
    }

    /// Returns whether there was memory for them. Graphs are built, so the hooks must be in place.
    ///
    /// # Safety
    /// `context` is a live one of their model.
    pub unsafe fn apply(&self, context: *mut sys::llama_context) -> bool {
        let Self { raw, scales } = self;
        // SAFETY: the caller's promise, and the lists are as long as each other.
        raw.is_empty()
            || unsafe { ripple_set_adapters(context, raw.as_ptr(), scales.as_ptr(), raw.len()) }
    }
}
