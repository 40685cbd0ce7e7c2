//! How a row is encoded. It is ggml's encoding everywhere (both stores, the log and saved
//! chats), so rows move as bytes and are not quantized again.

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    llama::{
        layers::Shape,
        tensor::{self, Kind},
    },
};

/// The values in a block of a quantized type.
pub const BLOCK: usize = 32;

/// The type of the cached keys, or of the cached values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CacheType {
    /// 16 bits a value
    #[default]
    F16,
    /// 8.5 bits a value
    #[cfg_attr(feature = "cli", value(name = "q8_0"))]
    Q8_0,
    /// 4.5 bits a value
    #[cfg_attr(feature = "cli", value(name = "q4_0"))]
    Q4_0,
}

impl CacheType {
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::F16 => tensor::F16,
            Self::Q8_0 => tensor::Q8_0,
            Self::Q4_0 => tensor::Q4_0,
        }
    }
}

impl std::fmt::Display for CacheType {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The encoding of one head's key, or value, for one token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    pub cache_type: CacheType,
    pub dims: usize,
}

impl Encoding {
    pub fn bytes(self) -> usize {
        match self.cache_type {
            CacheType::F16 => self.dims * 2,
            CacheType::Q8_0 => self.dims / BLOCK * (2 + BLOCK),
            CacheType::Q4_0 => self.dims / BLOCK * (2 + BLOCK / 2),
        }
    }

    /// As a store holds it: in whole 32-bit words, which an odd number of blocks is not.
    pub fn padded(self) -> Self {
        match self.cache_type {
            CacheType::F16 => self,
            _ => Self { dims: self.dims.next_multiple_of(2 * BLOCK), ..self },
        }
    }
}

/// The encodings of a key and of its value. Outside a store the two follow each other as a *record*.
/// In a latent row, the value is the start of the key, and takes no room of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format(pub [Encoding; 2], Layout);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Layout {
    Apart,
    Latent,
}

impl Format {
    pub fn new(types: [CacheType; 2], Shape { dims, is_latent, .. }: Shape) -> Result<Self> {
        let types = if is_latent { [types[0]; 2] } else { types };
        for ((cache_type, dims), flag) in types.into_iter().zip(dims).zip(["-ctk", "-ctv"]) {
            if cache_type != CacheType::F16 && !dims.is_multiple_of(BLOCK) {
                return Err(Error::Unsupported(format!(
                    "a {cache_type} cache needs a head size that is a multiple of {BLOCK}, but \
                     this model's is {dims}; use {flag} f16"
                )));
            }
        }
        let layout = if is_latent { Layout::Latent } else { Layout::Apart };
        Ok(Self([0, 1].map(|i| Encoding { cache_type: types[i], dims: dims[i] }), layout))
    }

    /// The encodings of what takes room: the key, and then the value unless that is part of it.
    pub fn stored(&self) -> &[Encoding] {
        &self.0[..if self.1 == Layout::Latent { 1 } else { 2 }]
    }

    pub fn record_bytes(self) -> usize {
        self.stored().iter().map(|encoding| encoding.bytes()).sum()
    }

    /// Where the key and the value are in a record.
    pub fn fields(self) -> [std::ops::Range<usize>; 2] {
        let [key, value] = self.0.map(Encoding::bytes);
        [0..key, if self.1 == Layout::Latent { 0..value } else { key..key + value }]
    }

    /// Makes K and V with `make`, which is given 0 or 1. A latent row's V is its K.
    pub fn pair<T: Copy>(self, mut make: impl FnMut(usize) -> T) -> [T; 2] {
        let keys = make(0);
        [keys, if self.1 == Layout::Latent { keys } else { make(1) }]
    }

    /// Decodes the key (0) or the value (1) of `record`.
    pub fn decode(self, record: &[u8], which: usize, out: &mut [f32]) {
        let field = self.fields()[which].clone();
        tensor::dequantize(self.0[which].cache_type.kind(), &record[field], out);
    }

    /// The bytes of a row in a store.
    pub fn held_bytes(self) -> usize {
        Self(self.0.map(Encoding::padded), self.1).record_bytes()
    }

    /// The same sizes in other `types`, which must suit them.
    pub fn with_types(self, types: [CacheType; 2]) -> Self {
        let types = self.pair(|i| types[i]);
        Self([0, 1].map(|i| Encoding { cache_type: types[i], ..self.0[i] }), self.1)
    }

    /// Encodes `records` as `other` does.
    pub fn recode(self, records: Vec<u8>, other: Self) -> Vec<u8> {
        if self == other {
            return records;
        }
        let mut recoded = vec![0; records.len() / self.record_bytes() * other.record_bytes()];
        let (mut from, mut to, mut values) = (&records[..], &mut recoded[..], Vec::new());
        for (old, new) in self.stored().iter().zip(other.0).cycle() {
            let (Some(row), Some(target)) =
                (from.split_off(..old.bytes()), to.split_off_mut(..new.bytes()))
            else {
                break;
            };
            values.resize(old.dims, 0.0);
            tensor::dequantize(old.cache_type.kind(), row, &mut values);
            tensor::quantize(new.cache_type.kind(), &values, target);
        }
        recoded
    }
}
