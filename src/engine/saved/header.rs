//! What a saved session says of itself, and whether another can use its cache.

use serde::{Deserialize, Serialize};

use crate::{
    cache::{format::CacheType, layer::Layer},
    engine::{plan::QUANTIZED, sequence::Sequence},
    llama::Token,
    policy::fold::Fold,
};

/// Changes when llama.cpp's state, or the encoding of its rows, may have.
pub const ENGINE: &str = "llama-cpp-sys-2 0.1.161";

#[derive(Serialize, Deserialize)]
pub struct Header {
    pub model: String,
    /// The fingerprints of the model, and of this quantization of it.
    pub fingerprint: String,
    pub weights: String,
    /// That of its adapters, overridden metadata and RoPE scaling. Versions 1 and 2 have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changes: Option<String>,
    pub tokens: Vec<Token>,
    /// The caller's own: a chat's messages.
    pub attachment: serde_json::Value,
    pub engine: String,
    pub stock: bool,
    pub method: String,
    pub types: [CacheType; 2],
    /// Whether each layer has the records of all tokens, or only of the rows that it holds.
    pub complete: bool,
    /// Whether each head has the attention that its rows have received.
    pub received: bool,
    /// The tokens at each checkpoint.
    pub checkpoints: Vec<usize>,
    /// The rows of each layer.
    pub rows: Vec<usize>,
    /// Whether the file ends with each layer's state of recall. Version 1 has none.
    #[serde(default)]
    pub recall: bool,
    /// Whether the records are quantized, whatever the `types`. Those of version 1 are not.
    #[serde(default, rename = "packed")]
    pub quantized: bool,
    /// What each layer's are quantized as. In version 2, all are q8_0.
    #[serde(default, skip_serializing_if = "Vec::is_empty", rename = "packed_types")]
    pub quantized_types: Vec<[CacheType; 2]>,
    /// Which factors a LongRoPE model rotated its keys by. Version 1 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub long_rope: Option<bool>,
    /// How the text is folded, if it is long enough for that. Those of version 1 are not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fold: Option<Fold>,
    /// In a prompt cache, the time that the chat template was told, as RFC 3339.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock: Option<String>,
    /// In a checkpoint of the lasting cache, the tokens whose rows do not depend on the budget.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exact: Option<usize>,
}

impl Header {
    /// Those of the records of the layer at `place`.
    pub fn record_types(&self, place: usize) -> [CacheType; 2] {
        let quantized = self.quantized_types.get(place).copied().unwrap_or(QUANTIZED);
        if self.quantized { quantized } else { self.types }
    }

    /// That of `seq`, without its text and its checkpoints.
    pub fn of(seq: &Sequence) -> Self {
        let (model, plan, layers) = (&seq.model, &seq.plan, &seq.cache.layers);
        Self {
            model: model.name(),
            fingerprint: model.fingerprint.model(),
            weights: model.fingerprint.weights.clone(),
            changes: model.fingerprint.changes.clone(),
            tokens: Vec::new(),
            attachment: serde_json::Value::Null,
            engine: ENGINE.into(),
            stock: plan.stock,
            method: plan.method.to_string(),
            types: plan.types,
            complete: layers.iter().all(Layer::is_complete),
            received: layers.iter().any(|layer| layer.received.is_some()),
            checkpoints: Vec::new(),
            rows: layers.iter().map(Layer::len).collect(),
            recall: seq.cache.log.is_some(),
            quantized: seq.quantized,
            quantized_types: if seq.quantized { plan.quantized_types.clone() } else { Vec::new() },
            long_rope: model.uses_long_rope(plan.table_cells()),
            fold: plan.reach.fold_of(seq.tokens.len()),
            clock: None,
            exact: None,
        }
    }

    /// What keeps `seq` from using the cache that it describes.
    pub fn obstacle(&self, seq: &Sequence) -> Option<&'static str> {
        let layers = &seq.cache.layers;
        let end = self.tokens.len();
        let wanted: usize =
            seq.plan.budgets(end, end).into_iter().map(|budget| budget.min(end)).sum();
        let held = self.rows.iter().fold(0, |sum: usize, &rows| sum.saturating_add(rows.min(end)));
        // A budget that is a share of the prompt has grown a little with the answer.
        let wants_more = seq.plan.keeps_every_row() || held < wanted - wanted / 10;
        let same_choice = self.complete || self.method == seq.plan.method.to_string();
        let is_too_coarse = |place: usize| {
            let keys = |types: [CacheType; 2]| types[0];
            let stays_exact =
                seq.plan.quantizes() && keys(seq.plan.quantized_types[place]) == CacheType::F16;
            stays_exact && keys(self.record_types(place)) != CacheType::F16
        };
        Some(if self.engine != ENGINE {
            "is from another version of llama.cpp"
        } else if self.weights != seq.model.fingerprint.weights {
            "is from another quantization of this model"
        } else if self.changes != seq.model.fingerprint.changes {
            "differs in --lora, --override-kv or the RoPE flags"
        } else if self.types != seq.plan.types || (self.quantized && !seq.plan.can_quantize()) {
            "has other cache types"
        } else if self.stock != seq.plan.stock || self.rows.len() != layers.len() {
            "differs in --stock"
        } else if (0..layers.len()).any(is_too_coarse) {
            "has keys that were rounded more than this model's can bear"
        } else if self.tokens.len() > seq.plan.reach.limit {
            "is longer than the context"
        } else if self.long_rope != seq.model.uses_long_rope(seq.plan.table_cells()) {
            "may be from a -c under which this model rotates its keys differently"
        } else if self.fold != seq.plan.reach.fold_of(end) {
            "differs in how its text goes past the model's trained context"
        } else if !same_choice
            || self.received != layers.iter().any(|layer| layer.received.is_some())
        {
            "is from another method"
        } else if !self.complete && (wants_more || self.fold.is_some()) {
            "lacks the rows that were evicted"
        } else {
            return None;
        })
    }
}
