//! Every path of the kernel, on every instruction set here, against a naive loop in f64.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::{
    cache::format::CacheType,
    llama::{device::Placement, tensor},
    policy::{
        recall::{Gains, STAND_IN, StandIns, WANTED},
        scorers::Reduce,
    },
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
        let kernel =
            Kernel { isa: Isa::Portable, shape, format, softmax: softmax.into(), may_round: false };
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
        self.weights_with(token, head, &[])
    }

    /// The first rows each count so many times, by their logarithms in `boosts`.
    fn weights_with(&self, token: usize, head: usize, boosts: &[f32]) -> Vec<f64> {
        let Softmax { scale, softcap, sinks, .. } = &*self.kernel.softmax;
        let query = self.queries().get(token, head, self.kernel.shape.dims[0]);
        let power = |key: &Vec<f32>| {
            let logit = key.iter().zip(query).map(|(k, q)| f64::from(k * q * scale)).sum::<f64>();
            let cap = f64::from(*softcap);
            if cap > 0.0 { cap * (logit / cap).tanh() } else { logit }.exp()
        };
        let seen = self.keys.len() - self.tokens + token + 1;
        let mut powers: Vec<f64> = self.keys[..seen].iter().map(power).collect();
        powers.iter_mut().zip(boosts).for_each(|(power, &boost)| *power *= f64::from(boost).exp2());
        let total =
            powers.iter().sum::<f64>() + sinks.get(head).map_or(0.0, |&s| f64::from(s).exp());
        powers.iter().map(|power| power / total).collect()
    }

    fn output(&self, weights: &[f64]) -> Vec<f64> {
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

    /// The last token's attention, with its rows standing in for a tail.
    fn check_boost(&self, kernel: &Kernel, mut parts: [attended::Attended; 3]) {
        let gains = Gains { own: 0.7, sampled: 0.4, means: 0.0 };
        let stands_for = Vec::from_iter((0..self.keys.len()).map(|row| (row % 4) as f32));
        let total = |parts: &[attended::Attended], head| {
            attended::join(kernel, head, parts.iter().map(|part| part.total(head)))
        };
        let counted = |head| {
            let count = |(weight, &absent): (f64, &f32)| {
                [
                    weight,
                    weight.min(STAND_IN.into()),
                    (weight * f64::from(absent)).min(WANTED.into()),
                ]
            };
            Vec::from_iter(
                self.weights(self.tokens - 1, head).into_iter().zip(&stands_for).map(count),
            )
        };
        for head in 0..kernel.shape.heads {
            let all = total(&parts, head);
            let found = parts.iter_mut().map(|part| part.stand_ins(head, all, &stands_for));
            let StandIns { own, sampled, squares } = found.fold(StandIns::default(), StandIns::and);
            let sum =
                |which: usize, power| counted(head).iter().map(|row| row[which].powi(power)).sum();
            assert_close(&[own, sampled, squares], &[sum(1, 1), sum(2, 1), sum(2, 2)], kernel.isa);
            parts.iter_mut().for_each(|part| part.boost(head, all, &stands_for, gains));
        }
        let rows = Rows::of_records(&self.records, kernel.format);
        parts.iter_mut().for_each(|part| part.add_values(kernel, rows));

        for head in 0..kernel.shape.heads {
            let gain = |&[_, own, sampled]: &[f64; 3]| 0.7 * own + 0.4 * sampled;
            let sum = 1.0 + counted(head).iter().map(gain).sum::<f64>();
            let weights =
                Vec::from_iter(counted(head).iter().map(|row| (row[0] + gain(row)) / sum));
            let (all, mut found) = (total(&parts, head), vec![0.0; kernel.shape.dims[1]]);
            parts.iter().for_each(|part| part.add_to(head, all, &mut found));
            assert_close(&found, &self.output(&weights), kernel.isa);
        }
    }

    /// A batch's attention, with most rows from before it coming in runs. Those of a sample count several times.
    fn check_runs(&self, kernel: &Kernel, is_sample: bool, bound: f64) {
        let (heads, size) = (kernel.shape.heads, kernel.format.record_bytes());
        let streamed = (self.keys.len() - self.tokens) * 3 / 4;
        let boost = |row: usize| if is_sample { (row % 5) as f32 / 2.0 } else { 0.0 };
        let boosts = Vec::from_iter((0..streamed).map(boost));
        let mut runs = self.records[..streamed * size].chunks(100 * size).zip(boosts.chunks(100));
        let mut next = |run: &mut wide::Run, _: &[f32]| {
            let Some((records, boosts)) = runs.next() else { return false };
            (run.records, run.boosts) =
                (records.into(), if is_sample { boosts } else { &[] }.into());
            true
        };
        let earlier = Some(wide::Earlier { next: &mut next, turn: &|_, _| {} });
        let rest = Source {
            head: 0,
            rows: Rows::of_records(&self.records[streamed * size..], kernel.format),
        };
        let mut emitted = 0;
        let mut emit = |token: usize, head: usize, found: &[f32]| {
            let expected = self.output(&self.weights_with(token, head, &boosts));
            assert_within(bound, found, &expected, kernel.isa);
            emitted += 1;
        };
        wide::attend(kernel, self.queries(), earlier, rest, 0..self.tokens * heads, &mut emit);
        assert_eq!(emitted, self.tokens * heads);
    }

    fn check(self) {
        let (format, Shape { heads, dims, .. }) = (self.kernel.format, self.kernel.shape);
        let source = Source { head: 0, rows: Rows::of_records(&self.records, format) };
        let outputs: Vec<_> = (0..self.tokens * heads)
            .map(|q| self.output(&self.weights(q / heads, q % heads)))
            .collect();
        let scores = [Reduce::Max, Reduce::Sum].map(|reduce| (reduce, self.scores(reduce)));

        for isa in Isa::all_for(dims) {
            let kernel = Kernel { isa, ..self.kernel.clone() };
            let mut emitted = 0;
            let mut emit = |token: usize, head: usize, found: &[f32]| {
                assert_close(found, &outputs[token * heads + head], isa);
                emitted += 1;
            };
            wide::attend(&kernel, self.queries(), None, source, 0..outputs.len(), &mut emit);
            assert_eq!(emitted, outputs.len());
            self.check_runs(&kernel, false, CLOSE);
            self.check_runs(&kernel, true, CLOSE);
            self.check_runs(&Kernel { may_round: true, ..kernel.clone() }, true, 2e-3);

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

const CLOSE: f64 = 2e-5;

#[track_caller]
fn assert_close(found: &[f32], expected: &[f64], isa: Isa) {
    assert_within(CLOSE, found, expected, isa);
}

#[track_caller]
fn assert_within(bound: f64, found: &[f32], expected: &[f64], isa: Isa) {
    assert_eq!(found.len(), expected.len());
    for (i, (&found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            (f64::from(found) - expected).abs() < bound,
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
