//! A layer's sketches on its device, as ggml's operations read them.
//!
//! They are copies of the host's whole blocks. A row of `Q1_0` is an f16 scale and 128 signs, and so is a sketch.

use std::sync::Arc;

use half::f16;

use crate::{
    cache::{
        recall::{
            head::Head,
            rotation::Rotation,
            sketch::{Block, place},
        },
        store::{Meter, Store},
    },
    error::Result,
    llama::{
        job::Job,
        layers::Shape,
        tensor::{Buffer, F16, F32, Kind, Q1_0, Tensor, row_bytes},
    },
    policy::{
        recall::{BLOCK, PROTECTED},
        sampling::{NEAR, noise},
    },
};

/// The signs that share a scale in `Q1_0`.
const SIGNS: usize = 128;
/// What is added to the logit of a row that is not to be seen. Unlike infinity, it can be subtracted.
pub const HIDDEN: f32 = -1e30;

/// The tensors, by their names.
#[derive(Clone, Copy)]
pub struct Sketched<'g> {
    /// `[padded dims, rows, kv heads]`. The last [`NEAR`] rows are never used, so that their estimates
    /// can give way to the near rows' logits.
    pub signs: Tensor<'g>,
    /// `[dims, blocks, kv heads]`.
    pub means: Tensor<'g>,
    /// `[dims, 1, kv heads]` and `[dims, padded dims]`: what a query is multiplied by to meet the signs.
    pub balance: Tensor<'g>,
    pub rotation: Tensor<'g>,
    /// `[rows]`.
    pub noise: Tensor<'g>,
}

impl<'g> Sketched<'g> {
    /// From the two lists that [`describe`] gives.
    pub fn new(
        [signs, means, balance]: [Tensor<'g>; 3],
        [rotation, noise]: [Tensor<'g>; 2],
    ) -> Self {
        Self { signs, means, balance, rotation, noise }
    }
}

type Description = (Kind, [usize; 3]);

/// The tensors of [`Sketched`] for a text of up to `tokens`: a layer's own, and those that layers share.
pub fn describe(shape: Shape, tokens: usize) -> ([Description; 3], [Description; 2]) {
    let (dims, heads, rows) =
        (shape.dims[0], shape.kv_heads, tokens.next_multiple_of(BLOCK) + NEAR);
    let padded = dims.next_multiple_of(SIGNS);
    (
        [
            (Q1_0, [padded, rows, heads]),
            (F16, [dims, rows / BLOCK, heads]),
            (F32, [dims, 1, heads]),
        ],
        [(F16, [dims, padded, 1]), (F32, [rows, 1, 1])],
    )
}

/// The bytes of each of those lists.
pub fn bytes(shape: Shape, tokens: usize) -> [usize; 2] {
    let (own, shared) = describe(shape, tokens);
    [&own[..], &shared]
        .map(|all| all.iter().map(|&(kind, [a, b, c])| row_bytes(kind, a) * b * c).sum())
}

pub struct DeviceSketches {
    own: Buffer<3>,
    shared: Arc<Buffer<2>>,
    /// The bytes that it has allocated. The first layer to have the shared ones counts those.
    pub size: usize,
    /// The tokens that it has room for, and those that it has, which are whole blocks.
    pub room: usize,
    pub len: usize,
    meter: Arc<Meter>,
}

impl DeviceSketches {
    /// With room for `room` tokens of `store`, beside the `others` on its device.
    pub fn new<'a>(
        store: &Store,
        shape: Shape,
        room: usize,
        mut others: impl Iterator<Item = &'a Self>,
    ) -> Result<Self> {
        let (own, wanted) = describe(shape, room);
        let own = Buffer::new(store.placement, own)?;
        let fits =
            |other: &&Self| other.shared.tensors().map(|one| (one.kind(), one.shape())) == wanted;
        let (shared, size) = match others.find(fits) {
            Some(other) => (other.shared.clone(), own.size()),
            None => {
                let shared = Buffer::new(store.placement, wanted)?;
                fill(shared.tensors());
                let size = own.size() + shared.size();
                (Arc::new(shared), size)
            }
        };
        store.meter.replace(0, size);
        Ok(Self { own, shared, size, room, len: 0, meter: store.meter.clone() })
    }

    pub fn tensors(&self) -> Sketched<'_> {
        Sketched::new(self.own.tensors(), self.shared.tensors())
    }

