//! Saving a session to a file, and loading it without reading its tokens again.
//!
//! `docs/formats.md` describes the file. Its tokens and its attachment are what must never be
//! lost. The rest only saves time: where it does not fit the session that loads it, the tokens are
//! read again.

mod container;
mod load;
mod parked;
mod shared;

use std::{io::Write, path::Path};

use serde::{Deserialize, Serialize};

use self::container::Writer;
use super::{Session, plan::PACKED};
use crate::{
    cache::{format::CacheType, layer::Layer, spill::EXTENT},
    error::{Error, Result},
    event::Observer,
    files::{self, Access},
    llama::{Token, context::Extent},
    policy::fold::Fold,
};

pub use self::{load::Saved, parked::Parked, shared::SharedStart};

/// Changes when llama.cpp's state, or the encoding of its rows, may have.
const ENGINE: &str = "llama-cpp-sys-2 0.1.161";

#[derive(Serialize, Deserialize)]
struct Header {
    model: String,
    /// The fingerprints of the model, and of this quantization of it.
    fingerprint: String,
    weights: String,
    tokens: Vec<Token>,
    /// The caller's own: a chat's messages.
    attachment: serde_json::Value,
    engine: String,
    stock: bool,
    method: String,
    types: [CacheType; 2],
    /// Whether each layer has the records of all tokens, or only of the rows that it holds.
    complete: bool,
    /// Whether each head has the attention that its rows have received.
    received: bool,
    /// The tokens at each checkpoint.
    checkpoints: Vec<usize>,
    /// The rows of each layer.
    rows: Vec<usize>,
    /// Whether the file ends with each layer's state of recall. Version 1 has none.
    #[serde(default)]
    recall: bool,
    /// Whether the records are packed, whatever the `types`. Those of version 1 are not.
    #[serde(default)]
    packed: bool,
    /// What each layer's are packed as. In version 2, all are q8_0.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    packed_types: Vec<[CacheType; 2]>,
    /// Which factors a LongRoPE model rotated its keys by. Version 1 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    long_rope: Option<bool>,
    /// How the text is folded, if it is long enough for that. Those of version 1 are not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fold: Option<Fold>,
}

impl Header {
    /// Those of the records of the layer at `place`.
    fn record_types(&self, place: usize) -> [CacheType; 2] {
        let packed = self.packed_types.get(place).copied().unwrap_or(PACKED);
        if self.packed { packed } else { self.types }
    }
}

impl Session {
    /// Writes the session to `path`, whole or not at all.
    pub fn save(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.save_with(path.as_ref(), serde_json::Value::Null)
    }

    /// Replaces the session with the one saved at `path`, which must be of the same model. A file
    /// that is refused changes nothing.
    pub fn load(&mut self, path: impl AsRef<Path>, observer: Observer<'_>) -> Result<()> {
        self.restore(Saved::open(path.as_ref(), &self.model)?, observer)
    }

    /// [`Self::load`] for a prompt cache. If it is going to be `updated`, a saved chat is refused,
    /// since its conversation would be lost.
    #[doc(hidden)]
    pub fn load_prompt(
        &mut self,
        path: &Path,
        updated: bool,
        observer: Observer<'_>,
    ) -> Result<()> {
        let saved = Saved::open(path, &self.model)?;
        if updated && !saved.attachment().is_null() {
            let way_out = "add --prompt-cache-ro, or name another file";
            return Err(Error::file(
                path,
                format!("is a saved chat, which would be overwritten; {way_out}"),
            ));
        }
        self.restore(saved, observer)
    }

    pub(crate) fn save_with(&mut self, path: &Path, attachment: serde_json::Value) -> Result<()> {
        files::write_atomically(path, Access::Private, |out| {
            self.write_state((out, path), Extent::Whole, attachment)
        })
    }

    /// Errors call `out` by the name `path`.
    fn write_state(
        &mut self,
        (out, path): (&mut dyn Write, &Path),
        extent: Extent,
        attachment: serde_json::Value,
    ) -> Result<()> {
        self.settle()?;
        self.cache.count_received()?;
        let llama = self.runner.context().snapshot(extent);
        let layers = &self.cache.layers;
        let header = Header {
            model: self.model.name(),
            fingerprint: self.model.fingerprint.model(),
            weights: self.model.fingerprint.weights.clone(),
            tokens: self.tokens.clone(),
            attachment,
            engine: ENGINE.into(),
            stock: self.plan.stock,
            method: self.plan.method.to_string(),
            types: self.plan.types,
            complete: layers.iter().all(Layer::is_complete),
            received: layers.iter().any(|layer| layer.received.is_some()),
            checkpoints: self.checkpoints.iter().map(|checkpoint| checkpoint.tokens).collect(),
            rows: layers.iter().map(Layer::len).collect(),
            recall: self.cache.has_spill(),
            packed: self.packed,
            packed_types: if self.packed { self.plan.packed_types.clone() } else { Vec::new() },
            long_rope: self.model.uses_long_rope(self.plan.table_cells()),
            fold: self.plan.reach.fold_of(self.tokens.len()),
        };
        let mut out = Writer::start(out, path)?;
        out.section(&serde_json::to_vec(&header).expect("the header is plain data"))?;
        for snapshot in [&llama].into_iter().chain(&self.checkpoints) {
            out.section(&snapshot.bytes)?;
        }
        layers.iter().try_for_each(|layer| write_layer(&mut out, layer, header.complete))?;
        for layer in layers.iter().filter(|_| header.recall) {
            let words = layer.recall_state().into_iter();
            out.section(&words.flat_map(u32::to_le_bytes).collect::<Vec<u8>>())?;
        }
        out.finish()
    }
}

fn write_layer(out: &mut Writer<'_>, layer: &Layer, complete: bool) -> Result<()> {
    for positions in layer.index().heads() {
        out.bytes(&positions.iter().flat_map(|at| at.0.to_le_bytes()).collect::<Vec<u8>>())?;
    }
    for sums in layer.received.iter().flatten() {
        out.bytes(&sums.iter().flat_map(|sum| sum.to_le_bytes()).collect::<Vec<u8>>())?;
    }
    let (count, mut records) =
        (if complete { layer.index().end() } else { layer.len() }, Vec::new());
    for head in 0..layer.index().heads().len() {
        for first in (0..count).step_by(EXTENT) {
            records.resize(EXTENT.min(count - first) * layer.record_bytes(), 0);
            if complete {
                layer.read_tokens(head, first, &mut records)?;
            } else {
                layer.read_rows(head, first, &mut records);
            }
            out.bytes(&records)?;
        }
    }
    Ok(())
}
