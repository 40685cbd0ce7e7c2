//! Loading a GGUF model.

use std::{
    mem::ManuallyDrop,
    path::{Path, PathBuf},
    ptr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use llama_cpp_2::model::LlamaModel;
use llama_cpp_sys_2 as sys;

use super::{
    Token, c_path, cpu, device,
    fingerprint::Fingerprint,
    fit::{self, Demand, Split},
    gguf::Header,
    layers::{LayerKind, Layers},
    log,
    resident::Mapped,
    rpc,
    vocab::Vocab,
    words::Words,
};
use crate::error::{Error, Result};

/// Where a model's layers go.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelOptions {
    /// How many layers go to GPUs and workers; all of them by default.
    pub gpu_layers: Option<usize>,
    /// The workers to spread the layers over, as `host:port`.
    pub workers: Vec<String>,
    /// Use the weights as they are in the file, and make no faster copy of them for this CPU.
    pub no_repack: bool,
}

/// How much of a model is loaded, and where.
#[derive(Clone, Copy)]
enum Extent<'a> {
    AsAsked,
    /// All but the data of its tensors. It cannot run.
    Outline,
    Fitted(&'a Layers, &'a Demand),
}

/// A loaded GGUF model. Clones share its weights.
#[derive(Clone)]
pub struct Model {
    pub(crate) weights: Arc<Weights>,
    pub(crate) layers: Arc<Layers>,
    pub(crate) fingerprint: Fingerprint,
    /// Whether positions are rows of a table, which there is no going past.
    pub(crate) has_learned_positions: bool,
    /// How far packing its keys would move each layer's logits, once a session has measured that.
    pub(crate) key_roundings: Arc<std::sync::OnceLock<Vec<f32>>>,
    has_long_rope: bool,
    path: PathBuf,
}

impl Model {
    /// Loads the model at `path`, which is the first file of a split one.
    pub fn load(path: impl AsRef<Path>, options: &ModelOptions) -> Result<Self> {
        Self::open(path.as_ref(), options, Extent::AsAsked)
    }

    /// [`Self::load`], but with only as many layers on GPUs and workers as leave room for what
    /// `demand` gives. It is asked about a model without weights, and only if there are such devices.
    pub(crate) fn load_to_fit(
        path: &Path,
        options: &ModelOptions,
        demand: impl FnOnce(&Self) -> Option<Demand>,
    ) -> Result<Self> {
        cpu::check()?;
        if options.gpu_layers.is_some() || (options.workers.is_empty() && device::gpus().is_empty())
        {
            return Self::load(path, options);
        }
        let outline = Self::open(path, options, Extent::Outline)?;
        match demand(&outline) {
            Some(demand) => Self::open(path, options, Extent::Fitted(&outline.layers, &demand)),
            None => Self::load(path, options),
        }
    }

    fn open(path: &Path, options: &ModelOptions, extent: Extent<'_>) -> Result<Self> {
        cpu::check()?;
        let headers = Header::open_all(path)?;
        let fingerprint = Fingerprint::of(&headers)?;
        let has = |name: &str| headers.iter().flat_map(Header::tensors).any(|t| t.name == name);
        let (has_learned_positions, has_long_rope) =
            (has("position_embd.weight"), has("rope_factors_long.weight"));
        let files = Mapped::new(headers.into_iter().map(|header| header.path.clone()));
        let weights = Arc::new(Weights::load(path, options, extent, &files)?);
        let layers = Arc::new(Layers::survey(&weights)?);
        Ok(Self {
            weights,
            layers,
            fingerprint,
            has_learned_positions,
            key_roundings: Arc::default(),
            has_long_rope,
            path: path.to_owned(),
        })
    }

    /// The file that it was loaded from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The name in its metadata, or else that of its file.
    pub fn name(&self) -> String {
        let stem = || self.path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let name = self.weights.metadata("general.name").unwrap_or_else(stem);
        name.replace(char::is_control, " ")
    }

    /// The tokens of context that it was trained on.
    pub fn context_length(&self) -> usize {
        self.weights.model.n_ctx_train() as usize
    }

    /// How each of its layers remembers the text.
    pub fn layer_kinds(&self) -> Vec<LayerKind> {
        self.layers.kinds()
    }

    /// The tokens of plain `text`, after the BOS token if the model wants one. The spellings of
    /// special tokens stay text.
    pub fn tokenize(&self, text: &str) -> Vec<Token> {
        self.vocab().with_bos(self.vocab().plain(text))
    }

    /// Tells this quantization of this model from all others.
    #[doc(hidden)]
    pub fn weights_fingerprint(&self) -> &str {
        &self.fingerprint.weights
    }

    /// The layers on GPUs and workers, as `-ngl` counts them; `None` if there are no such devices.
    #[doc(hidden)]
    pub fn offloaded_layers(&self) -> Option<usize> {
        self.weights.offloaded
    }

