//! Attention and scoring in ggml's own operations, for a store on any device.

use super::{batch::ROW_PADDING, format::Format, kernel::Kernel};
use crate::{
    error::{Error, Result},
    llama::{
        device::Placement,
        graph::Graph,
        job::Job,
        layers::Shape,
        tensor::{F16, F32, I32, Tensor},
    },
    policy::scorers::Reduce,
};

/// The queries whose attention weights exist at one time.
pub const QUERIES: usize = 32;

/// The most that scoring a layer of `rows` rows takes on its device.
pub fn scoring_bytes(shape: Shape, rows: usize) -> usize {
    3 * rows * QUERIES * shape.heads * size_of::<f32>()
}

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

/// Writes the batch's keys and values to the rows `at`. Both stores do it this way. Returns the last node.
pub fn append<'g>(
    g: Graph<'g>,
    format: Format,
    store: [Tensor<'g>; 2],
    new: [Tensor<'g>; 2],
    at: Tensor<'g>,
) -> Tensor<'g> {
    format.pair(|i| {
        let [_, rows, kv_heads] = store[i].shape();
        let target = g.part(store[i], [new[i].shape()[0], rows, kv_heads], 0);
        g.push(g.set_rows(target, g.swap(new[i]), at))
    })[1]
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

/// The KV heads that are staged at one time: a quarter of them.
fn staged_heads(shape: Shape) -> usize {
    shape.kv_heads.div_ceil(4)
}

/// The most that [`attend_staged`] takes on the device, for `tokens` and `rows`. CUDA makes an f16 copy of the rows.
pub fn staging_bytes(shape: Shape, format: Format, rows: usize, tokens: usize) -> usize {
    let row = format.held_bytes() + format.stored().iter().map(|part| 2 * part.dims).sum::<usize>();
    rows * (staged_heads(shape) * row + 2 * tokens)
}

/// [`attend`] for a store in mapped memory. Flash attention reads each row many times, so a few heads
/// at a time are copied to the device first.
pub fn attend_staged<'g>(
    g: Graph<'g>,
    kernel: &Kernel,
    queries: Tensor<'g>,
    store: [Tensor<'g>; 2],
    mask: Tensor<'g>,
    sinks: Option<Tensor<'g>>,
) -> Tensor<'g> {
    let (shape, [dims, _, tokens]) = (kernel.shape, queries.shape());
    let part = |first: usize| {
        let kv_heads = staged_heads(shape).min(shape.kv_heads - first);
        let (heads, first_head) = (kv_heads * shape.group(), first * shape.group());
        let staged = kernel.format.pair(|which| {
            let all = store[which];
            let rows =
                g.part(all, [all.shape()[0], mask.shape()[0], kv_heads], first * all.strides()[2]);
            g.reinterpret(g.contiguous(g.reinterpret(rows, F32)), all.kind())
        });
        // Copies, since Vulkan's flash attention wants its operands aligned.
        let queries =
            g.contiguous(g.part(queries, [dims, heads, tokens], first_head * queries.strides()[1]));
        let sinks = sinks.map(|all| g.contiguous(g.part(all, [heads, 1, 1], first_head * 4)));
        let kernel = Kernel { shape: Shape { heads, kv_heads, ..shape }, ..kernel.clone() };
        g.push(attend(g, &kernel, queries, staged, mask, sinks))
    };
    let parts = (0..shape.kv_heads).step_by(staged_heads(shape)).map(part);
    parts.reduce(|all, next| g.push(g.stack(all, next))).expect("a layer has heads")
}

/// Fails unless the device can run what we add to llama.cpp's graph, where ggml would abort.
pub fn check_support(placement: Placement, kernel: &Kernel, batch: usize) -> Result<()> {
    let (shape, mut arena) = (kernel.shape, Graph::arena(64));
    for tokens in [1, batch] {
        let (g, rows) =
            (Graph::new(&mut arena), tokens.next_multiple_of(ROW_PADDING) + ROW_PADDING);
        let store = kernel.format.pair(|which| {
            let encoding = kernel.format.0[which].padded();
            g.leaf(encoding.cache_type.kind(), [encoding.dims, rows, shape.kv_heads])
        });
        let new = shape.dims.map(|dims| g.leaf(F32, [dims, shape.kv_heads, tokens]));
        append(g, kernel.format, store, new, g.leaf(I32, [tokens, 1, 1]));
        let mask = g.contiguous(g.leaf(F16, [rows, tokens, 1]));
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
        let traps = placement.is_cuda()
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

/// The attention that each of the first `rows` rows gets, as `[row, 1, kv head]`, from the queries in
/// `slots` of `window`. They are those of the last rows, in order. A sum is divided by their number.
pub fn attention<'g>(
    job: &mut Job<'g>,
    kernel: &Kernel,
    store: [Tensor<'g>; 2],
    rows: usize,
    window: Tensor<'g>,
    slots: &[i32],
    reduce: Reduce,
) -> Tensor<'g> {
    let (g, shape, softmax, count) = (job.graph, kernel.shape, &kernel.softmax, slots.len());
    let chosen = job.send(I32, [count, shape.heads, 1], &slots.repeat(shape.heads));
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
    let hidden =
        |i: usize| if i % width > i / width + width - count { f32::NEG_INFINITY } else { 0.0 };
    let mask =
        job.send(F32, [width, count, 1], &(0..width * count).map(hidden).collect::<Vec<_>>());
    let own = g.part(logits, [width, count, shape.heads], (rows - width) * 4);
    let logits = g.after(g.add_in_place(own, mask), logits);
    let sinks =
        (!softmax.sinks.is_empty()).then(|| job.send(F32, [shape.heads, 1, 1], &softmax.sinks));
    let weights = g.softmax(logits, scale, sinks);
    let weights = g.reshape(weights, [rows, count * shape.group(), shape.kv_heads]);
    match reduce {
        Reduce::Max => g.column_max(weights),
        Reduce::Sum => g.column_mean(weights),
    }
}

/// The cosine between each of the first `rows` keys and the mean of its head's normalised keys.
pub fn key_cosines<'g>(
    job: &mut Job<'g>,
    kernel: &Kernel,
    store: [Tensor<'g>; 2],
    rows: usize,
) -> Tensor<'g> {
    let (g, kv_heads) = (job.graph, kernel.shape.kv_heads);
    let all =
        job.send(I32, [rows, kv_heads, 1], &(0..rows as i32).collect::<Vec<_>>().repeat(kv_heads));
    let keys = g.normalise(g.get_rows(view(g, kernel, store, 0, rows), all));
    g.dot(keys, g.normalise(g.column_mean(keys)))
}
