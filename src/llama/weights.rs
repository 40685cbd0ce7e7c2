//! llama.cpp's model, loaded as the options say.

use std::{
    mem::ManuallyDrop,
    path::Path,
    ptr,
    sync::{Mutex, MutexGuard, PoisonError},
};

use llama_cpp_2::model::LlamaModel;
use llama_cpp_sys_2 as sys;

use super::{
    c_path,
    fit::{self, Demand, Split},
    gguf::Header,
    layers::Layers,
    log,
    lora::Adapters,
    mtp,
    offload::Offload,
    options::{LoadMode, ModelOptions},
    overrides::Overrides,
    resident::Mapped,
    scaling::{RopeScaling, ScalingKind, Stated},
    vocab::Vocab,
    words::Words,
};
use crate::error::{Error, Result};

/// How much of a model is loaded, and where.
#[derive(Clone, Copy)]
pub(super) enum Extent<'a> {
    AsAsked,
    /// All but the data of its tensors. It cannot run.
    Outline,
    Fitted(&'a Layers, &'a Demand),
}

pub struct Weights {
    model: ManuallyDrop<LlamaModel>,
    words: Option<Words>,
    /// The layers on GPUs and workers, if there are any such devices.
    pub(super) offloaded: Option<usize>,
    /// Whether some are on a GPU of this machine.
    pub(super) has_gpu: bool,
    /// Whether it was to be locked in memory, and the system refused.
    pub(super) lock_failed: bool,
    /// Whether its MTP head has been loaded.
    has_head: bool,
    pub(super) rope: RopeScaling,
    pub(super) adapters: Adapters,
    /// llama.cpp changes its own figure when a context stretches RoPE.
    stated_context: usize,
    overrides: Overrides,
    _lists: (Offload, Split),
    creating_context: Mutex<()>,
}

impl Weights {
    /// `headers` are those of the model's files.
    pub(super) fn load(
        headers: Vec<Header>,
        options: &ModelOptions,
        extent: Extent<'_>,
    ) -> Result<Self> {
        let path = &headers[0].path.clone();
        let overrides = Overrides::new(&options.kv_overrides, &headers[0])?;
        let has_head = mtp::is_wanted(&headers, options.mtp);
        let files = Mapped::new(headers.into_iter().map(|header| header.path.clone()));
        let alone = Mapped::lock();
        let (mut offload, mut split) = (Offload::new(options)?, Split::default());
        let mut params = params(options, &files);
        offload.apply(&mut params);
        (params.kv_overrides, params.load_mtp) = (overrides.as_ptr(), has_head);
        match extent {
            Extent::AsAsked => {}
            Extent::Outline => {
                (params.no_alloc, params.load_mode) = (true, sys::LLAMA_LOAD_MODE_NONE);
                (params.n_gpu_layers, params.progress_callback) = (0, None);
            }
            Extent::Fitted(layers, demand) => split = fit::fit(path, &mut params, layers, demand)?,
        }
        log::forget();
        // SAFETY: the path is a C string, and all that the parameters point to outlives the call.
        let raw = unsafe { sys::llama_model_load_from_file(c_path(path)?.as_ptr(), params) };
        drop(alone);
        if raw.is_null() {
            return Err(failure(path, options));
        }
        // SAFETY: `LlamaModel` is a transparent, owning, non-null pointer, which the bindings do not
        // let us make or see. They are pinned, and `transmute` checks the size.
        let model = unsafe { std::mem::transmute::<*mut sys::llama_model, LlamaModel>(raw) };
        // llama.cpp counts the output as a layer.
        let all = model.n_layer() as usize + 1;
        let offloaded = usize::try_from(params.n_gpu_layers).map_or(all, |layers| layers.min(all));
        let mut weights = Self {
            // SAFETY: the model is live. The bindings would panic on a number of 32 bits.
            stated_context: unsafe { sys::llama_model_n_ctx_train(raw) } as u32 as usize,
            model: ManuallyDrop::new(model),
            words: None,
            offloaded: offload.has_devices.then_some(offloaded),
            has_gpu: offload.has_devices && options.workers.is_empty() && offloaded > 0,
            lock_failed: log::warning("failed to mlock").or(log::warning("VirtualLock")).is_some(),
            has_head,
            rope: options.rope,
            adapters: Adapters::default(),
            overrides,
            _lists: (offload, split),
            creating_context: Mutex::new(()),
        };
        if let Some(warning) = log::warning("Bad metadata override type") {
            return Err(Error::Invalid(format!("{warning}; change --override-kv")));
        }
        // SAFETY: the model is live, and its vocabulary with it.
        let kind = unsafe { sys::llama_vocab_type(sys::llama_model_get_vocab(raw)) };
        weights.words = (kind == sys::LLAMA_VOCAB_TYPE_BPE)
            .then(|| Words::of(&weights.metadata("tokenizer.ggml.pre").unwrap_or_default()));
        if !matches!(extent, Extent::Outline) {
            // SAFETY: the model is new, and the adapters stay with it.
            weights.adapters = unsafe { Adapters::load(raw, &options.loras) }?;
        }
        Ok(weights)
    }

    /// What the file says, unless it is overridden.
    pub(super) fn stated(&self) -> Stated {
        let key = |name| self.metadata(&format!("{}.rope.scaling.{name}", self.architecture()));
        let original = key("original_context_length").and_then(|text| text.parse().ok());
        Stated {
            context: self.stated_context,
            original: original.unwrap_or(self.stated_context),
            kind: match key("type").as_deref() {
                Some("none") => ScalingKind::None,
                Some("yarn") => ScalingKind::Yarn,
                _ => ScalingKind::Linear,
            },
            // SAFETY: the model is live.
            freq_scale: unsafe { sys::llama_model_rope_freq_scale_train(self.raw()) },
        }
    }

