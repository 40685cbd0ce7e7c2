//! The scan against a naive loop, the estimator's bias, and which rows come and go.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    head::{Arrivals, Pages},
    rotation::Rotation,
    sketch::{Sketches, place},
    *,
};
use crate::{
    cache::{
        format::{CacheType, Format},
        kernel::{
            Isa, Kernel, NEVER,
            lookup::Lookup,
            scan::{self, Sketched},
            shares,
        },
        layer::Layer,
    },
    llama::layers::Softmax,
    policy::{
        Position,
        recall::{BLOCK, MOST_PAGES, PAGE_TOKENS, WANTED},
    },
};

fn noise(random: &mut ChaCha8Rng, len: usize) -> Vec<f32> {
    (0..len).map(|_| random.random_range(-1.0..1.0) + random.random_range(-1.0..1.0)).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn kernel(dims: usize, softcap: f32) -> Kernel {
    let shape = Shape { heads: 1, kv_heads: 1, dims: [dims; 2], is_latent: false };
    Kernel {
        isa: Isa::best_for([dims; 2]),
        shape,
        format: Format::new([CacheType::F16; 2], shape).unwrap(),
        softmax: Softmax { scale: (dims as f32).powf(-0.5), softcap, ..Softmax::default() }.into(),
        may_round: false,
    }
}

/// The keys serve as values too.
fn sketch(keys: &[f32], rotation: &Rotation) -> Sketches {
    let dims = rotation.balance().len();
    let mut sketches = Sketches::new([dims; 2]);
    keys.chunks(BLOCK * dims).for_each(|keys| sketches.push(&mut keys.to_vec(), keys, rotation));
    sketches
}

fn lookup(kernel: &Kernel, rotation: &Rotation, query: &[f32], offset: f32) -> Lookup {
    let mut lookup = Lookup::default();
    lookup.set(kernel, rotation, query);
    lookup.offset = offset;
    lookup
}

fn estimates(kernel: &Kernel, sketches: &Sketches, lookups: &mut [Lookup]) -> Vec<f32> {
    let (mut all, rows) = (Vec::new(), Sketched::all(sketches));
    scan::scan(kernel, rows, lookups, f32::NEG_INFINITY, &mut |_, block| all.extend(block));
    all.truncate(sketches.len());
    all
}

type Scan = fn(&Kernel, Sketched<'_>, &mut [Lookup], f32, scan::Found<'_>);

/// The scan on each instruction set here, and at the width of AVX-512.
fn scans(kernel: &Kernel) -> Vec<(Kernel, Scan)> {
    let on = |isa| (Kernel { isa, ..kernel.clone() }, scan::scan as Scan);
    let wide = kernel.shape.dims[0]
        .is_multiple_of(16)
        .then(|| (kernel.clone(), scan::in_16_lanes as Scan));
    Isa::all_for(kernel.shape.dims).into_iter().map(on).chain(wide).collect()
}

/// The estimate of a dot product, and the most by which the scan's tables can round it.
fn naive(sketches: &Sketches, rotation: &Rotation, query: &[f32], token: usize) -> (f32, f32) {
    let (block, row, mut rotated) = (
        super::sketch::Block::new(sketches.bytes_from(token / BLOCK), [query.len(); 2]),
        token % BLOCK,
        query.to_vec(),
    );
    rotation.apply_to_query(&mut rotated);
    let mean: Vec<f32> = block.mean.iter().map(|&m| f32::from(m as i8) * block.mean_step).collect();
    let sign =
        |dim: usize| f32::from(block.signs[dim / 8][place(row)] >> (dim % 8) & 1) * 2.0 - 1.0;
    let signs: Vec<f32> = (0..query.len()).map(sign).collect();
    let scale = f32::from(block.scales[row]) * block.scale_step;
    let sizes = rotated.chunks(4).map(|four| four.iter().map(|value| value.abs()).sum::<f32>());
    let half_step = sizes.fold(0.0, f32::max) / 31.0;
    (
        dot(query, &mean) + scale * dot(&rotated, &signs),
        scale * half_step * query.len() as f32 / 4.0,
    )
}

proptest! {
    #![proptest_config(crate::policy::seeded(60))]

    #[test]
    fn the_scan_matches_a_naive_loop_at_every_vector_width(
        dims in prop::sample::select(vec![16usize, 20, 40, 64, 96, 128, 256]),
        tokens in 1..300usize,
        group in 1..6usize,
        softcap in prop::sample::select(vec![0.0, 3.0]),
        seed: u64,
    ) {
        let (mut random, kernel) = (ChaCha8Rng::seed_from_u64(seed), kernel(dims, softcap));
        let rotation = Rotation::new(noise(&mut random, dims).iter().map(|x| (x / 4.0).exp()).collect());
        let keys: Vec<f32> = noise(&mut random, tokens * dims).iter().map(|x| x + 1.0).collect();
        let (sketches, queries) = (sketch(&keys, &rotation), noise(&mut random, group * dims));
        let offsets = noise(&mut random, group);
        let group = || queries.chunks(dims).zip(&offsets);
        let mut lookups: Vec<_> = group().map(|(query, &offset)| lookup(&kernel, &rotation, query, offset)).collect();

        let run = |(kernel, scan): (Kernel, Scan)| {
            let mut all = Vec::<f32>::new();
            scan(&kernel, Sketched::all(&sketches), &mut lookups, f32::NEG_INFINITY, &mut |_, block| all.extend(block));
            all
        };
        let runs: Vec<_> = scans(&kernel).into_iter().map(run).collect();
        let (mut errors, mut bounds) = (0.0, 0.0);
        for token in 0..tokens {
            let (mut expected, mut bound) = (f32::MIN, 0.0_f32);
            for (query, offset) in group() {
                let (product, rounding) = naive(&sketches, &rotation, query, token);
                expected = expected.max(kernel.logit(&[product], &[1.0]) - offset);
                bound = bound.max(rounding * kernel.softmax.scale * std::f32::consts::LOG2_E + 1e-4);
            }
            prop_assert!((runs[0][token] - expected).abs() <= bound, "{} for {expected}", runs[0][token]);
            prop_assert!(runs.iter().all(|run| (run[token] - runs[0][token]).abs() < 1e-4));
            (errors, bounds) = (errors + (runs[0][token] - expected).abs(), bounds + bound);
        }
        // Roundings mostly cancel.
        prop_assert!(errors < 0.5 * bounds);
    }

    #[test]
    fn each_row_that_is_not_held_is_either_found_or_in_the_tail(tokens in 1..300usize, bar in -9.0..-3.0f32, seed: u64) {
        let (mut random, kernel, rotation) = (ChaCha8Rng::seed_from_u64(seed), kernel(64, 0.0), Rotation::new(vec![1.0; 64]));
        let values = noise(&mut random, tokens * 64);
        let (sketches, queries) = (sketch(&values, &rotation), noise(&mut random, 2 * 64));
        let mean = |block: &[f32], dim: usize| block[dim..].iter().step_by(64).sum::<f32>() / (block.len() / 64) as f32;
        let means: Vec<Vec<f32>> = values.chunks(BLOCK * 64).map(|block| (0..64).map(|dim| mean(block, dim)).collect()).collect();
        let held: Vec<u64> = (0..sketches.blocks()).map(|_| random.random()).collect();
        let absent = || (0..tokens).filter(|token| held[token / BLOCK] >> (token % BLOCK) & 1 == 0);
        let lookups = || [0, 1].map(|i| lookup(&kernel, &rotation, &queries[i * 64..][..64], 6.0 + i as f32));

        for (kernel, scan) in scans(&kernel) {
            let alone = lookups().map(|lookup| estimates(&kernel, &sketches, &mut [lookup]));
            let (mut lookups, mut found) = (lookups(), Vec::new());
            let rows = Sketched { except: &held, ..Sketched::all(&sketches) };
            scan(&kernel, rows, &mut lookups, bar, &mut |block, logits| {
                assert!(logits.iter().all(|&logit| logit == NEVER || logit > -99.0));
                found.extend((block * BLOCK..).zip(logits).filter(|(_, logit)| **logit > bar).map(|(token, _)| token));
            });
            prop_assert_eq!(found, absent().filter(|&token| alone[0][token].max(alone[1][token]) > bar).collect::<Vec<_>>());
            for (lookup, logits) in lookups.iter().zip(&alone) {
                let tail: f32 = absent().map(|token| logits[token]).filter(|&logit| logit < bar).map(f32::exp2).sum();
                prop_assert!((lookup.tail - tail).abs() <= 0.04 * tail + 1e-20, "{} for {tail}", lookup.tail);
                for (dim, found) in lookup.tail_values[..64].iter().enumerate() {
                    let low = absent().filter(|&token| logits[token] < bar);
                    let terms = low.map(|token| logits[token].exp2() * means[token / BLOCK][dim]);
                    let (expected, size) = (terms.clone().sum::<f32>(), terms.map(f32::abs).sum::<f32>());
                    prop_assert!((found - expected).abs() <= 0.04 * size + 0.01 * tail + 1e-20, "{found} for {expected}");
                }
            }
        }
    }
}

/// Fetches random pages into each head, as a graph would, and checks what arrives against all
/// `written` records. Returns for each head the tokens that left, with those that came.
pub(in crate::cache) fn fetch_at_random(
    layer: &mut Layer,
    random: &mut ChaCha8Rng,
    written: &[Vec<Vec<u8>>],
) -> Vec<Vec<(usize, usize)>> {
    layer.begin_recall(0);
    let (recall, end, size) =
        (layer.recall.clone().unwrap(), layer.index.end(), layer.record_bytes());
    let (mut swaps, sketched) = (Vec::new(), layer.sketched());
    for (index, mut head) in recall.heads().enumerate() {
        let (mut pages, mut arrivals) = (Pages::default(), Arrivals::default());
        for _ in 0..MOST_PAGES {
            pages.raise(random.random_range(..sketched / PAGE_TOKENS), random.random());
        }
        head.fetch(layer.format(), &recall.log, index, &pages, &mut arrivals);
        let before = head.positions.clone();
        let tokens = pages.iter().flat_map(|(page, _)| (page * PAGE_TOKENS..).take(PAGE_TOKENS));
        let absent: Vec<_> = tokens.map(Position::at).filter(|at| !before.contains(at)).collect();
        assert_eq!(arrivals.positions, absent);
        assert!(
            arrivals.records.chunks(size).eq(absent.iter().map(|at| &written[index][at.index()]))
        );

        head.scores.iter_mut().chain(&mut arrivals.scores).for_each(|used| *used = random.random());
        let mut swapped = Vec::new();
        head.admit(&arrivals, end, |arrival, row| {
            layer.write_rows(index, row, &arrivals.records[arrival * size..][..size]);
            swapped.push((before[row].index(), absent[arrival].index()));
        });
        swaps.push(swapped);
    }
    layer.end_recall();
    assert!(layer.take_failure().is_none());
    swaps
}

#[test]
fn a_batchs_shares_are_the_root_mean_square_of_its_estimated_weights() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for (dims, count, far) in
        [(64, 1, 4..90), (128, 13, 4..1500), (256, 30, 70..700), (40, 5, 0..640)]
    {
        let (kernel, rotation) = (kernel(dims, 0.0), Rotation::new(vec![1.0; dims]));
        let sketches = sketch(&noise(&mut random, (far.end + 50) * dims), &rotation);
        let (queries, totals) = (noise(&mut random, count * dims), noise(&mut random, count));
        let batch = || queries.chunks(dims).zip(totals.iter().map(|total| total + 8.0));
        let mut squares = vec![0.0; far.len()];
        for (query, total) in batch() {
            let logits =
                estimates(&kernel, &sketches, &mut [lookup(&kernel, &rotation, query, total)]);
            let weights = || logits[far.clone()].iter().map(|logit| logit.exp2());
            let sum = 1.0 + weights().sum::<f32>();
            squares
                .iter_mut()
                .zip(weights())
                .for_each(|(square, weight)| *square += (weight / sum).powi(2));
        }
        for isa in Isa::all_for([dims; 2]) {
            let kernel = Kernel { isa, ..kernel.clone() };
            let found = shares::estimate(&kernel, &sketches, &rotation, far.clone(), batch());
            assert_eq!(found.len(), far.len());
            for (found, square) in found.iter().zip(&squares) {
                let ratio = found / (square / count as f32).sqrt();
                assert!((0.9..1.1).contains(&ratio), "{isa:?}, {dims}: {ratio}");
            }
        }
    }
}

