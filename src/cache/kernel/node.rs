//! The sources and the output of one of our nodes, while it runs.

use super::{Queries, Rows};
use crate::llama::tensor::Tensor;

/// The queries of a running node.
pub fn queries(node: Tensor<'_>) -> Queries<'_> {
    let queries = node.source(0);
    let [_, head, token] = queries.strides();
    // SAFETY: nothing writes to a node's queries while it runs.
    let data = bytemuck::cast_slice(unsafe { queries.host_bytes() });
    Queries { data, tokens: queries.shape()[2], strides: [head / 4, token / 4] }
}

/// The rows of `kv_head` that a running node's first `tokens` tokens attend to.
pub fn rows(node: Tensor<'_>, kv_head: usize, tokens: usize) -> Rows<'_> {
    // SAFETY: only `Step::overwrite` writes to a running node's sources, and never to rows in use.
    unsafe {
        let before = bytemuck::cast_slice::<u8, i32>(node.source(3).host_bytes())[0] as usize;
        Rows::of([node.source(1), node.source(2)], kv_head, before + tokens)
    }
}

/// The `len` floats of a running node's output from `start` on.
///
/// # Safety
/// Nothing else takes the same ones meanwhile.
pub unsafe fn output(node: Tensor<'_>, start: usize, len: usize) -> &mut [f32] {
    assert!((start + len) * size_of::<f32>() <= node.size());
    // SAFETY: in bounds, aligned as ggml aligns all tensors, and the caller's alone.
    unsafe { std::slice::from_raw_parts_mut(node.host_data().cast::<f32>().add(start), len) }
}
