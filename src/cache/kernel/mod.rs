//! Attention on the CPU, written once over [`simd::Lanes`].
//!
//! Rows are read where they lie, in ggml's encoding, and one pass over a KV head serves all query
//! heads of its group. There are two paths. One token is bound by memory, and [`narrow`] takes dot
//! products straight from the rows. A batch is bound by arithmetic, and [`wide`] puts its queries
//! in the vector lanes, where softmax needs no horizontal operation.

pub mod ahead;
pub mod attended;
mod estimate;
mod isa;
pub mod lookup;
mod narrow;
#[cfg(target_arch = "aarch64")]
mod neon;
pub mod node;
pub mod ops;
pub mod pieces;
pub mod scan;
pub mod score;
pub mod shares;
mod simd;
#[cfg(test)]
mod tests;
mod tile;
pub mod wide;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::{ops::Range, sync::Arc};

pub use self::isa::Isa;
#[cfg(test)]
pub use self::simd::NEVER;

use self::ahead::NextPass;
use super::format::Format;
use crate::llama::{
    layers::{Shape, Softmax},
    tensor::Tensor,
};

/// All that is fixed about a layer's attention.
#[derive(Clone)]
pub struct Kernel {
    pub isa: Isa,
    pub shape: Shape,
    pub format: Format,
    pub softmax: Arc<Softmax>,
    /// Whether a batch may take its logits from queries and keys that are rounded to 16 bits.
    pub may_round: bool,
}

/// Consecutive rows of one head.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    /// Keys, and values.
    bytes: [&'a [u8]; 2],
    strides: [usize; 2],
    len: usize,
    next: NextPass,
}

impl<'a> Rows<'a> {
    /// The first `len` rows of `head` in K and V, which are `[dims, rows, kv heads]`.
    ///
    /// # Safety
    /// Nothing writes to that head while the rows are in use.
    pub unsafe fn of(tensors: [Tensor<'a>; 2], head: usize, len: usize) -> Self {
        let bytes = tensors.map(|tensor| {
            let matrix = tensor.strides()[2];
            assert!((head + 1) * matrix <= tensor.size());
            // SAFETY: in bounds; the rest is the caller's promise.
            unsafe { std::slice::from_raw_parts(tensor.host_data().add(head * matrix), matrix) }
        });
        Self {
            bytes,
            strides: tensors.map(|tensor| tensor.strides()[1]),
            len,
            next: NextPass::default(),
        }
    }

    pub fn of_records(records: &'a [u8], format: Format) -> Self {
        let size = format.record_bytes();
        let bytes = [records, &records[format.fields()[1].start.min(records.len())..]];
        Self { bytes, strides: [size; 2], len: records.len() / size, next: NextPass::default() }
    }

    pub fn len(self) -> usize {
        self.len
    }

    /// The same, for a pass that is followed by `next`.
    pub fn before(self, next: NextPass) -> Self {
        Self { next, ..self }
    }

    /// A pass over the keys (0) or the values (1).
    pub fn pass(self, which: usize) -> NextPass {
        NextPass::at(self.bytes[which].as_ptr())
    }

    pub fn slice(self, range: Range<usize>) -> Self {
        assert!(range.end <= self.len);
        let bytes =
            [0, 1].map(|i| self.bytes[i].get(range.start * self.strides[i]..).unwrap_or(&[]));
        Self { bytes, len: range.len(), ..self }
    }

    pub fn append_record(self, row: usize, format: Format, records: &mut Vec<u8>) {
        for ((bytes, stride), encoding) in self.bytes.iter().zip(self.strides).zip(format.stored())
        {
            records.extend_from_slice(&bytes[row * stride..][..encoding.bytes()]);
        }
    }

    /// Where the keys (0) or the values (1) start, and their stride. Every row is in bounds.
    #[inline(always)]
    fn checked(self, which: usize, format: Format) -> (*const u8, usize) {
        let (bytes, stride) = (self.bytes[which], self.strides[which]);
        assert!(self.len > 0 && (self.len - 1) * stride + format.0[which].bytes() <= bytes.len());
        (bytes.as_ptr(), stride)
    }
}

/// The rows that one KV head attends to.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub head: usize,
    pub rows: Rows<'a>,
}

/// The queries of consecutive tokens, the last of which is the last row of its [`Source`].
#[derive(Clone, Copy)]
pub struct Queries<'a> {
    pub data: &'a [f32],
    pub tokens: usize,
    /// The floats from one head to the next, and from one token to the next.
    pub strides: [usize; 2],
}

impl<'a> Queries<'a> {
    pub fn of_token(self, token: usize) -> Self {
        Self { data: &self.data[token * self.strides[1]..], tokens: 1, ..self }
    }

    /// `range` of those of `kv_head`, which count token by token, and within a token through its group.
    pub fn of_group(
        self,
        shape: Shape,
        kv_head: usize,
        range: Range<usize>,
    ) -> impl Iterator<Item = &'a [f32]> {
        let group = shape.group();
        range.map(move |at| self.get(at / group, kv_head * group + at % group, shape.dims[0]))
    }

    pub fn get(self, token: usize, head: usize, dims: usize) -> &'a [f32] {
        &self.data[head * self.strides[0] + token * self.strides[1]..][..dims]
    }
}

impl Kernel {
    /// What queries are multiplied by. Logits are kept in bits, so that `exp2` serves; under a
    /// soft cap they are first in the unit that [`simd::cap`] takes.
    fn query_scale(&self) -> f32 {
        let Softmax { scale, softcap, .. } = *self.softmax;
        std::f32::consts::LOG2_E * if softcap > 0.0 { 2.0 * scale / softcap } else { scale }
    }

    /// The logit of one query for one key, in bits.
    #[cfg(test)]
    pub fn logit(&self, query: &[f32], key: &[f32]) -> f32 {
        let Softmax { scale, softcap, .. } = *self.softmax;
        let logit = scale * query.iter().zip(key).map(|(q, k)| q * k).sum::<f32>();
        std::f32::consts::LOG2_E
            * if softcap > 0.0 { softcap * (logit / softcap).tanh() } else { logit }
    }

    #[inline(always)]
    fn rounds<S: simd::Lanes>(&self) -> bool {
        S::HAS_PAIRS && self.may_round
    }

    /// The soft cap in bits; 0 for none.
    fn cap(&self) -> f32 {
        self.softmax.softcap * std::f32::consts::LOG2_E
    }

    /// The largest logit and the sum of weights, before any row: the head's sink, if it has one.
    fn start(&self, head: usize) -> (f32, f32) {
        match self.softmax.sinks.get(head) {
            Some(sink) => (sink * std::f32::consts::LOG2_E, 1.0),
            None => (simd::NEVER, 0.0),
        }
    }
}