    /// For a LongRoPE model: whether a context of this many `cells` gets its factors for long ones.
    pub(crate) fn uses_long_rope(&self, cells: usize) -> Option<bool> {
        let key = format!("{}.rope.scaling.original_context_length", self.weights.architecture());
        let original = self.weights.metadata(&key).and_then(|text| text.parse().ok());
        self.has_long_rope.then(|| cells > original.unwrap_or(self.context_length()))
    }

    /// Whether its embeddings look up earlier tokens, which llama.cpp then keeps with its state.
    pub(crate) fn remembers_tokens(&self) -> bool {
        self.weights.metadata(&format!("{}.ple.ngram_size", self.weights.architecture())).is_some()
    }

    pub(crate) fn vocab(&self) -> Vocab<'_> {
        self.weights.vocab()
    }

    /// The tokens in its sliding windows; 0 if it has none. Some models state one and use none.
    pub(crate) fn sliding_window(&self) -> usize {
        // SAFETY: the model is live.
        let stated = unsafe { sys::llama_model_n_swa(self.weights.raw()) }.max(0) as usize;
        if self.layers.cached.iter().any(|layer| layer.sliding) { stated } else { 0 }
    }

    /// Fails for a model that only runs with llama.cpp's own cache.
    pub(crate) fn check_supported(&self) -> Result<()> {
        self.layers.check(&self.weights)
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Model").field("path", &self.path).finish_non_exhaustive()
    }
}

/// llama.cpp's model.
pub struct Weights {
    model: ManuallyDrop<LlamaModel>,
    words: Option<Words>,
    offloaded: Option<usize>,
    _split: Split,
    creating_context: Mutex<()>,
}

impl Weights {
    fn load(
        path: &Path,
        options: &ModelOptions,
        extent: Extent<'_>,
        files: &Mapped,
    ) -> Result<Self> {
        let _alone = Mapped::lock();
        // SAFETY: returns a plain struct.
        let mut params = unsafe { sys::llama_model_default_params() };
        params.n_gpu_layers = options.gpu_layers.map_or(-1, |n| n.try_into().unwrap_or(i32::MAX));
        params.use_extra_bufts = !options.no_repack;
        params.progress_callback = Some(Mapped::on_progress);
        params.progress_callback_user_data = ptr::from_ref(files).cast_mut().cast();
        let mut devices = rpc::connect(&options.workers)?;
        if !devices.is_empty() {
            devices.extend(device::gpus());
            devices.push(ptr::null_mut());
            params.devices = devices.as_mut_ptr();
        }
        let mut split = Split::default();
        match extent {
            Extent::AsAsked => {}
            Extent::Outline => {
                (params.no_alloc, params.load_mode) = (true, sys::LLAMA_LOAD_MODE_NONE);
                (params.n_gpu_layers, params.progress_callback) = (0, None);
            }
            Extent::Fitted(layers, demand) => split = fit::fit(path, &mut params, layers, demand)?,
        }
        log::forget();
        // SAFETY: the path is a C string, the list of devices ends in null, and `files` outlives the call.
        let raw = unsafe { sys::llama_model_load_from_file(c_path(path)?.as_ptr(), params) };
        if raw.is_null() {
            let reason = log::reason();
            let way_out = match () {
                () if reason.contains("alloc") => "the device is out of memory; lower -ngl",
                () if reason.contains("architecture") => "this llama.cpp does not support it",
                () => "download it again",
            };
            return Err(Error::file(path, format!("could not be loaded ({reason}); {way_out}")));
        }
        // SAFETY: `LlamaModel` is a transparent, owning, non-null pointer, which the bindings do not
        // let us make or see. They are pinned, and `transmute` checks the size.
        let model = unsafe { std::mem::transmute::<*mut sys::llama_model, LlamaModel>(raw) };
        // SAFETY: the model is live, and its vocabulary with it.
        let kind = unsafe { sys::llama_vocab_type(sys::llama_model_get_vocab(raw)) };
        let words = (kind == sys::LLAMA_VOCAB_TYPE_BPE)
            .then(|| Words::of(&model.meta_val_str("tokenizer.ggml.pre").unwrap_or_default()));
        // llama.cpp counts the output as a layer.
        let all = model.n_layer() as usize + 1;
        let offloaded = usize::try_from(params.n_gpu_layers).map_or(all, |layers| layers.min(all));
        Ok(Self {
            model: ManuallyDrop::new(model),
            words,
            offloaded: (!devices.is_empty() || !device::gpus().is_empty()).then_some(offloaded),
            _split: split,
            creating_context: Mutex::new(()),
        })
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
        self.model.meta_val_str(key).ok()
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

    pub fn parameters(&self) -> u64 {
        self.model.n_params()
    }

    pub fn has_experts(&self) -> bool {
        let count = self.metadata(&format!("{}.expert_count", self.architecture()));
        count.is_some_and(|count| count != "0")
    }

    /// Whether a token has four positions.
    pub(super) fn is_mrope(&self) -> bool {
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

impl Drop for Weights {
    fn drop(&mut self) {
        let _alone = Mapped::lock();
        // SAFETY: it is not used again.
        unsafe { ManuallyDrop::drop(&mut self.model) }
    }
}
