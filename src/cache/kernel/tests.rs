//! Every path of the kernel, on every instruction set here, against a naive loop in f64.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::{
    cache::format::CacheType,
    llama::{device::Placement, tensor},
    policy::scorers::Reduce,
};

/// One KV head's rows and queries, with the attention that they should give.
struct Case {
    kernel: Kernel,
    records: Vec<u8>,
    keys: Vec<Vec<f32>>,
    values: Vec<Vec<f32>>,
    queries: Vec<f32>,
    tokens: usize,
}

impl Case {
    fn new(
        shape: Shape,
        types: [CacheType; 2],
        softmax: Softmax,
        rows: usize,
        tokens: usize,
    ) -> Self {
        Placement::host();
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(rows as u64);
        let mut noise =
            |len: usize| (0..len).map(|_| random.random_range(-2.0..2.0)).collect::<Vec<f32>>();
        let format = Format::new(types, shape).unwrap();
        let (mut records, mut decoded) = (Vec::new(), [Vec::new(), Vec::new()]);
        for (encoding, which) in (0..rows).flat_map(|_| format.0.into_iter().zip(0..2)) {
            let (mut row, mut bytes) = (noise(encoding.dims), vec![0; encoding.bytes()]);
            tensor::quantize(encoding.cache_type.kind(), &row, &mut bytes);
            tensor::dequantize(encoding.cache_type.kind(), &bytes, &mut row);
            records.extend(bytes);
            decoded[which].push(row);
        }
        let [keys, values] = decoded;
        let kernel = Kernel { isa: Isa::Portable, shape, format, softmax: softmax.into() };
        Self {
            kernel,
            records,
            keys,
            values,
            queries: noise(tokens * shape.heads * shape.dims[0]),
            tokens,
        }
    }

