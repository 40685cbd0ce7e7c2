//! Telling models apart without reading all of their weights.
//!
//! Stored files hold these hashes, so what goes into them must never change.

use std::{fs::File, os::unix::fs::FileExt};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{gguf::Header, tensor::F32};
use crate::{Error, Result};

/// The bytes that are read from the middle of each tensor.
const SAMPLE: u64 = 4096;

/// Two hashes in hexadecimal. Neither depends on the metadata, or on how the model is split.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    /// Of the normalisation weights, which training changes and quantizing does not.
    pub model: String,
    /// Of every tensor, and so different for each quantization.
    pub weights: String,
}

impl Fingerprint {
    pub fn of(headers: &[Header]) -> Result<Self> {
        let mut samples = Vec::new();
        for header in headers {
            let failed = Error::io("read", &header.path);
            let file = File::open(&header.path).map_err(&failed)?;
            for tensor in header.tensors() {
                let mut sample = vec![0; tensor.size.min(SAMPLE) as usize];
                let middle = tensor.offset + tensor.size.saturating_sub(SAMPLE) / 2;
                file.read_exact_at(&mut sample, middle).map_err(&failed)?;
                samples.push((tensor.name, tensor.kind, xxh3_64(&sample)));
            }
        }
        samples.sort();
        let (mut model, mut weights) = (Xxh3::new(), Xxh3::new());
        for (name, kind, hash) in samples {
            weights.update(&hash.to_le_bytes());
            if kind == F32 && name.starts_with("blk.") && name.ends_with("_norm.weight") {
                model.update(&hash.to_le_bytes());
            }
        }
        let [model, weights] = [model, weights].map(|hash| format!("{:016x}", hash.digest()));
        Ok(Self { model, weights })
    }
}
