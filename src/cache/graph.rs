//! Attention, scoring and compaction in ggml's own operations, for a store on any device.
//!
//! Only indices go to the device, and only scores come back. The functions that run a graph of
//! their own report it when the device lacks an operation, and the caller falls back to the host.

use super::{batch::ROW_PADDING, index::Origin, kernel::Kernel};
use crate::{
    error::{Error, Result},
    llama::{
        device::{Device, Placement},
        graph::Graph,
        tensor::{F16, F32, I32, Tensor},
    },
    policy::scorers::Reduce,
};

/// The queries whose attention weights exist at one time.
const QUERIES: usize = 32;

/// The first `rows` rows of K (0) or V (1), without the padding within a row.
fn view<'g>(
    g: Graph<'g>,
    kernel: &Kernel,
    store: [Tensor<'g>; 2],
    which: usize,
    rows: usize,
) -> Tensor<'g> {
    g.part(store[which], [kernel.shape.dims[which], rows, kernel.shape.kv_heads], 0)
}

/// Writes the batch's keys and values to the rows `at`. Both stores do it this way.
pub fn append<'g>(
    g: Graph<'g>,
    store: [Tensor<'g>; 2],
    new: [Tensor<'g>; 2],
    at: Tensor<'g>,
) -> [Tensor<'g>; 2] {
    write(g, store, new.map(|new| g.swap(new)), at)
}

/// Writes keys and values, as `[dims, rows, kv heads]`, to the rows `at`: one list for all heads, or
/// one for each.
pub fn write<'g>(
    g: Graph<'g>,
    store: [Tensor<'g>; 2],
    new: [Tensor<'g>; 2],
    at: Tensor<'g>,
) -> [Tensor<'g>; 2] {
    [0, 1].map(|i| {
        let [_, rows, kv_heads] = store[i].shape();
        let target = g.part(store[i], [new[i].shape()[0], rows, kv_heads], 0);
        g.push(g.set_rows(target, new[i], at))
    })
}

/// Attends to as many rows as `mask` is wide. The result is `[dims, heads, tokens]`.
pub fn attend<'g>(
    g: Graph<'g>,
    kernel: &Kernel,
    queries: Tensor<'g>,
    store: [Tensor<'g>; 2],
    mask: Tensor<'g>,
    sinks: Option<Tensor<'g>>,
) -> Tensor<'g> {
    let [keys, values] = [0, 1].map(|which| view(g, kernel, store, which, mask.shape()[0]));
    let softmax = &kernel.softmax;
    g.flash_attention([g.swap(queries), keys, values, mask], sinks, softmax.scale, softmax.softcap)
}

/// Fails unless the device can run what we add to llama.cpp's graph, where ggml would abort.
pub fn check_support(placement: Placement, kernel: &Kernel, batch: usize) -> Result<()> {
    let (shape, mut arena) = (kernel.shape, Graph::arena());
    for tokens in [1, batch] {
        let (g, rows) =
            (Graph::new(&mut arena), tokens.next_multiple_of(ROW_PADDING) + ROW_PADDING);
        let encodings = kernel.format.0.map(|encoding| encoding.padded());
        let store = encodings.map(|e| g.leaf(e.cache_type.kind(), [e.dims, rows, shape.kv_heads]));
        let new = shape.dims.map(|dims| g.leaf(F32, [dims, shape.kv_heads, tokens]));
        append(g, store, new, g.leaf(I32, [tokens, 1, 1]));
        let fetched = shape.dims.map(|dims| g.leaf(F32, [dims, tokens, shape.kv_heads]));
        write(g, store, fetched, g.leaf(I32, [tokens, shape.kv_heads, 1]));
        let mask = g.contiguous(g.part(g.leaf(F16, [2 * rows, tokens, 1]), [rows, tokens, 1], 2));
        let sinks = (!kernel.softmax.sinks.is_empty()).then(|| g.leaf(F32, [shape.heads, 1, 1]));
        g.push(attend(
            g,
            kernel,
            g.leaf(F32, [shape.dims[0], shape.heads, tokens]),
            store,
            mask,
            sinks,
        ));
        // CUDA's `supports_op` accepts a soft cap at any head size, but its kernels trap.
        let traps = ["CUDA", "ROCm"].iter().any(|name| placement.name().starts_with(name))
            && kernel.softmax.softcap > 0.0
            && ![128, 256, 512].contains(&shape.dims[0]);
        if let Some(operation) = placement.lacks(g).or(traps.then(|| "a soft cap".into())) {
            let [key, value] = kernel.format.0.map(|encoding| encoding.cache_type);
            return Err(Error::Unsupported(format!(
                "{} cannot run {operation} with {key} keys, {value} values and a head size of {}; \
                 give -ctk and -ctv the same type, or use -ngl 0",
                placement.name(),
                shape.dims[0]
            )));
        }
    }
    Ok(())
}

/// The attention that each of the first `len` rows gets, as `[kv head][row]`, from the queries in
/// `slots` of `window`. They are those of the last rows, in order.
pub fn attention(
    device: &mut Device,
    kernel: &Kernel,
    (store, len): ([Tensor<'_>; 2], usize),
    (window, slots): (Tensor<'_>, &[i32]),
    reduce: Reduce,
) -> Result<Option<Vec<Vec<f32>>>> {
    let (shape, softmax, mut arena) = (kernel.shape, &kernel.softmax, Graph::arena());
    let mut scores = vec![vec![0.0_f32; len]; shape.kv_heads];
    let mut rows = len - slots.len();
    for slots in slots.chunks(QUERIES) {
        let (g, count) = (Graph::new(&mut arena), slots.len());
        rows += count;
        let chosen = g.input(I32, [count, shape.heads, 1]);
        // Over the whole tensor, spare rows and padding included: Vulkan misreads a view of it.
        let all = g.dot(store[0], g.get_rows(window, chosen));
        let mut logits = g.contiguous(g.part(all, [rows, count, shape.heads], 0));
        let mut scale = softmax.scale;
        if softmax.softcap > 0.0 {
            logits = g.tanh(g.scale(logits, scale / softmax.softcap));
            scale = softmax.softcap;
        }
        // Only the queries' own rows can lie in their future. Metal takes a width that is a
        // multiple of 4 to be aligned, and so is given one column more.
        let width = rows.min(count + usize::from(count.is_multiple_of(4)));
        let mask = g.input(F32, [width, count, 1]);
        g.push(
            g.add_in_place(g.part(logits, [width, count, shape.heads], (rows - width) * 4), mask),
        );
        let sinks = (!softmax.sinks.is_empty()).then(|| g.input(F32, [shape.heads, 1, 1]));
        let weights = g.softmax(logits, scale, sinks);
        let weights = g.reshape(weights, [rows, count * shape.group(), shape.kv_heads]);
        let reduced = g.output(match reduce {
            Reduce::Max => g.column_max(weights),
            Reduce::Sum => g.column_mean(weights),
        });

        let hidden =
            |i: usize| if i % width > i / width + width - count { f32::NEG_INFINITY } else { 0.0 };
        let (causal, slots): (Vec<f32>, _) =
            ((0..width * count).map(hidden).collect(), slots.repeat(shape.heads));
        let mut inputs =
            vec![(chosen, bytemuck::cast_slice(&slots)), (mask, bytemuck::cast_slice(&causal))];
        inputs.extend(sinks.map(|sinks| (sinks, bytemuck::cast_slice(&softmax.sinks))));
        if !device.run(g, &inputs)? {
            return Ok(None);
        }
        for (scores, reduced) in scores.iter_mut().zip(reduced.to_vec().chunks(rows)) {
            for (score, &value) in scores.iter_mut().zip(reduced) {
                *score = if reduce == Reduce::Max {
                    score.max(value)
                } else {
                    *score + value * count as f32
                };
            }
        }
    }
    Ok(Some(scores))
}

/// The cosine between each of the first `len` keys and the mean of its head's normalised keys.
pub fn key_cosines(
    device: &mut Device,
    kernel: &Kernel,
    (store, len): ([Tensor<'_>; 2], usize),
) -> Result<Option<Vec<Vec<f32>>>> {
    let mut arena = Graph::arena();
    let g = Graph::new(&mut arena);
    let all = g.input(I32, [len, kernel.shape.kv_heads, 1]);
    let keys = g.normalise(g.get_rows(view(g, kernel, store, 0, len), all));
    let cosines = g.output(g.dot(keys, g.normalise(g.column_mean(keys))));
    let rows = (0..len as i32).collect::<Vec<_>>().repeat(kernel.shape.kv_heads);
    let ran = device.run(g, &[(all, bytemuck::cast_slice(&rows))])?;
    Ok(ran.then(|| cosines.to_vec().chunks(len).map(<[f32]>::to_vec).collect()))
}

/// Moves rows, as bytes, to where `origins` has them. Those that are to come from the spill file
/// are left with another row's bytes.
pub fn move_rows(
    device: &mut Device,
    (store, len): ([Tensor<'_>; 2], usize),
    origins: &[Vec<Origin>],
) -> Result<bool> {
    let mut arena = Graph::arena();
    let (g, count) = (Graph::new(&mut arena), origins[0].len());
    let from = g.input(I32, [count, origins.len(), 1]);
    for rows in store {
        g.push(g.copy(g.get_rows(g.words(rows, 0, len), from), g.words(rows, 0, count)));
    }
    let row = |origin: &Origin| if let Origin::Row(row) = *origin { row as i32 } else { 0 };
    let rows: Vec<i32> = origins.iter().flatten().map(row).collect();
    device.run(g, &[(from, bytemuck::cast_slice(&rows))])
}