    fn queries(&self) -> Queries<'_> {
        let Shape { heads, dims: [dims, _], .. } = self.kernel.shape;
        Queries { data: &self.queries, tokens: self.tokens, strides: [dims, dims * heads] }
    }

    fn weights(&self, token: usize, head: usize) -> Vec<f64> {
        let Softmax { scale, softcap, sinks, .. } = &*self.kernel.softmax;
        let query = self.queries().get(token, head, self.kernel.shape.dims[0]);
        let power = |key: &Vec<f32>| {
            let logit = key.iter().zip(query).map(|(k, q)| f64::from(k * q * scale)).sum::<f64>();
            let cap = f64::from(*softcap);
            if cap > 0.0 { cap * (logit / cap).tanh() } else { logit }.exp()
        };
        let seen = self.keys.len() - self.tokens + token + 1;
        let powers: Vec<f64> = self.keys[..seen].iter().map(power).collect();
        let total =
            powers.iter().sum::<f64>() + sinks.get(head).map_or(0.0, |&s| f64::from(s).exp());
        powers.iter().map(|power| power / total).collect()
    }

    fn output(&self, token: usize, head: usize) -> Vec<f64> {
        let weights = self.weights(token, head);
        let sum = |dim| weights.iter().zip(&self.values).map(|(w, v)| w * f64::from(v[dim])).sum();
        (0..self.kernel.shape.dims[1]).map(|dim: usize| sum(dim)).collect()
    }

    fn scores(&self, reduce: Reduce) -> Vec<f64> {
        let heads = self.kernel.shape.heads;
        let mut scores = vec![0.0; self.keys.len()];
        for query in 0..self.tokens * heads {
            for (score, weight) in scores.iter_mut().zip(self.weights(query / heads, query % heads))
            {
                *score = if reduce == Reduce::Max {
                    weight.max(*score)
                } else {
                    *score + weight / heads as f64
                };
            }
        }
        scores
    }

    /// The last token's attention, with a tail of a quarter shared out among its rows.
    fn check_boost(&self, kernel: &Kernel, mut parts: [attended::Attended; 3]) {
        let (tail, limit) = (0.25, 0.01);
        let total = |parts: &[attended::Attended], head| {
            attended::join(kernel, head, parts.iter().map(|part| part.total(head)))
        };
        for head in 0..kernel.shape.heads {
            let all = total(&parts, head);
            let gain = tail / parts.iter().map(|part| part.clipped(head, all, limit)).sum::<f32>();
            parts.iter_mut().for_each(|part| part.boost(head, all, limit, gain));
        }
        let rows = Rows::of_records(&self.records, kernel.format);
        parts.iter_mut().for_each(|part| part.add_values(kernel, rows));

        let (tail, limit) = (f64::from(tail), f64::from(limit));
        for head in 0..kernel.shape.heads {
            let weights = self.weights(self.tokens - 1, head);
            let clipped: f64 = weights.iter().map(|weight| weight.min(limit)).sum();
            let share = |weight: &f64| (weight + tail * weight.min(limit) / clipped) / (1.0 + tail);
            let sum = |dim: usize| {
                weights.iter().zip(&self.values).map(|(w, v)| share(w) * f64::from(v[dim])).sum()
            };
            let (all, mut found) = (total(&parts, head), vec![0.0; kernel.shape.dims[1]]);
            parts.iter().for_each(|part| part.add_to(head, all, &mut found));
            assert_close(&found, &(0..found.len()).map(sum).collect::<Vec<_>>(), kernel.isa);
        }
    }

    fn check(self) {
        let (format, Shape { heads, dims, .. }) = (self.kernel.format, self.kernel.shape);
        let source = Source { head: 0, rows: Rows::of_records(&self.records, format) };
        let outputs: Vec<_> =
            (0..self.tokens * heads).map(|q| self.output(q / heads, q % heads)).collect();
        let scores = [Reduce::Max, Reduce::Sum].map(|reduce| (reduce, self.scores(reduce)));

        for isa in Isa::all_for(dims) {
            let kernel = Kernel { isa, ..self.kernel.clone() };
            let mut emitted = 0;
            let mut emit = |token: usize, head: usize, found: &[f32]| {
                assert_close(found, &outputs[token * heads + head], isa);
                emitted += 1;
            };
            wide::attend(&kernel, self.queries(), None, source, 0..outputs.len(), &mut emit);

            // The same, with most rows from before the batch coming in runs.
            let streamed = (self.keys.len() - self.tokens) * 3 / 4;
            let mut runs = self.records[..streamed * format.record_bytes()]
                .chunks(100 * format.record_bytes());
            let mut next =
                |records: &mut Vec<u8>| runs.next().map(|run| run.clone_into(records)).map(|()| 0);
            let earlier = Some(wide::Earlier { next: &mut next, turn: &|_, _| {} });
            let rest = Source { rows: source.rows.slice(streamed..self.keys.len()), ..source };
            wide::attend(&kernel, self.queries(), earlier, rest, 0..outputs.len(), &mut emit);
            assert_eq!(emitted, 2 * outputs.len());

            for (reduce, expected) in &scores {
                assert_close(
                    &score::attention(&kernel, self.queries(), source, *reduce),
                    expected,
                    isa,
                );
            }

            let last = self.queries().of_token(self.tokens - 1);
            let weighed = |index| {
                let mut part = attended::Attended::default();
                part.weigh(&kernel, last, 0, source.rows, index, 3);
                part
            };
            self.check_boost(&kernel, [0, 1, 2].map(weighed));
            let mut parts = [0, 1, 2].map(weighed);
            parts.iter_mut().for_each(|part| part.add_values(&kernel, source.rows));
            for head in 0..heads {
                let all = attended::join(&kernel, head, parts.iter().map(|part| part.total(head)));
                let (mut found, mut scores) = (vec![0.0; dims[1]], vec![0.0; self.keys.len()]);
                for part in &parts {
                    part.add_to(head, all, &mut found);
                    part.raise(head, all, &mut scores);
                }
                assert_close(&scores, &self.weights(self.tokens - 1, head), isa);
                assert_close(&found, &outputs[(self.tokens - 1) * heads + head], isa);
            }
        }
    }
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f64], isa: Isa) {
    assert_eq!(found.len(), expected.len());
    for (i, (&found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            (f64::from(found) - expected).abs() < 2e-5,
            "{isa:?} at {i}: {found} for {expected}"
        );
    }
}

proptest! {
    #![proptest_config(crate::policy::seeded(60))]

    #[test]
    fn attention_and_scores_match_a_naive_loop(
        heads in 1..10usize,
        dims in prop::array::uniform2(prop::sample::select(vec![32usize, 64, 96, 128])),
        types in prop::array::uniform2(prop::sample::select(vec![CacheType::F16, CacheType::Q8_0, CacheType::Q4_0])),
        softcap in prop::sample::select(vec![0.0, 3.0]),
        has_sinks: bool,
        before in prop_oneof![0..3usize, 0..600usize],
        tokens in prop_oneof![1..3usize, 1..70usize],
    ) {
        let sinks = (0..heads).filter(|_| has_sinks).map(|head| head as f32).collect();
        let softmax = Softmax { scale: 0.15, softcap, sinks, sees_ahead: false };
        let case = Case::new(Shape { heads, kv_heads: 1, dims, is_latent: false }, types, softmax, before + tokens, tokens);
        case.check();
    }
}

#[test]
fn long_layers_and_odd_head_sizes_match_too() {
    for (dims, rows) in [(16, 4000), (40, 90), (20, 90), (256, 90)] {
        let softmax = Softmax { scale: 0.1, ..Softmax::default() };
        let shape = Shape { heads: 3, kv_heads: 1, dims: [dims; 2], is_latent: false };
        Case::new(shape, [CacheType::F16; 2], softmax, rows, 32).check();
    }
}
