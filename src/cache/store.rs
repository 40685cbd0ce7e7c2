//! A layer's rows, on the layer's device. It allocates the rows that it is asked for and no more.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use super::{
    format::Format,
    kernel::Rows,
    rows::{self, Edits},
};
use crate::{
    error::{Error, Result},
    llama::{
        device::Placement,
        job::{Device, Job},
        tensor::{Buffer, Tensor},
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

    /// A row's number through all heads.
    pub fn number(&self, head: usize, row: usize) -> i32 {
        (head * self.capacity() + row) as i32
    }

    /// Moves the first `rows` rows into a new allocation of `capacity` rows, on `device` or the host.
    pub fn resize(
        &mut self,
        capacity: usize,
        rows: usize,
        device: Option<&mut Device>,
    ) -> Result<()> {
        let widest =
            self.format.0.map(|encoding| encoding.padded().dims).into_iter().max().unwrap_or(0);
        // CUDA's flash attention finds a head with 32-bit arithmetic, on rows of 16-bit values.
        let row = if self.placement.is_cpu() { 1 } else { 2 * widest };
        if row * capacity * self.kv_heads > i32::MAX as usize {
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
        if let (Some(old), Some(new), 1..) = (&self.buffer, &new, rows) {
            self.copy_rows(old.tensors(), new.tensors(), rows, device)?;
        }
        let [freed, added] = [&self.buffer, &new].map(|b| b.as_ref().map_or(0, Buffer::size));
        self.meter.add(added);
        self.meter.replace(freed, 0);
        self.buffer = new;
        self.generation += 1;
        Ok(())
    }

    fn copy_rows(
        &self,
        from: [Tensor<'_>; 2],
        to: [Tensor<'_>; 2],
        rows: usize,
        device: Option<&mut Device>,
    ) -> Result<()> {
        if let Some(device) = device {
            let mut arena = Job::arena();
            let job = Job::new(&mut arena, self.placement);
            rows::copy(job.graph, from, to, rows);
            return device.run(job)?.map(drop).ok_or_else(rows::cannot_move);
        }
        for (from, to) in from.into_iter().zip(to) {
            let [_, row, matrix] = from.strides();
            // SAFETY: only graphs write to a shared store, and none runs.
            for (head, bytes) in unsafe { from.host_bytes() }.chunks_exact(matrix).enumerate() {
                to.write(head * to.strides()[2], &bytes[..rows * row]);
            }
        }
        Ok(())
    }

    /// Copies the rows of `head` from `first` on into `records`.
    pub fn read(&self, head: usize, first: usize, records: &mut [u8]) {
        let record = self.format.record_bytes();
        let mut rows = Vec::new();
        for (tensor, field) in self.tensors().into_iter().zip(self.format.fields()) {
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
        for (tensor, field) in self.tensors().into_iter().zip(self.format.fields()) {
            let [_, row, matrix] = tensor.strides();
            rows.resize(records.len() / record * row, 0);
            for (record, row) in records.chunks_exact(record).zip(rows.chunks_exact_mut(row)) {
                row[..field.len()].copy_from_slice(&record[field.clone()]);
            }
            tensor.write(head * matrix + first * row, &rows);
        }
    }

    /// The first `len` rows of each head, where they lie. The store must be in host memory.
    pub fn host_rows(&self, len: usize) -> Vec<Rows<'_>> {
        // SAFETY: only graphs write to a shared store, and none runs while the layer is scored.
        (0..self.kv_heads).map(|head| unsafe { Rows::of(self.tensors(), head, len) }).collect()
    }

    /// The store must be in host memory.
    pub fn edit_on_host(&mut self, edits: &Edits) {
        let (mut moving, mut runs) = (Vec::new(), Vec::<(usize, usize, usize)>::new());
        for (from, to) in edits.from.iter().zip(&edits.to).map(|(&a, &b)| (a as usize, b as usize))
        {
            match runs.last_mut() {
                Some((a, b, rows)) if (*a + *rows, *b + *rows) == (from, to) => *rows += 1,
                _ => runs.push((from, to, 1)),
            }
        }
        for (tensor, new) in self.tensors().into_iter().zip(&edits.bytes) {
            let size = tensor.strides()[1];
            let bytes = |row: usize, rows: usize| row * size..(row + rows) * size;
            // SAFETY: the tensor is this many bytes of host memory, which `&mut self` makes ours.
            let data = unsafe { std::slice::from_raw_parts_mut(tensor.host_data(), tensor.size()) };
            // One row's place can be another's origin, so all are lifted before any lands.
            moving.clear();
            for &(from, _, rows) in &runs {
                moving.extend_from_slice(&data[bytes(from, rows)]);
            }
            let mut lifted = moving.as_slice();
            for &(_, to, rows) in &runs {
                let run;
                (run, lifted) = lifted.split_at(rows * size);
                data[bytes(to, rows)].copy_from_slice(run);
            }
            for (&to, row) in edits.overwritten.iter().zip(new.chunks_exact(size)) {
                data[bytes(to as usize, 1)].copy_from_slice(row);
            }
        }
    }
}