#[test]
fn a_rotation_keeps_dot_products() {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    for dims in [4, 20, 64, 96] {
        let [mut query, mut key] = [(); 2].map(|()| noise(&mut random, dims));
        let samples = [(); 2].map(|()| noise(&mut random, 3 * dims));
        let (rotation, before) = (
            Rotation::fitted(&Vec::from_iter(0..dims), &samples[0], &samples[1]),
            dot(&query, &key),
        );
        rotation.apply_to_query(&mut query);
        rotation.apply_to_key(&mut key);
        assert!((dot(&query, &key) - before).abs() < 1e-4, "{dims}");
    }
}

/// The scale with the least error would give 0.64 of the large logits, and so miss them.
#[test]
fn estimates_are_unbiased_even_for_the_keys_that_a_query_is_aimed_at() {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    for dims in [64, 96, 128] {
        let (kernel, rotation) = (kernel(dims, 0.0), Rotation::new(vec![1.0; dims]));
        let keys = noise(&mut random, 512 * dims);
        let sketches = sketch(&keys, &rotation);
        let (mut aimed, mut errors) = ([0.0; 2], Vec::new());
        for (token, key) in keys.chunks(dims).enumerate() {
            let query: Vec<f32> =
                key.iter().zip(noise(&mut random, dims)).map(|(k, n)| k + n).collect();
            let found =
                estimates(&kernel, &sketches, &mut [lookup(&kernel, &rotation, &query, 0.0)]);
            aimed = [aimed[0] + found[token], aimed[1] + kernel.logit(&query, key)];
            let error = |(key, found): (&[f32], &f32)| f64::from(found - kernel.logit(&query, key));
            errors.extend(keys.chunks(dims).zip(&found).map(error));
        }
        let (ratio, bias) = (aimed[0] / aimed[1], crate::stats::mean(&errors));
        assert!((ratio - 1.0).abs() < 0.02 && bias.abs() < 0.02, "{dims}: {ratio}, {bias}");
    }
}

