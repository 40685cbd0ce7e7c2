//! Telling models apart without reading all of their weights.
//!
//! Stored files hold these fingerprints, so what goes into them must never change. But for `files` and
//! `changes`, none depends on the metadata, or on how the model is split into files.

use std::{
    fs::File,
    io::{self, Read},
    time::UNIX_EPOCH,
};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{
    gguf::{Header, TensorEntry},
    options::ModelOptions,
    tensor::{self, F32},
};
use crate::{
    error::{Error, Result},
    os,
};

/// The bytes that are read from the middle of each tensor.
const SAMPLE: u64 = 4096;
/// The token embeddings whose signs are taken, in two runs. Every type's blocks divide a run.
const RUN: usize = 256;
/// Unrelated weights agree in half of their signs, give or take 0.02. Quantizing flips only the
/// signs of the smallest.
const SAME_SIGNS: f64 = 0.65;

#[derive(Clone, Debug)]
pub struct Fingerprint {
    /// A hash of the layers' sizes and normalisation weights, which training changes and
    /// quantizing does not.
    pub family: String,
    signs: String,
    /// A hash of every tensor, and so different for each quantization.
    pub weights: String,
    /// A hash of the files' metadata, sizes and times of modification. It changes with what a sample misses.
    pub files: u64,
    /// A hash of the adapters, the overridden metadata and the RoPE scaling, if there are any.
    pub changes: Option<String>,
}

impl Fingerprint {
    pub fn of(headers: &[Header], options: &ModelOptions) -> Result<Self> {
        let (mut samples, mut signs) = (Vec::new(), String::new());
        let mut files = Xxh3::new();
        for header in headers {
            let failed = Error::io("read", &header.path);
            let file = File::open(&header.path).map_err(&failed)?;
            let about = file.metadata().map_err(&failed)?;
            let modified =
                about.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            files.update(&about.len().to_le_bytes());
            files.update(&modified.unwrap_or_default().as_nanos().to_le_bytes());
            io::copy(&mut (&file).take(header.data_offset()), &mut files).map_err(&failed)?;
            for tensor in header.tensors() {
                let mut sample = vec![0; tensor.size.min(SAMPLE) as usize];
                let middle = tensor.offset + tensor.size.saturating_sub(SAMPLE) / 2;
                os::read_at(&file, &mut sample, middle).map_err(&failed)?;
                if tensor.name == "token_embd.weight" {
                    signs = signs_of(&file, &tensor).map_err(&failed)?;
                }
                samples.push((tensor, xxh3_64(&sample)));
            }
        }
        samples.sort_by(|a, b| a.0.name.cmp(&b.0.name));
        let (mut family, mut weights) = (Xxh3::new(), Xxh3::new());
        for (tensor, hash) in samples {
            weights.update(&hash.to_le_bytes());
            if tensor.name.starts_with("blk.") && tensor.name.ends_with(".weight") {
                let is_norm = tensor.kind == F32 && tensor.name.ends_with("_norm.weight");
                family.update(&if is_norm { hash } else { tensor.elements }.to_le_bytes());
            }
        }
        let [family, weights] = [family, weights].map(|hash| format!("{:016x}", hash.digest()));
        Ok(Self { family, signs, weights, files: files.digest(), changes: changes(options)? })
    }

    /// What a file stores to name the model, whatever its quantization.
    pub fn model(&self) -> String {
        format!("{}-{}", self.family, self.signs)
    }

    /// Whether `stored` is the [`Self::model`] of this model in some quantization.
    pub fn is_model(&self, stored: &str) -> bool {
        let Some((family, signs)) = stored.split_once('-') else { return false };
        let digit = |c: char| c.to_digit(16).unwrap_or(0);
        let flipped: u32 = signs
            .chars()
            .zip(self.signs.chars())
            .map(|(a, b)| (digit(a) ^ digit(b)).count_ones())
            .sum();
        family == self.family
            && signs.len() == self.signs.len()
            && f64::from(flipped) <= (1.0 - SAME_SIGNS) * (4 * signs.len()) as f64
    }
}

fn changes(options: &ModelOptions) -> Result<Option<String>> {
    let ModelOptions { kv_overrides, loras, rope, .. } = options;
    if kv_overrides.is_empty() && loras.is_empty() && *rope == Default::default() {
        return Ok(None);
    }
    let mut adapters = Vec::new();
    for (path, scale) in loras {
        let mut hash = Xxh3::new();
        let hashed = File::open(path).and_then(|mut file| io::copy(&mut file, &mut hash));
        hashed.map_err(Error::io("read", path))?;
        adapters.push((hash.digest(), scale));
    }
    let all = serde_json::json!([kv_overrides, adapters, rope]).to_string();
    Ok(Some(format!("{:016x}", xxh3_64(all.as_bytes()))))
}

/// In hexadecimal, from a quarter and from half of the way through the tensor.
fn signs_of(file: &File, tensor: &TensorEntry) -> io::Result<String> {
    let (runs, mut signs) = (tensor.elements / RUN as u64, String::new());
    let (mut bytes, mut values) = (vec![0; tensor::row_bytes(tensor.kind, RUN)], [0.0; RUN]);
    for run in [runs / 4, runs / 2].into_iter().filter(|_| runs > 0) {
        let offset = tensor.offset + run * bytes.len() as u64;
        os::read_at(file, &mut bytes, offset)?;
        tensor::dequantize(tensor.kind, &bytes, &mut values);
        let digit =
            |four: &[f32]| four.iter().fold(0, |digit, &value| 2 * digit + u32::from(value > 0.0));
        signs.extend(values.chunks(4).filter_map(|four| char::from_digit(digit(four), 16)));
    }
    Ok(signs)
}
