//! What kind of attention each layer of a model has, learned by watching llama.cpp build it.
//!
//! There is no list of architectures. A model is supported when every cached layer goes through
//! the patched `build_attn` once, with nothing but a causal mask.

use std::sync::Arc;

use super::{
    context::{Context, Params},
    device::Placement,
    hooks::{Call, Hooks, Offer},
    tensor::{F32, Tensor},
    weights::Weights,
};
use crate::error::{Error, Result};

/// How a layer remembers the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LayerKind {
    /// It attends to the whole text, and has a budget.
    Full,
    /// It attends to a sliding window, which llama.cpp keeps.
    Sliding,
    /// It reads the cache of an earlier layer.
    Shared,
    /// It has a state of fixed size, or none, and no KV cache.
    Recurrent,
}

/// How a layer turns dot products into attention weights.
#[derive(Clone, Debug, Default)]
pub struct Softmax {
    pub scale: f32,
    /// 0 for none.
    pub softcap: f32,
    /// For each head, a logit that takes a share of the weight and has no value. Often empty.
    pub sinks: Vec<f32>,
    /// Whether each token of a batch attends to the later ones too.
    pub sees_ahead: bool,
}

/// The sizes of a layer's attention.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub heads: usize,
    pub kv_heads: usize,
    /// Of a key, and of a value.
    pub dims: [usize; 2],
    /// Whether a value is the start of its key, as under multi-head latent attention.
    pub is_latent: bool,
}

impl Shape {
    /// The query heads that share a KV head.
    pub fn group(self) -> usize {
        self.heads / self.kv_heads
    }
}

/// A layer with a KV cache of its own.
#[derive(Clone, Debug)]
pub struct Cached {
    pub index: usize,
    pub shape: Shape,
    pub placement: Placement,
    pub sliding: bool,
    /// For each dimension of a key, the one that RoPE turns it with, or else itself.
    pub partners: Vec<usize>,
}

/// All layers of a model.
#[derive(Clone, Debug, Default)]
pub struct Layers {
    pub cached: Vec<Cached>,
    /// Each layer that reads another's cache, with that other.
    pub shared: Vec<(usize, usize)>,
    /// By layer, for those that went through the patched `build_attn`.
    pub softmax: Vec<Option<Arc<Softmax>>>,
    /// Whether some layer does more to its keys after RoPE than a rotation can pass.
    pub has_fixed_keys: bool,
    biased: bool,
    /// Attention calls in the graph that was built last.
    calls: Vec<usize>,
}

impl Layers {
    /// Fails for a model that cannot generate text, even with llama.cpp's own cache.
    pub fn survey(weights: &Arc<Weights>) -> Result<Self> {
        let architecture = weights.architecture();
        let not_a_generator = || {
            Error::Unsupported(format!(
                "`{architecture}` is an encoder or diffusion architecture, which does not \
                 generate text token by token; use a decoder-only model"
            ))
        };
        if !weights.is_decoder_only() {
            return Err(not_a_generator());
        }
        let mut layers = Self { softmax: vec![None; weights.layers()], ..Self::default() };
        let context = Context::new(weights, &Params::TINY, &mut layers)?;
        if context.has_memory() { Ok(layers) } else { Err(not_a_generator()) }
    }

    /// The layers that get a budget.
    pub fn budgeted(&self) -> impl Iterator<Item = &Cached> {
        self.cached.iter().filter(|layer| !layer.sliding)
    }

    /// The layer whose cache `layer` reads, which is mostly itself.
    pub fn owner(&self, layer: usize) -> usize {
        self.shared
            .iter()
            .find(|&&(reader, _)| reader == layer)
            .map_or(layer, |&(_, source)| source)
    }

    pub fn kinds(&self) -> Vec<LayerKind> {
        let kind = |index| match self.cached.iter().find(|layer| layer.index == index) {
            Some(layer) if layer.sliding => LayerKind::Sliding,
            Some(_) => LayerKind::Full,
            None if self.shared.iter().any(|&(layer, _)| layer == index) => LayerKind::Shared,
            None => LayerKind::Recurrent,
        };
        (0..self.softmax.len()).map(kind).collect()
    }

