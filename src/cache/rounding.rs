//! Whether a layer's rows can take another type: what its device supports, and what its keys can bear.

use super::{
    format::{CacheType, Encoding},
    graph,
    kernel::Kernel,
    layer::Layer,
};
use crate::llama::tensor;

/// Whether the device of `layer` could attend to rows of `types`, in batches of `batch` tokens.
pub fn supports(layer: &Layer, types: [CacheType; 2], batch: usize) -> bool {
    let kernel = Kernel { format: layer.format().with_types(types), ..layer.kernel.clone() };
    layer.home.iter().all(|home| graph::check_support(home.placement, &kernel, batch).is_ok())
}

/// How far keys of `cache_type` would move the logits of its latest queries: the root mean square,
/// in nats. ggml rounds the queries to the keys' type too.
pub fn rounding(layer: &Layer, cache_type: CacheType) -> f32 {
    let dims = layer.kernel.shape.dims[0];
    let with_rounded = |exact: &[f32]| {
        let mut bytes = vec![0; Encoding { cache_type, dims }.bytes()];
        let mut rounded = vec![0.0; dims];
        tensor::quantize(cache_type.kind(), exact, &mut bytes);
        tensor::dequantize(cache_type.kind(), &bytes, &mut rounded);
        [exact.to_vec(), rounded]
    };
    let decoded = |record: &[u8]| {
        let mut key = vec![0.0; dims];
        layer.format().decode(record, 0, &mut key);
        with_rounded(&key)
    };
    let mut variances = Vec::new();
    for (head, queries) in layer.queries_by_head(usize::MAX).iter().enumerate() {
        let keys: Vec<_> = layer.records(head).chunks(layer.record_bytes()).map(decoded).collect();
        for query in queries.chunks(dims).map(with_rounded) {
            let error = |key: &[Vec<f32>; 2]| dot(&query[1], &key[1]) - dot(&query[0], &key[0]);
            // A softmax does not feel what all of its logits share.
            variances.push(variance(&keys.iter().map(error).collect::<Vec<_>>()));
        }
    }
    crate::stats::mean(&variances).sqrt() as f32 * layer.kernel.softmax.scale
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

fn variance(values: &[f64]) -> f64 {
    let mean = crate::stats::mean(values);
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64
}
