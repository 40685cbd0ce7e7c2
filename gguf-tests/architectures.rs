//! Each supported architecture, on a tiny model with random weights.

use ripple_llama::{
    Budget, LayerKind, Session,
    internal::{kl, logits_of_trials},
    unobserved,
};

use crate::{
    folding::assert_folded_keys_are_right, stock::assert_matches_stock,
    streaming::assert_streams_exactly, support::*,
};

/// Midway between what was measured on these models: a KL of up to 5e-4 for evicting one row, and
/// of at least 2e-2 for a probe that stays.
const NO_TRACE: f64 = 3e-3;

/// `kinds` has a letter for each layer: Full, Sliding, sHared or Recurrent.
fn check(name: &str, kinds: &str) {
    let model = load(&format!("tiny-{name}"));
    let letter = |kind| match kind {
        LayerKind::Full => 'F',
        LayerKind::Sliding => 'S',
        LayerKind::Shared => 'H',
        _ => 'R',
    };
    assert_eq!(model.layer_kinds().into_iter().map(letter).collect::<String>(), kinds);
    assert_matches_stock(&model, 1e-4, |_| {});
    assert_streams_exactly(&model);

    let (profile, text) = (quick_profile(&model), tokens(&model, 420));
    for (layer, kind) in kinds.chars().enumerate() {
        assert_eq!(
            profile.sensitivity(layer).is_some_and(|sensitivity| sensitivity > 0.0),
            kind == 'F'
        );
    }
    let (expected, state) = (read(&mut stock(&model), &text), Sandbox::with("tiny-llama"));
    for attention in STORES {
        // Evict, generate far past the sliding window, save, load, roll back and recall.
        for pack in [false, true] {
            let new = |budget| {
                session(&model, Some(&profile), |s| {
                    (s.budget, s.attention, s.pack) = (budget, attention, pack)
                })
            };
            let mut first = new(Budget::Rows(80));
            let again = |session: &mut Session| {
                let reused = session.read(&text, &mut unobserved).unwrap().reused;
                // What evicts nothing has no need to go back as far.
                let evicts = session.usage().budgets.iter().any(|&rows| (1..420).contains(&rows));
                assert!(reused == 420 - 256 || (!evicts && reused == 420 - 32), "{reused}");
                session.logits().unwrap().to_vec()
            };
            let reading = first.read(&text, &mut unobserved).unwrap();
            let original = first.logits().unwrap().to_vec();
            first.generate(reading, &exactly(100), &mut unobserved).unwrap();
            let usage = first.usage();
            // A device has all rows in the host's memory.
            let most = if attention == STORES[0] { 88 } else { 520 };
            assert!(
                usage.rows.iter().sum::<usize>() <= kinds.matches('F').count() * most,
                "{usage:?}"
            );
            assert!(usage.fetched_rows > 0);
            first.save(state.path("state")).unwrap();
            let [mut second, mut whole] = [Budget::Rows(80), Budget::Share(1.0)].map(|budget| {
                let mut session = new(budget);
                session.load(state.path("state"), &mut unobserved).unwrap();
                session
            });
            assert!(again(&mut first) == original && again(&mut second) == original);
            // One chunk read the text, so only the rounding of packed rows stands between all of
            // its rows and stock's.
            for logits in [original, again(&mut whole)] {
                let kl = kl(&expected, &logits);
                assert!(kl < if pack { 1e-3 } else { 1e-4 }, "{attention:?}, {pack}: {kl}");
            }
        }

        // A probe runs after 448 tokens, and evicts one row. It must leave no trace.
        let mut probing = session(&model, None, |s| {
            (s.budget, s.chunk, s.attention, s.recall) =
                (Budget::Rows(447), 64, attention, Some(false));
            s.allocation = Some(ripple_llama::Allocation::Uniform);
        });
        let longer = tokens(&model, 490);
        let with_probe = [&longer[..448], &longer[458..], &longer[448..]].concat();
        let expected = read(&mut stock(&model), &longer);
        let [found, trace] = [read(&mut probing, &longer), read(&mut stock(&model), &with_probe)]
            .map(|logits| kl(&expected, &logits));
        eprintln!(
            "{name} on {attention:?}: KL {found:.1e} after a probe, {trace:.1e} if it stayed"
        );
        assert!(found < NO_TRACE && NO_TRACE < trace, "{attention:?}: {found}, {trace}");

        // A profile's trials start at their own layer, unless a later one reads an earlier one's rows.
        let settings = settings(&model, |s| s.attention = attention);
        let [whole, cut] = [false, true]
            .map(|cut| logits_of_trials(&model, &settings, &text[..200], cut).unwrap());
        assert!(whole.0 == cut.0 && whole.0[1..].iter().all(|trial| *trial != whole.0[0]));
        let is_on_cpu = !cfg!(any(
            feature = "cuda",
            feature = "metal",
            feature = "rocm",
            feature = "vulkan",
            target_os = "macos"
        ));
        assert!(!is_on_cpu || kinds.contains('H') || cut.1 == kinds.matches('F').count());
    }
}

