//! A sample's attention against a naive loop over all rows.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::graph::{Sampler, lists};
use crate::{
    cache::{
        Cache,
        format::CacheType,
        options::{Attention, Mapping, Options},
        recall::SketchFit,
        site::Site,
    },
    llama::{
        device::Placement,
        job::Job,
        layers::{Cached, Layers, Shape, Softmax},
        tensor::{self, F32, I32},
    },
    policy::{
        sampling::{NEAR, far_end},
        scorers::Signal,
    },
};

/// The batch's tokens have their far rows end in different blocks.
const END: usize = 2048 + 62;
const TOKENS: usize = 3;
const SIZE: usize = 256;

struct Case {
    shape: Shape,
    softmax: Softmax,
    /// `[kv head][row][dim]` and `[token][head][dim]`.
    keys: Vec<Vec<Vec<f32>>>,
    queries: Vec<Vec<Vec<f32>>>,
}

impl Case {
    /// The first query of each group looks for a row of its own. The others look everywhere.
    fn new(dims: usize, softmax: Softmax) -> Self {
        let (shape, mut random) = (
            Shape { heads: 6, kv_heads: 2, dims: [dims, 32], is_latent: false },
            ChaCha8Rng::seed_from_u64(0),
        );
        let mut vectors = |count: usize| -> Vec<Vec<f32>> {
            (0..count)
                .map(|_| (0..dims).map(|_| random.random_range(-1.0..1.0)).collect())
                .collect()
        };
        let keys = vec![vectors(END), vectors(END)];
        let mut queries = Vec::from_iter((0..TOKENS).map(|_| vectors(shape.heads)));
        for (token, kv_head) in (0..TOKENS).flat_map(|token| [(token, 0), (token, 1)]) {
            let key = &keys[kv_head][Self::sought(token, kv_head)];
            let factor = 8.0 / softmax.scale / dot(key, key);
            queries[token][3 * kv_head] = key.iter().map(|value| value * factor).collect();
        }
        Self { shape, softmax, keys, queries }
    }

    fn sought(token: usize, kv_head: usize) -> usize {
        77 + 500 * token + 211 * kv_head
    }

    /// Each dimension is 1 for one eighth of the text, so an output says where the attention went.
    fn value(row: usize) -> Vec<f32> {
        (0..32).map(|dim| f32::from(dim == row * 8 / END)).collect()
    }

    fn cache(&self, cache_type: CacheType) -> Cache {
        let (shape, mut model) = (self.shape, Layers::default());
        let partners = (0..shape.dims[0]).collect();
        model.cached.push(Cached {
            index: 0,
            shape,
            placement: Placement::host(),
            sliding: false,
            partners,
        });
        model.softmax.push(Some(Arc::new(self.softmax.clone())));
        let options = Options {
            stock: false,
            attention: Attention::Ggml,
            types: [cache_type; 2],
            signal: Signal::None,
            batch: 8,
            threads: 1,
            fold: None,
            mapping: Some(Mapping { rows: 4096, bytes: usize::MAX }),
        };
        let mut cache = Cache::new(&Arc::new(model), &options).unwrap();
        cache.open_log(&std::env::temp_dir());
        cache.relocate(Site::Mapped).unwrap();
        let layer = &mut cache.layers[0];
        layer.reserve(END, 0).unwrap();
        let ([key_field, value_field], mut record) =
            (layer.format().fields(), vec![0; layer.record_bytes()]);
        for (head, keys) in self.keys.iter().enumerate() {
            for (row, key) in keys.iter().enumerate() {
                tensor::quantize(cache_type.kind(), key, &mut record[key_field.clone()]);
                tensor::quantize(
                    cache_type.kind(),
                    &Self::value(row),
                    &mut record[value_field.clone()],
                );
                layer.write_rows(head, row, &record);
            }
        }
        // In two goes, so that the second upload starts in the middle.
        for tokens in [700, END - 700] {
            cache.layers[0].append(tokens);
            cache.sketch(SketchFit { horizon: END, queries: 0 }).unwrap();
            cache.upload_sketches().unwrap();
        }
        cache
    }

    fn expected(&self, token: usize, head: usize) -> Vec<f32> {
        let Softmax { scale, softcap, sinks, .. } = &self.softmax;
        let (mut total, mut output) =
            (sinks.get(head).map_or(0.0, |sink| sink.exp()), vec![0.0; 32]);
        for (row, key) in self.keys[head / 3].iter().enumerate().take(END - TOKENS + token + 1) {
            let logit = scale * dot(key, &self.queries[token][head]);
            let weight =
                if *softcap > 0.0 { softcap * (logit / softcap).tanh() } else { logit }.exp();
            output.iter_mut().zip(Self::value(row)).for_each(|(sum, value)| *sum += weight * value);
            total += weight;
        }
        output.iter().map(|sum| sum / total).collect()
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[test]
fn a_sample_has_the_row_that_is_looked_for_and_stands_for_all_the_others() {
    let plain = Softmax { scale: 0.125, ..Softmax::default() };
    for (dims, cache_type, softmax) in [
        (64, CacheType::Q8_0, plain.clone()),
        (
            40,
            CacheType::F16,
            Softmax { sinks: vec![5.0, 6.0, 7.0, 8.0, 7.5, 0.0], ..plain.clone() },
        ),
        (96, CacheType::Q8_0, plain.clone()),
        (256, CacheType::F16, Softmax { softcap: 10.0, ..plain }),
    ] {
        let case = Case::new(dims, softmax);
        let (cache, mut arena) = (case.cache(cache_type), Job::arena());
        let (layer, mut job) = (&cache.layers[0], Job::new(&mut arena, Placement::host()));
        let sketched = layer.device_sketches.as_ref().unwrap().tensors();
        let lists = lists(END - TOKENS..END, 2, sketched.means.shape()[1]);
        let sinks = &case.softmax.sinks;
        let sampler = Sampler {
            graph: job.graph,
            kernel: &layer.kernel,
            store: layer.store.tensors(),
            sketched,
            lists: lists.map(|list| job.send(I32, [list.len(), 1, 1], &list)),
            sinks: (!sinks.is_empty()).then(|| job.send(F32, [6, 1, 1], sinks)),
            size: SIZE,
        };
        let queries = job.send(F32, [dims, 6, TOKENS], &case.queries.concat().concat());
        let found =
            [sampler.attend(queries), sampler.sample(queries).rows].map(|node| job.receive(node));
        let results = layer.device().unwrap().run(job).unwrap().unwrap();
        let [outputs, rows] = found.map(|range| &results[range]);

        for (set, rows) in rows.chunks(NEAR + SIZE).enumerate() {
            let (token, mut far) = (set % TOKENS, rows[NEAR..].to_vec());
            far.sort_unstable();
            let allowed = 4..far_end(END - TOKENS + token) as u32;
            assert!(far.is_sorted_by(|a, b| a < b) && far.iter().all(|row| allowed.contains(row)));
            assert!(far.contains(&(Case::sought(token, set / TOKENS) as u32)), "{dims}, set {set}");
        }
        for (at, output) in outputs.chunks(32).enumerate() {
            let errors = output.iter().zip(case.expected(at / 6, at % 6));
            let worst = errors.map(|(&a, b)| (f32::from_bits(a) - b).abs()).fold(0.0, f32::max);
            // With no weight for the rows that were passed over, the last eighth would be off by 0.2.
            assert!(worst < 0.05, "{dims}, query {at}: {worst}");
        }
    }
}
