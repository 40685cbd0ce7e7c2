//! Keys with a few huge dimensions survive quantizing.

use ripple_llama::{Allocation, Budget, Model, Session, internal::mean_kl, unobserved};

use crate::support::*;

/// `kind` is as in `outlier_model.py`.
fn with_outliers(sandbox: &Sandbox, name: &str, kind: &str) -> Model {
    sandbox.python("outlier_model.py", &[path(name).to_str().unwrap(), kind, kind]);
    Model::load(sandbox.path(kind), &Default::default()).unwrap()
}

/// The logits after each of 256 tokens, with that `share` of the cache.
fn logits(model: &Model, share: f64) -> Vec<Vec<f32>> {
    let text = tokens(model, 511);
    let mut session =
        session(model, None, |s| (s.budget, s.context) = (Budget::Share(share), Some(512)));
    read(&mut session, &text[..255]);
    let step = |&token| {
        session.step(token).unwrap();
        session.logits().unwrap().to_vec()
    };
    let logits = text[255..].iter().map(step).collect();
    let usage = session.usage();
    assert!(usage.bytes as f64 <= share * usage.full_bytes as f64, "{usage:?}");
    logits
}

#[test]
fn skewed_keys_and_a_large_key_bias_cost_little() {
    let (sandbox, model) = (Sandbox::empty(), load("smollm2"));
    let [skewed, biased] = ["skew", "bias"].map(|kind| with_outliers(&sandbox, "smollm2", kind));
    let full = logits(&model, 1.0);
    let [plain, skewed] = [model, skewed].map(|model| mean_kl(&full, &logits(&model, 0.25)));
    let biased = mean_kl(&logits(&biased, 1.0), &logits(&biased, 0.25));
    eprintln!("KL {plain:.4}, {skewed:.4} with skewed keys, and {biased:.4} with a bias");
    assert!(skewed.max(biased) < 1.5 * plain, "{plain}, {skewed}, {biased}");
}

#[test]
fn such_keys_are_saved_as_f16_and_those_that_version_2_rounded_are_read_again() {
    let sandbox = Sandbox::empty();
    let model = with_outliers(&sandbox, "tiny-llama", "skew");
    let new = || {
        session(&model, None, |s| {
            (s.budget, s.allocation) = (Budget::Rows(40), Some(Allocation::Uniform))
        })
    };
    // Two heads, each with an f16 key and a q8_0 value.
    assert_eq!(Session::row_bytes(&new()), [2 * (128 + 68); 3]);
    for (file, cached) in [("chat-3.bin", 90), ("chat-2-skewed.bin", 0)] {
        let (mut chat, mut notices) = (chat(new()), Vec::new());
        let path = format!("{}/gguf-tests/formats/{file}", env!("CARGO_MANIFEST_DIR"));
        chat.load(path, &mut noting(&mut notices)).unwrap();
        assert_eq!(
            notices.iter().any(|notice| notice.contains("rounded")),
            cached == 0,
            "{notices:?}"
        );
        assert_eq!(
            chat.messages()[1].content,
            "Where do herons nest, and when do their eggs hatch?"
        );
        assert_eq!(
            chat.send("And swifts?", &exactly(1), &mut unobserved).unwrap().timings.cache_n,
            cached
        );
    }
}
