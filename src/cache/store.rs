//! A layer's rows, on the layer's device. It allocates the rows that it is asked for and no more.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use super::{format::Format, index::Origin, kernel::Rows};
use crate::{
    error::{Error, Result},
    llama::{
        device::Placement,
        tensor::{self, Buffer, Tensor},
    },
};

/// Counts the bytes that all stores and sketches of a cache have allocated.
#[derive(Default)]
pub struct Meter {
    now: AtomicUsize,
    peak: AtomicUsize,
}

impl Meter {
    pub fn now(&self) -> usize {
        self.now.load(Relaxed)
    }

    /// Includes the moment in which a store that is being resized exists twice.
    pub fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    /// Counts an allocation that has changed its size in place.
    pub fn replace(&self, before: usize, after: usize) {
        if after >= before {
            self.add(after - before);
        } else {
            self.now.fetch_sub(before - after, Relaxed);
        }
    }

    fn add(&self, bytes: usize) {
        self.peak.fetch_max(self.now.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

/// K and V as `[dims, capacity, kv heads]`. Each head's rows are contiguous.
pub struct Store {
    buffer: Option<Buffer<2>>,
    pub format: Format,
    kv_heads: usize,
    placement: Placement,
    pub meter: Arc<Meter>,
    /// Counts allocations: a graph that was built on an earlier one must not run again.
    pub generation: usize,
}

impl Store {
    pub fn new(format: Format, kv_heads: usize, placement: Placement, meter: Arc<Meter>) -> Self {
        Self { buffer: None, format, kv_heads, placement, meter, generation: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.buffer.as_ref().map_or(0, |buffer| buffer.tensors()[0].shape()[1])
    }

    /// K and V. The capacity must not be 0.
    pub fn tensors(&self) -> [Tensor<'_>; 2] {
        self.buffer.as_ref().expect("the store has rows").tensors()
    }

    /// Moves the first `rows` rows into a new allocation of `capacity` rows.
    pub fn resize(&mut self, capacity: usize, rows: usize) -> Result<()> {
        let widest =
            self.format.0.map(|encoding| encoding.padded().dims).into_iter().max().unwrap_or(0);
        // CUDA's flash attention finds a head with 32-bit arithmetic, on rows of 16-bit values.
        if !self.placement.is_cpu() && 2 * widest * capacity * self.kv_heads > i32::MAX as usize {
            let device = self.placement.name();
            return Err(Error::Backend(format!(
                "{capacity} rows are too many for one layer on {device}; lower --budget"
            )));
        }
        let describe = |i: usize| {
            let encoding = self.format.0[i].padded();
            (encoding.cache_type.kind(), [encoding.dims, capacity, self.kv_heads])
        };
        let new = (capacity > 0).then(|| Buffer::new(self.placement, [0, 1].map(describe)));
        let new = new.transpose()?;
        if let (Some(old), Some(new)) = (&self.buffer, &new) {
            for (old, new) in old.tensors().into_iter().zip(new.tensors()) {
                tensor::copy_rows(old, new, rows)?;
            }
        }
        let [freed, added] = [&self.buffer, &new].map(|b| b.as_ref().map_or(0, Buffer::size));
        self.meter.add(added);
        self.meter.replace(freed, 0);
        self.buffer = new;
        self.generation += 1;
        Ok(())
    }

    /// Copies the rows of `head` from `first` on into `records`.
    pub fn read(&self, head: usize, first: usize, records: &mut [u8]) {
        let record = self.format.record_bytes();
        let mut rows = Vec::new();
        for (tensor, field) in self.tensors().into_iter().zip(self.fields()) {
            let [_, row, matrix] = tensor.strides();
            rows.resize(records.len() / record * row, 0);
            tensor.read(head * matrix + first * row, &mut rows);
            for (record, row) in records.chunks_exact_mut(record).zip(rows.chunks_exact(row)) {
                record[field.clone()].copy_from_slice(&row[..field.len()]);
            }
        }
    }

    /// Copies `records` into the rows of `head` from `first` on.
    pub fn write(&mut self, head: usize, first: usize, records: &[u8]) {
        let record = self.format.record_bytes();
        let mut rows = Vec::new();
        for (tensor, field) in self.tensors().into_iter().zip(self.fields()) {
            let [_, row, matrix] = tensor.strides();
            rows.resize(records.len() / record * row, 0);
            for (record, row) in records.chunks_exact(record).zip(rows.chunks_exact_mut(row)) {
                row[..field.len()].copy_from_slice(&record[field.clone()]);
            }
            tensor.write(head * matrix + first * row, &rows);
        }
    }

    /// Where the key and the value are in a record.
    fn fields(&self) -> [std::ops::Range<usize>; 2] {
        let key = self.format.0[0].bytes();
        [0..key, key..self.format.record_bytes()]
    }

    /// The first `len` rows of each head, where they lie. The store must be in host memory.
    pub fn host_rows(&self, len: usize) -> Vec<Rows<'_>> {
        // SAFETY: only graphs write to a shared store, and none runs while the layer is scored.
        (0..self.kv_heads).map(|head| unsafe { Rows::of(self.tensors(), head, len) }).collect()
    }

    /// Moves rows of a store in host memory to where `origins` has them.
    pub fn move_on_host(&mut self, origins: &[Vec<Origin>]) {
        let mut moving = Vec::new();
        for tensor in self.tensors() {
            let [_, row, matrix] = tensor.strides();
            // SAFETY: the tensor is this many bytes of host memory, which `&mut self` makes ours.
            let data = unsafe { std::slice::from_raw_parts_mut(tensor.host_data(), tensor.size()) };
            for (rows, origins) in data.chunks_exact_mut(matrix).zip(origins) {
                let moves = origins.iter().enumerate().filter_map(|(to, origin)| match *origin {
                    Origin::Row(from) if from != to => Some((from * row, to * row)),
                    _ => None,
                });
                // One row's place can be another's origin, so all are lifted before any lands.
                moving.clear();
                moves.clone().for_each(|(from, _)| moving.extend_from_slice(&rows[from..][..row]));
                for ((_, to), bytes) in moves.zip(moving.chunks_exact(row)) {
                    rows[to..][..row].copy_from_slice(bytes);
                }
            }
        }
    }
}
