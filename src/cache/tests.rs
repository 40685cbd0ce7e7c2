//! Random histories of a layer, at every site, against a naive model: a list of all records ever
//! written, and for each head the set of positions that it holds.

use std::collections::BTreeSet;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng, seq::IteratorRandom};

use super::*;
use crate::{
    llama::{device::Placement, layers::Shape},
    policy::{
        Position,
        recall::{PROTECTED, SKETCH_STEP},
        scorers::Signal,
    },
};

#[derive(Clone, Debug)]
enum Step {
    Append(usize),
    /// Keep this percentage of the rows held.
    Evict(usize),
    /// Hold this percentage of all tokens.
    Recall(usize),
    /// Let a few pages from the log take the places of other rows.
    Fetch,
    RollBack(usize),
    Shrink,
    Relocate(Site),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        3 => (1..300usize).prop_map(Step::Append),
        2 => (0..=100usize).prop_map(Step::Evict),
        2 => (0..=100usize).prop_map(Step::Recall),
        2 => (1..200usize).prop_map(Step::RollBack),
        4 => Just(Step::Fetch),
        1 => Just(Step::Shrink),
        2 => prop::sample::select(vec![Site::Device, Site::Mapped, Site::Kernel]).prop_map(Step::Relocate),
    ];
    prop::collection::vec(step, 1..25)
}

const SHAPE: Shape = Shape { heads: 2, kv_heads: 2, dims: [96, 64], is_latent: false };

fn cache(attention: Attention, cache_type: CacheType, layers: usize, signal: Signal) -> Cache {
    let mut model = Layers::default();
    for index in 0..layers {
        model.cached.push(Cached {
            partners: (0..SHAPE.dims[0]).collect(),
            index,
            shape: SHAPE,
            placement: Placement::host(),
            sliding: false,
        });
        model.softmax.push(None);
    }
    let options = Options {
        fold: None,
        mapping: Some(options::Mapping { rows: 1 << 14, bytes: usize::MAX }),
        stock: false,
        attention,
        types: [cache_type; 2],
        signal,
        batch: 8,
        threads: 1,
    };
    Cache::new(&Arc::new(model), &options).unwrap()
}

#[test]
fn scoring_many_layers_takes_the_memory_of_one() {
    let signal = Signal::Attention { queries: 32, reduce: crate::policy::scorers::Reduce::Max };
    let mut cache = cache(Attention::Ggml, CacheType::F16, 20, signal);
    for layer in &mut cache.layers {
        layer.reserve(2000, 0).unwrap();
        layer.append(2000);
    }
    assert!(cache.signals(signal, |_, _| true).unwrap().iter().all(Option::is_some));
    let bytes = cache.layers[0].device().unwrap().scratch_bytes();
    assert!((1..=graph::scoring_bytes(SHAPE, 2000)).contains(&bytes), "{bytes}");
}

