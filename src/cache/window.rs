//! The queries of a layer's latest tokens, kept on its device for scoring.
//!
//! Ordinary graph nodes copy them here. The eval callback could, but having one stalls every
//! graph split.

use std::iter::repeat_n;

use super::kernel::{Kernel, Queries};
use crate::{
    error::Result,
    llama::{
        device::Placement,
        tensor::{Buffer, F32, Tensor},
    },
};

/// A ring of `[dims, slots, heads]`. A token's slot follows from its position. A query is padded
/// with zeros to the width of a stored key.
pub struct Window {
    buffer: Buffer<1>,
    /// How many of the latest tokens have their queries here.
    pub len: usize,
}

impl Window {
    pub fn new(placement: Placement, kernel: &Kernel, capacity: usize) -> Result<Self> {
        let shape = [kernel.format.0[0].padded().dims, capacity, kernel.shape.heads];
        Ok(Self { buffer: Buffer::new(placement, [(F32, shape)])?, len: 0 })
    }

    pub fn copy_to(&self, placement: Placement) -> Result<Self> {
        let buffer = Buffer::new(placement, [(F32, self.tensor().shape())])?;
        if self.len > 0 {
            buffer.tensors()[0].write(0, &self.tensor().to_vec());
        }
        Ok(Self { buffer, len: self.len })
    }

    /// Pads the queries anew, once `kernel` has keys of another width.
    pub fn refit(&mut self, placement: Placement, kernel: &Kernel) -> Result<()> {
        let (old, new) = (self.tensor().shape()[0], kernel.format.0[0].padded().dims);
        if old != new {
            let (mut queries, dims) = (Vec::<f32>::new(), kernel.shape.dims[0]);
            for query in self.tensor().to_vec().chunks_exact(old) {
                queries.extend(query[..dims].iter().copied().chain(repeat_n(0.0, new - dims)));
            }
            self.buffer = Self::new(placement, kernel, self.capacity())?.buffer;
            self.tensor().write(0, &queries);
        }
        Ok(())
    }

    pub fn tensor(&self) -> Tensor<'_> {
        self.buffer.tensors()[0]
    }

    pub fn capacity(&self) -> usize {
        self.tensor().shape()[1]
    }

    /// The slots of the last `count` of `end` tokens.
    pub fn slots(&self, end: usize, count: usize) -> impl Iterator<Item = i32> + use<> {
        let capacity = self.capacity();
        (end - count..end).map(move |position| (position % capacity) as i32)
    }

    /// Views what [`Self::to_host`] gave for `tokens` tokens.
    pub fn queries<'a>(&self, data: &'a [f32], tokens: usize) -> Queries<'a> {
        let [dims, capacity, _] = self.tensor().shape();
        Queries { data, tokens, strides: [capacity * dims, dims] }
    }

    /// The queries of the last `count` of `end` tokens, first in each head of `[head][slot][dim]`.
    pub fn to_host(&self, end: usize, count: usize) -> Vec<f32> {
        let [dims, capacity, _] = self.tensor().shape();
        let mut queries = self.tensor().to_vec();
        for head in queries.chunks_exact_mut(capacity * dims) {
            head.rotate_left((end - count) % capacity * dims);
        }
        queries
    }
}