    /// Keeps the whole blocks among the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) {
        self.len = self.len.min(tokens / BLOCK * BLOCK);
    }

    /// Has `job` write those that it lacks of the first `end` tokens of `heads`.
    pub fn extend<'g>(&'g self, job: &mut Job<'g>, heads: &[&Head], end: usize) {
        let (g, tensors) = (job.graph, self.tensors());
        let (mut signs, mut means, mut balance) = (Vec::new(), Vec::new(), Vec::new());
        for head in heads {
            for index in self.len / BLOCK..end / BLOCK {
                let block = Block::new(head.sketches.bytes_from(index), head.sketches.dims);
                // The attention sinks are too odd for their sketches, and are always near.
                let first = PROTECTED.first.saturating_sub(index * BLOCK);
                (0..BLOCK).for_each(|row| push_signs(&block, row, row >= first, &mut signs));
                let mean = block.mean.iter().zip(head.rotation().units());
                means.extend(mean.map(|(&steps, unit)| to_f16(steps, block.mean_step * unit)));
            }
            balance.extend(head.rotation().balance().iter().map(|factor| factor.recip()));
        }
        let mut write = |to: Tensor<'g>, first: usize, bytes: &[u8]| {
            let (words, row) = (bytes.len() / 4 / heads.len(), to.strides()[1]);
            let all =
                g.reinterpret(g.reshape(to, [to.shape()[0] * to.shape()[1], heads.len(), 1]), F32);
            let shape = [words, heads.len(), 1];
            g.push(g.copy(job.send(F32, shape, bytes), g.part(all, shape, first * row)));
        };
        write(tensors.signs, self.len, &signs);
        write(tensors.means, self.len / BLOCK, bytemuck::cast_slice(&means));
        write(tensors.balance, 0, bytemuck::cast_slice(&balance));
    }
}

impl Drop for DeviceSketches {
    fn drop(&mut self) {
        self.meter.replace(self.size, 0);
    }
}

fn fill([matrix, all_noise]: [Tensor<'_>; 2]) {
    let dims = matrix.shape()[0];
    let (rotation, mut values) = (Rotation::new(vec![1.0; dims]), vec![f16::ZERO; dims * dims]);
    for from in 0..dims {
        let mut unit: Vec<f32> = (0..dims).map(|dim| f32::from(dim == from)).collect();
        rotation.rotate(&mut unit);
        (0..dims).for_each(|to| values[to * dims + from] = f16::from_f32(unit[to]));
    }
    matrix.write(0, &values);
    let of_row = |row: usize| if row < PROTECTED.first { HIDDEN } else { noise(row) };
    all_noise.write(0, &Vec::from_iter((0..all_noise.shape()[0]).map(of_row)));
}

fn to_f16(steps: u8, step: f32) -> f16 {
    let most = f16::MAX.to_f32();
    f16::from_f32((f32::from(steps.cast_signed()) * step).clamp(-most, most))
}

fn push_signs(block: &Block<'_>, row: usize, is_scaled: bool, out: &mut Vec<u8>) {
    let scale = if is_scaled { to_f16(block.scales[row], block.scale_step) } else { f16::ZERO };
    for columns in block.signs.chunks(SIGNS / 8) {
        out.extend(scale.to_le_bytes());
        out.extend((0..SIGNS / 8).map(|at| columns.get(at).map_or(0, |column| column[place(row)])));
    }
}
