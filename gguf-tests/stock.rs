//! With nothing evicted, both stores give what stock llama.cpp gives.

use ripple_llama::{Budget, CacheType, Model, Settings, internal::mean_kl};

use crate::support::*;

/// Checks a prompt of two chunks, a batch, and single tokens.
#[track_caller]
pub fn assert_matches_stock(model: &Model, limit: f64, change: impl Fn(&mut Settings)) {
    let text = tokens(model, 340);
    let logits = |more: &dyn Fn(&mut Settings)| {
        let mut session = session(model, None, |s| {
            (s.budget, s.chunk) = (Budget::Share(1.0), 200);
            change(s);
            more(s);
        });
        let mut logits = vec![read(&mut session, &text[..300])];
        logits.extend(session.feed(&text[300..324]).unwrap());
        logits.extend(one_by_one(&mut session, &text[324..]));
        logits
    };
    let expected = logits(&|s| s.stock = true);
    for attention in STORES {
        let kl = mean_kl(&expected, &logits(&|s| s.attention = attention));
        eprintln!("{} on {attention:?}: KL {kl:.1e}", model.name());
        assert!(kl < limit, "{} on {attention:?}: {kl}", model.name());
    }
}

#[test]
fn smollm2_matches() {
    assert_matches_stock(&smollm2_f16(), 1e-4, |_| {});
}

#[test]
fn gpt2_matches() {
    assert_matches_stock(&load("gpt2"), 1e-4, |_| {});
}

#[test]
fn any_number_of_threads_matches() {
    for threads in [1, 3] {
        assert_matches_stock(&load("tiny-llama"), 1e-4, |s| s.threads = Some(threads));
    }
}

#[test]
fn any_number_of_layers_on_a_gpu_matches() {
    for (name, layers) in
        [("tiny-llama", 0), ("tiny-llama", 2), ("tiny-gemma4", 3), ("tiny-qwen35", 4)]
    {
        assert_matches_stock(&spread(name, Vec::new(), Some(layers)), 1e-4, |_| {});
    }
}

#[test]
fn quantized_caches_match_with_their_rotation() {
    // ggml rounds the queries to 8 bits for quantized keys, and the kernel does not. Without the
    // rotation the rows would round differently, and q4_0 would be off by 1e-2.
    for name in ["tiny-llama", "tiny-phi3", "tiny-gemma4"] {
        for types in [[CacheType::Q8_0; 2], [CacheType::Q4_0; 2], [CacheType::Q8_0, CacheType::F16]]
        {
            let limit = if types[0] == CacheType::Q4_0 { 5e-3 } else { 2e-4 };
            assert_matches_stock(&load(name), limit, |s| [s.key_type, s.value_type] = types);
        }
    }
}

#[test]
fn the_full_bytes_are_those_that_stock_allocates() {
    let model = load("smollm2");
    let expected = 2048 * 30 * 3 * 64 * 2 * 2;
    assert_eq!(stock(&model).usage().bytes, expected);
    let ours = session(&model, None, |s| s.budget = Budget::Share(1.0)).usage();
    assert_eq!((ours.bytes, ours.full_bytes), (0, expected));
}