macro_rules! architectures {
    ($($test:ident: $name:literal $kinds:literal,)*) => {$(
        #[test]
        fn $test() {
            check($name, $kinds);
            assert_folded_keys_are_right(concat!("tiny-", $name));
        }
    )*};
}

architectures! {
    llama: "llama" "FFF",
    mistral: "mistral" "FFF",
    qwen2: "qwen2" "FF",
    qwen3: "qwen3" "FFF",
    qwen3_moe: "qwen3moe" "FFF",
    phi3: "phi3" "FF",
    gemma2: "gemma2" "SFSFSF",
    gemma3: "gemma3" "SSFSSFSSF",
    gemma3n: "gemma3n" "SSSSFSSSSFSSSSFSSSSFHH",
    gemma4: "gemma4" "SFSFSFHH",
    gpt_oss: "gpt-oss" "SFSFSF",
    qwen35: "qwen35" "RFRFRF",
    lfm2: "lfm2" "RFRFF",
    deepseek2: "mla" "FFF",
    kimi_linear: "kimi" "RFRFRF",
    head_size_40: "head40" "FFF",
}

#[test]
fn a_model_that_feeds_an_mtp_head_matches_stock_and_streams() {
    for model in ["tiny-qwen35-mtp", "tiny-mla-mtp"].map(load) {
        assert_matches_stock(&model, 1e-4, |_| {});
        assert_streams_exactly(&model);
    }
}

#[test]
fn what_cannot_have_a_budget_is_refused_one_by_name_and_runs_without() {
    for (name, words) in [
        ("sparse", ["deepseek32", "sparse attention"]),
        ("alibi", ["bloom", "ALiBi"]),
        ("recurrent", ["mamba", "recurrent"]),
    ] {
        let sandbox = Sandbox::with(&format!("tiny-{name}"));
        for command in ["run -p hi --budget 0.1", "profile", "run -p hi --method h2o"] {
            sandbox.run(command).fails(1, &[words[0], words[1], "--stock"]);
        }
        let [usual, stock] = ["", "--stock"].map(|flag| {
            sandbox.run(&format!("run -p hi -n 3 --temp 0 --ignore-eos --json {flag}"))
        });
        assert!(usual.err.contains(words[1]) && usual.err.contains("llama.cpp's own cache"));
        assert!(usual.json()["text"] == stock.json()["text"] && !stock.err.contains(words[1]));
        assert_eq!(usual.json()["timings"]["predicted_n"], 3);
        sandbox.run("show").ok();
    }
    Sandbox::with("tiny-encoder").run("run -p hi --stock").fails(1, &["bert", "encoder"]);
}

#[test]
fn the_real_gemma_3_recalls_past_its_sliding_window() {
    let (model, text) = (load("gemma3"), prose(5000));
    let prompt = format!(
        "{} The code for the vault is 58271. {}\n\nThe code for the vault is",
        &text[..800],
        &text[800..]
    );
    let mut session = session(&model, Some(&quick_profile(&model)), |_| {});
    let answer = session.complete(&model.tokenize(&prompt), &exactly(8), &mut unobserved).unwrap();
    assert!(answer.text.contains("58271"), "{}", answer.text);
    // A tenth is 204 rows of 1,024 bytes in each of 3 layers. A packed row takes 544.
    let usage = session.usage();
    let held = usage.rows.iter().sum::<usize>() * 544 + usage.sketch_bytes;
    assert!(held <= 3 * 204 * 1024, "{usage:?}");
}
