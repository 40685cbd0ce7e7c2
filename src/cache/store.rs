//! A layer's rows, on a device or in memory that one can address. It allocates the rows that it is asked for and no more.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use super::{
    batch::ROW_PADDING,
    format::Format,
    kernel::Rows,
    options::Mapping,
    rows::{self, Edits},
};
use crate::{
    error::{Error, Result},
    llama::{
        device::Placement,
        job::{Device, Job},
        mapped::Mapped,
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

enum Memory {
    Own(Buffer<2>),
    Mapped(Mapped<2>),
}

impl Memory {
    /// K and V, for graphs and for the host.
    fn tensors(&self) -> [[Tensor<'_>; 2]; 2] {
        match self {
            Self::Own(buffer) => [buffer.tensors(); 2],
            Self::Mapped(mapped) => [mapped.tensors(), mapped.host_tensors()],
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Own(buffer) => buffer.size(),
            Self::Mapped(mapped) => mapped.size(),
        }
    }
}

/// The fewest rows that a mapped store grows by. Each time means a new graph.
const MAPPED_GROWTH: usize = 1024;

/// K and V as `[dims, capacity, kv heads]`. Each head's rows are contiguous.
pub struct Store {
    memory: Option<Memory>,
    pub format: Format,
    kv_heads: usize,
    /// The device that attends to it.
    pub placement: Placement,
    /// There if it is in the host's memory all the same.
    mapping: Option<Mapping>,
    pub meter: Arc<Meter>,
    /// Counts allocations: a graph that was built on an earlier one must not run again.
    pub generation: usize,
}

impl Store {
    pub fn new(format: Format, kv_heads: usize, placement: Placement, meter: Arc<Meter>) -> Self {
        Self { memory: None, format, kv_heads, placement, mapping: None, meter, generation: 0 }
    }

    /// Moves the first `rows` rows to another place, with no room to spare. After a failure it is as it was.
    pub fn relocate(
        &mut self,
        placement: Placement,
        mapping: Option<Mapping>,
        rows: usize,
    ) -> Result<()> {
        let (meter, generation) = (self.meter.clone(), self.generation);
        let mut new =
            Self { mapping, generation, ..Self::new(self.format, self.kv_heads, placement, meter) };
        new.resize(new.capacity_for(rows), 0, None)?;
        let mut records = vec![0; rows * self.format.record_bytes()];
        for head in (0..self.kv_heads).filter(|_| rows > 0) {
            self.read(head, 0, &mut records);
            new.write(head, 0, &records);
        }
        self.meter.replace(self.size(), 0);
        *self = new;
        Ok(())
    }

    pub fn is_mapped(&self) -> bool {
        self.mapping.is_some()
    }

    /// The most rows that it will ever map.
    pub fn most_mapped(&self) -> usize {
        self.mapping.map_or(0, |mapping| mapping.rows)
    }

    /// The bytes that are allocated.
    pub fn size(&self) -> usize {
        self.memory.as_ref().map_or(0, Memory::size)
    }

    pub fn capacity(&self) -> usize {
        self.memory.as_ref().map_or(0, |_| self.tensors()[0].shape()[1])
    }

    /// The capacity that it takes to hold `rows`. A mapped store gets room to grow.
    pub fn capacity_for(&self, rows: usize) -> usize {
        let ample = |mapping: Mapping| (rows + MAPPED_GROWTH).min(mapping.rows).max(rows);
        let rows = self.mapping.filter(|_| rows > 0).map_or(rows, ample);
        if self.placement.takes_any_length() { rows } else { rows.next_multiple_of(ROW_PADDING) }
    }

    /// K and V. The capacity must not be 0.
    pub fn tensors(&self) -> [Tensor<'_>; 2] {
        let tensors = self.memory.as_ref().expect("the store has rows").tensors()[0];
        self.format.pair(|which| tensors[which])
    }

    /// Those of them that have bytes of their own.
    pub fn stored(&self) -> impl Iterator<Item = Tensor<'_>> {
        self.tensors().into_iter().take(self.format.stored().len())
    }

    /// The same, as the host reads and writes them.
    fn copied_tensors(&self) -> impl Iterator<Item = Tensor<'_>> {
        let tensors = self.memory.as_ref().expect("the store has rows").tensors()[1];
        tensors.into_iter().take(self.format.stored().len())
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
            // A latent row's V is never used.
            let [rows, heads] =
                if i < self.format.stored().len() { [capacity, self.kv_heads] } else { [1; 2] };
            (encoding.cache_type.kind(), [encoding.dims, rows, heads])
        };
        let allocate = || match (self.mapping, [0, 1].map(describe)) {
            (Some(mapping), tensors) => {
                Mapped::new(self.placement, tensors, mapping.bytes).map(Memory::Mapped)
            }
            (None, tensors) => Buffer::new(self.placement, tensors).map(Memory::Own),
        };
        let new = (capacity > 0).then(allocate).transpose()?;
        if let (Some(old), Some(new), 1..) = (&self.memory, &new, rows) {
            let device = device.filter(|_| !self.is_mapped());
            self.copy_rows(old.tensors()[1], new.tensors()[1], rows, device)?;
        }
        self.meter.add(new.as_ref().map_or(0, Memory::size));
        self.meter.replace(self.size(), 0);
        self.memory = new;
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
        let pairs = from.into_iter().zip(to).take(self.format.stored().len());
        if let Some(device) = device {
            let mut arena = Job::arena();
            let job = Job::new(&mut arena, self.placement);
            pairs.for_each(|(from, to)| rows::copy(job.graph, from, to, rows));
            return device.run(job)?.map(drop).ok_or_else(rows::cannot_move);
        }
        for (from, to) in pairs {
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
        for (tensor, field) in self.copied_tensors().zip(self.format.fields()) {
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
        for (tensor, field) in self.copied_tensors().zip(self.format.fields()) {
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
        for (tensor, new) in self.stored().zip(&edits.bytes) {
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