    /// Whether the patch has shown us the cache, if there is one.
    pub fn are_hooked(&self, weights: &Weights) -> bool {
        !self.cached.is_empty() || weights.is_recurrent()
    }

    /// Fails, by name, for a model whose cache we would get wrong.
    pub fn check(&self, weights: &Weights) -> Result<()> {
        if !self.are_hooked(weights) {
            return Err(Error::Unsupported(
                "ripple-llama's patch to llama.cpp is not in force; build again without the \
                 bindings' `dynamic-link` feature and without LLAMA_BUILD_SHARED_LIBS"
                    .into(),
            ));
        }
        let Some(obstacle) = self.obstacle() else { return Ok(()) };
        Err(Error::Unsupported(format!(
            "the architecture `{}` cannot have a budget: it {obstacle}; run it with --stock, which \
             uses llama.cpp's own cache",
            weights.architecture()
        )))
    }

    /// What about the model we would get wrong.
    pub fn obstacle(&self) -> Option<&'static str> {
        let once = |index: usize| {
            self.calls.iter().filter(|&&call| call == index).count() == 1
                && self.softmax.get(index).is_some_and(Option::is_some)
        };
        let odd = |shape: Shape| {
            shape.dims.iter().any(|dims| !dims.is_multiple_of(4))
                || !shape.heads.is_multiple_of(shape.kv_heads.max(1))
        };
        // The second one is that of an indexer, which picks the rows to attend to.
        let has_two_caches =
            |one: &Cached| self.cached.iter().filter(|other| other.index == one.index).count() > 1;
        Some(if self.cached.iter().any(has_two_caches) {
            "has a sparse attention of its own"
        } else if self.biased {
            "biases its attention (ALiBi or the like)"
        } else if self.budgeted().next().is_none() {
            "has only recurrent or sliding-window layers, and so no growing cache"
        } else if !self.budgeted().all(|layer| once(layer.index)) {
            "has an attention of its own design"
        } else if self.budgeted().any(|layer| layer.shape.kv_heads == 0 || odd(layer.shape)) {
            "has attention heads of an odd shape"
        } else {
            return None;
        })
    }
}

// SAFETY: claims nothing, and puts nothing in a graph.
unsafe impl Hooks for Layers {
    fn claim(&mut self, offer: &Offer) -> bool {
        self.cached.push(Cached {
            index: offer.layer as usize,
            shape: offer.shape(),
            placement: offer.placement(),
            sliding: offer.sliding,
            partners: (0..offer.key_dims as usize).collect(),
        });
        false
    }

    fn share(&mut self, layer: usize, source: usize) -> bool {
        self.shared.push((layer, source));
        false
    }

    fn attend<'g>(&'g mut self, call: Call<'g>) -> Option<Tensor<'g>> {
        if self.calls.first() == Some(&call.layer) {
            self.calls.clear();
        }
        self.calls.push(call.layer);
        self.has_fixed_keys |= !call.has_movable_keys();
        for layer in self.cached.iter_mut().filter(|layer| layer.index == call.layer) {
            if let (true, Some([_, values])) = (layer.shape.is_latent, call.new_rows) {
                layer.shape.dims[1] = values.shape()[0];
            }
            for [a, b] in call.pairs().filter(|pair| pair[1] < layer.shape.dims[0]) {
                (layer.partners[a], layer.partners[b]) = (b, a);
            }
        }
        self.biased |= call.biased || call.sinks.is_some_and(|sinks| !sinks.is_weight(F32));
        if let (false, Some(slot @ None)) = (self.biased, self.softmax.get_mut(call.layer)) {
            let sinks = call.sinks.filter(|sinks| sinks.has_data());
            let sinks = sinks.map(Tensor::to_vec).unwrap_or_default();
            *slot = Some(Arc::new(Softmax {
                scale: call.scale,
                softcap: call.softcap,
                sinks,
                sees_ahead: false,
            }));
        }
        None
    }

    fn can_reuse(&self) -> bool {
        true
    }
}
