//! Moving a store's rows as bytes, in ggml's own operations.
//!
//! ggml scatters no integers, so the rows travel as F32 *words*. A device could flush or quieten
//! some of those, and [`check`] finds out. Rows are numbered through all heads.

use std::ops::Range;

use super::format::Format;
use crate::{
    error::{Error, Result},
    llama::{
        device::Placement,
        graph::Graph,
        job::{Device, Job},
        tensor::{Buffer, F32, I32, Tensor},
    },
};

/// The rows `range` of each head of K or V.
fn of_heads<'g>(g: Graph<'g>, tensor: Tensor<'g>, range: Range<usize>) -> Tensor<'g> {
    let [dims, _, heads] = tensor.shape();
    g.reinterpret(
        g.part(tensor, [dims, range.len(), heads], range.start * tensor.strides()[1]),
        F32,
    )
}

/// All its rows, as one matrix.
fn all<'g>(g: Graph<'g>, tensor: Tensor<'g>) -> Tensor<'g> {
    let [dims, rows, heads] = tensor.shape();
    g.reinterpret(g.reshape(tensor, [dims, rows * heads, 1]), F32)
}

/// Overwrites the rows `at` with `words`.
fn scatter<'g>(g: Graph<'g>, tensor: Tensor<'g>, words: Tensor<'g>, at: Tensor<'g>) -> Tensor<'g> {
    g.push(g.set_rows(all(g, tensor), words, at))
}

/// Copies the first `rows` rows of each head to a store of another capacity.
pub fn copy<'g>(g: Graph<'g>, from: Tensor<'g>, to: Tensor<'g>, rows: usize) {
    g.push(g.copy(of_heads(g, from, 0..rows), of_heads(g, to, 0..rows)));
}

/// Makes the moves in `edits`. Only the kernel's rows are ever overwritten.
pub fn edit<'g>(job: &mut Job<'g>, store: impl Iterator<Item = Tensor<'g>>, edits: &Edits) {
    assert!(edits.overwritten.is_empty());
    if !edits.from.is_empty() {
        let g = job.graph;
        let [from, to] =
            [&edits.from, &edits.to].map(|rows| job.send(I32, [rows.len(), 1, 1], rows));
        for tensor in store {
            scatter(g, tensor, g.get_rows(all(g, tensor), from), to);
        }
    }
}

/// Fails unless `device` leaves every bit of a row as it is.
pub fn check(device: &mut Device, placement: Placement) -> Result<()> {
    // Subnormal numbers, signalling NaNs and negative zero.
    const ROW: [u32; 4] = [1, 0x807f_ffff, 0x7f80_0001, 0x8000_0000];
    let buffer = Buffer::new(placement, [(F32, [4, 3, 2])])?;
    let ([tensor], mut arena) = (buffer.tensors(), Job::arena());
    let mut job = Job::new(&mut arena, placement);
    let (g, sent) = (job.graph, job.send(F32, [4, 1, 1], &ROW));
    let [first, second] = [1, 4].map(|row: i32| job.send(I32, [1; 3], &[row]));
    scatter(g, tensor, g.contiguous(sent), first);
    scatter(g, tensor, g.get_rows(all(g, tensor), first), second);
    let found = job.receive(g.contiguous(of_heads(g, tensor, 1..2)));
    let is_exact = device.run(job)?.is_some_and(|results| results[found] == ROW.repeat(2));
    if is_exact { Ok(()) } else { Err(cannot_move()) }
}

/// Changes to a store of a given capacity. Rows are numbered through all heads.
#[derive(Default)]
pub struct Edits {
    /// First these rows move, all at once.
    pub from: Vec<i32>,
    pub to: Vec<i32>,
    /// Then these get new keys and values, which are padded as the store's are.
    pub overwritten: Vec<i32>,
    pub bytes: [Vec<u8>; 2],
}

impl Edits {
    /// None yet, with room to overwrite so many `rows`.
    pub fn with_room_for(rows: usize, format: Format) -> Self {
        let bytes = format.0.map(|encoding| Vec::with_capacity(rows * encoding.padded().bytes()));
        Self { overwritten: Vec::with_capacity(rows), bytes, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.from.is_empty() && self.overwritten.is_empty()
    }

    pub fn overwrite(&mut self, row: i32, format: Format, record: &[u8]) {
        self.overwritten.push(row);
        for ((bytes, field), encoding) in
            self.bytes.iter_mut().zip(format.fields()).zip(format.stored())
        {
            let end = bytes.len() + encoding.padded().bytes();
            bytes.extend_from_slice(&record[field]);
            bytes.resize(end, 0);
        }
    }
}

pub fn cannot_move() -> Error {
    Error::Backend("the device cannot move the rows of the KV cache; use -ngl 0, or --stock".into())
}