proptest! {
    #![proptest_config(crate::policy::seeded(120))]

    #[test]
    fn every_row_is_the_record_of_the_position_that_it_claims(
        steps in steps(),
        attention in prop::sample::select(vec![Attention::Auto, Attention::Ggml]),
        cache_type in prop::sample::select(vec![CacheType::F16, CacheType::Q8_0, CacheType::Q4_0]),
        seed: u64,
    ) {
        let (mut cache, folder) = (cache(attention, cache_type, 1, Signal::None), tempfile::tempdir().unwrap());
        cache.open_log(folder.path());
        let (size, mut random) = (cache.layers[0].record_bytes(), rand_chacha::ChaCha8Rng::seed_from_u64(seed));
        let mut written: [Vec<Vec<u8>>; 2] = Default::default();
        let mut held: [BTreeSet<usize>; 2] = Default::default();

        for step in steps {
            let (layer, mut end, rows) = (&mut cache.layers[0], written[0].len(), held[0].len());
            // Only the kernel takes rows from the log.
            let fetches = matches!(step, Step::Fetch | Step::Recall(_))
                || matches!(step, Step::RollBack(count) if count.min(end) > layer.index().tail());
            if fetches || (layer.site() == Site::Mapped && matches!(step, Step::Evict(_))) {
                layer.relocate(Site::Kernel).unwrap();
            }
            match step {
                Step::Relocate(site) => {
                    if layer.is_on_kernel() && site != Site::Kernel && attention == Attention::Ggml {
                        held = [(); 2].map(|()| (0..end).collect());
                    }
                    layer.relocate(site).unwrap();
                }
                Step::Append(count) => {
                    layer.reserve(rows + count, 0).unwrap();
                    for head in 0..2 {
                        // Any bytes, NaNs included: rows must move without being looked at.
                        written[head].extend((0..count).map(|_| (0..size).map(|_| random.random()).collect()));
                        layer.write_rows(head, rows, &written[head][end..].concat());
                        held[head].extend(end..end + count);
                    }
                    layer.append(count);
                }
                Step::Fetch if end < SKETCH_STEP => {}
                Step::Fetch => {
                    cache.flush(SketchFit { horizon: end, queries: 0 }).unwrap();
                    let layer = &mut cache.layers[0];
                    for (held, swaps) in held.iter_mut().zip(recall::tests::fetch_at_random(layer, &mut random, &written)) {
                        for (left, came) in swaps {
                            prop_assert!(!PROTECTED.covers(Position::at(left), end));
                            prop_assert!(held.remove(&left) && held.insert(came));
                        }
                    }
                }
                Step::Shrink => layer.shrink_to(0).unwrap(),
                Step::RollBack(count) if layer.truncate(end.saturating_sub(count)) => {
                    written.iter_mut().for_each(|records| records.truncate(end.saturating_sub(count)));
                    held.iter_mut().for_each(|held| held.retain(|at| at + count < end));
                }
                Step::Evict(amount) | Step::Recall(amount) | Step::RollBack(amount) => {
                    let (pools, count) = match step {
                        Step::Evict(_) => (held.clone(), rows * amount / 100),
                        Step::Recall(_) => ([(); 2].map(|()| (0..end).collect()), end * amount / 100),
                        _ => {
                            end = end.saturating_sub(amount);
                            ([(); 2].map(|()| (0..end).collect()), rows.min(end))
                        }
                    };
                    held = pools.map(|pool| pool.into_iter().sample(&mut random, count).into_iter().collect());
                    written.iter_mut().for_each(|records| records.truncate(end));
                    layer.spill_rows().unwrap();
                    let wanted = held.clone().map(|held| held.into_iter().map(Position::at).collect());
                    match step {
                        Step::Evict(_) if rows > 0 => {
                            let heads = layer.index().heads().iter().zip(&held);
                            let gone = heads.map(|(all, held)| (0..rows).filter(|&row| !held.contains(&all[row].index())).collect());
                            let gone: Vec<_> = gone.collect();
                            cache.evict(end, |_, _| Some(gone.clone())).unwrap();
                        }
                        _ => layer.keep(&wanted, end).unwrap(),
                    }
                }
            }

            let layer = &cache.layers[0];
            prop_assert!(layer.is_complete() && layer.index().end() == written[0].len());
            for head in 0..2 {
                let positions: Vec<usize> = layer.index().heads()[head].iter().map(|at| at.index()).collect();
                prop_assert_eq!(positions.len(), held[head].len());
                prop_assert_eq!(&positions.iter().copied().collect::<BTreeSet<_>>(), &held[head]);
                prop_assert!(layer.records(head).chunks(size).eq(positions.iter().map(|&at| &written[head][at])));
                let mut all = vec![0; written[head].len() * size];
                layer.read_tokens(head, 0, &mut all).unwrap();
                prop_assert!(all == written[head].concat());
            }
        }
    }
}