/// A head with sketches of `keys`, which holds the first 8 and the last 32 of 320 tokens.
fn head(keys: &[f32]) -> Head {
    let (mut head, rotation) = (Head::new([64; 2]), Rotation::new(vec![1.0; 64]));
    (head.sketches, head.rotation) = (sketch(keys, &rotation), Some(rotation));
    let held: Vec<Position> = (0..8).chain(288..320).map(Position::at).collect();
    head.begin(&held, 320..320, 40);
    head.split.spilled = 320;
    head
}

#[test]
fn the_page_of_the_key_that_is_looked_for_is_wanted_unless_that_is_held() {
    let (kernel, keys) = (kernel(64, 0.0), noise(&mut ChaCha8Rng::seed_from_u64(0), 320 * 64));
    let head = head(&keys);
    for (token, key) in keys.chunks(64).enumerate() {
        let query: Vec<f32> = key.iter().map(|value| value * 4.0).collect();
        // This puts the bar at a 32nd of the key's weight.
        let offset = kernel.logit(&query, key) - 5.0 - WANTED.log2();
        let mut lookups = [lookup(&kernel, head.rotation(), &query, offset)];
        let parts =
            (0..3).map(|part| head.wanted(&kernel, &mut lookups, part, 3, Default::default()));
        let pages: Vec<usize> = parts
            .flat_map(|pages| pages.iter().map(|(page, _)| page).collect::<Vec<_>>())
            .collect();
        let expected = (8..288).contains(&token).then_some(token / PAGE_TOKENS);
        assert_eq!(pages, Vec::from_iter(expected), "{token}");
    }
}