    /// The tokens that it was trained on, or has been stretched to.
    pub(super) fn context_length(&self) -> usize {
        // SAFETY: the model is live.
        match unsafe { sys::llama_model_rope_type(self.raw()) } {
            sys::LLAMA_ROPE_TYPE_NONE => self.stated_context,
            _ => self.rope.context(&self.stated()),
        }
    }

    pub(super) fn raw(&self) -> *mut sys::llama_model {
        // SAFETY: the reverse of the cast in `load`, without taking ownership.
        unsafe { *ptr::from_ref(&*self.model).cast() }
    }

    pub(super) fn bindings(&self) -> &LlamaModel {
        &self.model
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, ()> {
        self.creating_context.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn vocab(&self) -> Vocab<'_> {
        Vocab(self.model.vocab(), self.words)
    }

    pub fn metadata(&self, key: &str) -> Option<String> {
        self.overrides.get(key).or_else(|| self.model.meta_val_str(key).ok())
    }

    pub fn architecture(&self) -> String {
        self.metadata("general.architecture").unwrap_or_default()
    }

    pub fn layers(&self) -> usize {
        self.model.n_layer() as usize
    }

    /// Whether it has recurrent layers.
    pub fn is_recurrent(&self) -> bool {
        self.model.is_recurrent() || self.model.is_hybrid()
    }

    /// The floats in a token's embedding.
    pub fn input_width(&self) -> usize {
        // SAFETY: the model is live.
        unsafe { sys::llama_model_n_embd_inp(self.raw()) as usize }
    }

    /// Whether it has an MTP head that can be run.
    pub fn has_head(&self) -> bool {
        // SAFETY: the model is live.
        let output_width = unsafe { sys::llama_model_n_embd_out(self.raw()) } as usize;
        self.has_head && output_width == self.input_width()
    }

    /// Whether its other layers stay causal for a picture that its sliding windows see whole.
    pub fn only_windows_see_ahead(&self) -> bool {
        unsafe extern "C" {
            fn ripple_only_windows_see_ahead(model: *const sys::llama_model) -> bool;
        }
        // SAFETY: the model is live.
        unsafe { ripple_only_windows_see_ahead(self.raw()) }
    }

    /// The bytes of its tensors.
    pub fn bytes(&self) -> usize {
        self.model.size() as usize
    }

    pub fn parameters(&self) -> u64 {
        self.model.n_params()
    }

    pub fn has_experts(&self) -> bool {
        let count = self.metadata(&format!("{}.expert_count", self.architecture()));
        count.is_some_and(|count| count != "0")
    }

    /// Whether a token has four positions.
    pub fn is_mrope(&self) -> bool {
        // SAFETY: the model is live.
        let kind = unsafe { sys::llama_model_rope_type(self.raw()) };
        [sys::LLAMA_ROPE_TYPE_MROPE, sys::LLAMA_ROPE_TYPE_IMROPE].contains(&kind)
    }

    pub(super) fn is_decoder_only(&self) -> bool {
        let causal = self.metadata(&format!("{}.attention.causal", self.architecture()));
        // SAFETY: the model is live.
        let other = unsafe {
            sys::llama_model_has_encoder(self.raw()) || sys::llama_model_is_diffusion(self.raw())
        };
        !other && causal.as_deref() != Some("false")
    }
}

/// Those that need no list. They point to `files`.
fn params(options: &ModelOptions, files: &Mapped) -> sys::llama_model_params {
    // SAFETY: returns a plain struct.
    let mut params = unsafe { sys::llama_model_default_params() };
    params.n_gpu_layers = options.gpu_layers.map_or(-1, |n| n.try_into().unwrap_or(i32::MAX));
    params.use_extra_bufts = !options.no_repack;
    params.load_mode = match options.load_mode {
        LoadMode::Auto => sys::LLAMA_LOAD_MODE_AUTO,
        LoadMode::None => sys::LLAMA_LOAD_MODE_NONE,
        LoadMode::Mmap => sys::LLAMA_LOAD_MODE_MMAP,
        LoadMode::Mlock => sys::LLAMA_LOAD_MODE_MLOCK,
        LoadMode::MmapMlock => sys::LLAMA_LOAD_MODE_MMAP_MLOCK,
        LoadMode::Dio => sys::LLAMA_LOAD_MODE_DIRECT_IO,
    };
    params.progress_callback = Some(Mapped::on_progress);
    params.progress_callback_user_data = ptr::from_ref(files).cast_mut().cast();
    params
}

/// Why the model at `path` has just failed to load.
fn failure(path: &Path, options: &ModelOptions) -> Error {
    let reason = log::reason();
    let way_out = match () {
        () if reason.contains("alloc") => "the device is out of memory; lower -ngl",
        () if !options.kv_overrides.is_empty() => "check --override-kv",
        () if reason.contains("architecture") => "this llama.cpp does not support it",
        () if !options.tensor_overrides.is_empty() => "check the patterns of -ot",
        () => "download it again",
    };
    Error::file(path, format!("could not be loaded ({reason}); {way_out}"))
}

impl Drop for Weights {
    fn drop(&mut self) {
        let _alone = Mapped::lock();
        // SAFETY: it is not used again.
        unsafe { ManuallyDrop::drop(&mut self.model) }
    }
}
