//! Loading a GGUF model.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use llama_cpp_sys_2 as sys;

use super::{
    Token,
    context::Params,
    cpu,
    fingerprint::Fingerprint,
    fit::Demand,
    gguf::Header,
    layers::{LayerKind, Layers},
    lora, mtp,
    offload::Offload,
    options::ModelOptions,
    projector::{Projector, Sight},
    vocab::Vocab,
    weights::{Extent, Weights},
};
use crate::error::{Error, Result};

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
    /// Those of its tokenizer.
    pub(crate) merges: usize,
    pub(crate) sight: Option<Arc<Sight>>,
    context_length: usize,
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
        if options.gpu_layers.is_some() || !Offload::new(options)?.has_devices {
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
        options.rope.check()?;
        lora::check(&options.loras)?;
        let fingerprint = Fingerprint::of(&headers, options)?;
        let has = |name: &str| headers.iter().flat_map(Header::tensors).any(|t| t.name == name);
        let (has_learned_positions, has_long_rope) =
            (has("position_embd.weight"), has("rope_factors_long.weight"));
        if mtp::is_only_a_head(&headers) {
            let way_out = "give a file that has both the model and its head";
            return Err(Error::file(path, format!("is an MTP head without its model; {way_out}")));
        }
        let merges = headers[0].length(c"tokenizer.ggml.merges");
        let sight = Sight::new(options)?.map(Arc::new);
        let weights = Arc::new(Weights::load(headers, options, extent)?);
        let context_length = weights.context_length();
        if fingerprint.changes.is_some() && context_length < Params::TINY.batch {
            return Err(Error::Invalid(format!(
                "the model is left with a context of {context_length} tokens; check the RoPE flags and --override-kv"
            )));
        }
        let layers = Arc::new(Layers::survey(&weights)?);
        Ok(Self {
            context_length,
            weights,
            layers,
            fingerprint,
            has_learned_positions,
            key_roundings: Arc::default(),
            merges,
            sight,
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

    /// The tokens of context that it was trained on, or that [`ModelOptions::rope`] stretches those to.
    pub fn context_length(&self) -> usize {
        self.context_length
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

    /// Tells this quantization of this model, with what was changed in it, from all others.
    #[doc(hidden)]
    pub fn weights_fingerprint(&self) -> String {
        let Fingerprint { weights, changes, .. } = &self.fingerprint;
        changes.as_ref().map_or_else(|| weights.clone(), |changes| format!("{weights}-{changes}"))
    }

    /// Whether it has adapters, overridden metadata or a changed RoPE.
    #[doc(hidden)]
    pub fn is_changed(&self) -> bool {
        self.fingerprint.changes.is_some()
    }

    /// Whether it was to be locked in memory, and the system refused.
    #[doc(hidden)]
    pub fn lock_failed(&self) -> bool {
        self.weights.lock_failed
    }

    /// Why it runs only with llama.cpp's own cache, as the rest of a sentence about it.
    #[doc(hidden)]
    pub fn obstacle(&self) -> Option<&'static str> {
        self.layers.obstacle().filter(|_| self.layers.are_hooked(&self.weights))
    }

    /// The layers on GPUs and workers, as `-ngl` counts them; `None` if there are no such devices.
    #[doc(hidden)]
    pub fn offloaded_layers(&self) -> Option<usize> {
        self.weights.offloaded
    }

    /// Whether all of its layers are on GPUs of this machine.
    pub(crate) fn is_on_gpu(&self) -> bool {
        self.weights.has_gpu && self.weights.offloaded >= Some(self.weights.layers())
    }

    /// Whether it has been given one, which need not be loaded yet.
    #[doc(hidden)]
    pub fn has_projector(&self) -> bool {
        self.sight.is_some()
    }

    /// What it sees pictures with. The first call loads that, to run on so many `threads` and to suit this `chunk`.
    pub(crate) fn projector(&self, threads: usize, chunk: usize) -> Result<&Projector> {
        let blind = || {
            let way_out = "give a model that can, and its projector with --mmproj";
            Error::Unsupported(format!("this model cannot see pictures; {way_out}"))
        };
        self.sight.as_ref().ok_or_else(blind)?.projector(&self.weights, threads, chunk)
    }

    /// For a LongRoPE model: whether a context of this many `cells` gets its factors for long ones.
    pub(crate) fn uses_long_rope(&self, cells: usize) -> Option<bool> {
        self.has_long_rope.then(|| cells > self.weights.stated().original)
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