#[test]
fn arrivals_take_the_least_used_rows_that_are_not_protected() {
    let mut head = head(&vec![0.0; 320 * 64]);
    head.scores.fill(0.0);
    head.scores[4..8].copy_from_slice(&[0.3, 0.1, 0.9, 0.2]);
    let (positions, scores) = ([100, 101, 102].map(Position::at).into(), vec![0.25, 0.8, 0.28]);
    head.admit(&Arrivals { records: Vec::new(), positions, scores }, 320, |_, _| {});
    assert_eq!(head.positions[..9], [0, 1, 2, 3, 4, 101, 6, 102, 288].map(Position::at));
}

#[test]
fn a_row_that_has_a_sketch_but_is_not_in_the_log_never_gives_way() {
    let mut head = head(&vec![0.0; 320 * 64]);
    head.split.spilled = 6;
    head.scores.fill(0.0);
    let (positions, scores) = ([100, 101, 102].map(Position::at).into(), vec![0.3, 0.2, 0.1]);
    head.admit(&Arrivals { records: Vec::new(), positions, scores }, 320, |_, _| {});
    assert_eq!(head.positions[6..8], [6, 7].map(Position::at));
    assert!(head.positions[4..6].iter().all(|at| at.index() >= 100));
}

#[test]
fn a_read_that_fails_brings_no_row_and_is_reported() {
    let (mut head, folder) = (head(&vec![0.0; 320 * 64]), tempfile::tempdir().unwrap());
    let empty = LayerLog {
        whole: crate::cache::log::Log::new(folder.path(), 256).into(),
        before: 0,
        record_bytes: 256,
        len: 0,
    };
    let (mut pages, mut arrivals) = (Pages::default(), Arrivals::default());
    pages.offer(20, 0.0);
    head.fetch(kernel(64, 0.0).format, &empty, 0, &pages, &mut arrivals);
    assert!(arrivals.records.is_empty() && arrivals.positions.is_empty());
    assert!(head.failure.unwrap().to_string().contains("spill file"));
}
