//! Measuring a profile, and its file.

use ripple_llama::{Profile, Session, unobserved};

use crate::support::*;

#[test]
fn the_same_seed_gives_the_same_file() {
    let sandbox = Sandbox::with("tiny-llama");
    for (name, seed) in [("a", 1), ("b", 1), ("c", 2)] {
        sandbox
            .run(&format!("profile model.gguf --passages 2 --prefix 200 -s {seed} -o {name}"))
            .ok();
    }
    assert_eq!(sandbox.read("a"), sandbox.read("b"));
    assert_ne!(json(sandbox.path("a"))["layers"], json(sandbox.path("c"))["layers"]);
}

#[test]
fn only_the_default_profile_ends_early_and_only_once_its_halves_agree() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.write("text", prose(3000));
    SMOLLM2_PROFILE.save(sandbox.path("real")).unwrap();
    let real = json(sandbox.path("real"));
    assert!(real["settings"]["passages"] == 6 && real["agreement"].as_f64() >= Some(0.9));
    for (flags, passages) in [("--passages 9", 9), ("-f text", 8)] {
        sandbox.run(&format!("profile model.gguf --prefix 128 {flags} -o tiny")).ok();
        let tiny = json(sandbox.path("tiny"));
        assert_eq!(tiny["settings"]["passages"], passages);
        assert_eq!(tiny["trials"][0]["passages"].as_array().unwrap().len(), passages - 3);
    }
}

#[test]
fn values_are_restored_exactly() {
    for name in ["tiny-llama", "tiny-gemma4", "tiny-lfm2"] {
        let model = load(name);
        for attention in STORES {
            let text = tokens(&model, 232);
            let settings = settings(&model, |s| s.attention = attention);
            let [before, after] =
                ripple_llama::internal::logits_around_noise(&model, &settings, &text).unwrap();
            assert_eq!(before, after, "{name} on {attention:?}");
        }
    }
}

#[test]
fn both_stores_measure_the_same_sensitivities() {
    let model = load("tiny-llama");
    let [kernel, ggml] = STORES.map(|attention| {
        let mut options = quick_options();
        options.attention = attention;
        Profile::measure(&model, &options, &mut unobserved).unwrap()
    });
    for layer in 0..3 {
        let [kernel, ggml] = [&kernel, &ggml].map(|profile| profile.sensitivity(layer).unwrap());
        assert!(kernel > 1e-3 && (ggml / kernel - 1.0).abs() < 0.02, "{kernel} and {ggml}");
    }
}

#[test]
fn the_prefix_shrinks_to_fit_a_short_context() {
    let sandbox = Sandbox::with("gpt2");
    let outcome = sandbox.run("profile model.gguf --passages 1 --json");
    assert_eq!(outcome.json()["layers"].as_array().unwrap().len(), 12);
    assert!(outcome.err.contains("shrinks to 928"), "{}", outcome.err);
    assert_eq!(json(sandbox.path("model.ripple.json"))["settings"]["prefix"], 928);
}

#[test]
#[cfg(target_os = "linux")]
fn a_profile_that_is_killed_as_it_writes_leaves_the_old_file_whole() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.write("model.ripple.json", "the old one");
    sandbox.write("kill.c", include_str!("support/kill_in_write.c"));
    let setup = "cc -shared -fPIC kill.c -o kill.so || exit; export LD_PRELOAD=./kill.so";
    let outcome = sandbox.run_after(setup, "profile model.gguf --passages 1 --prefix 128", "");
    assert!(outcome.code.is_none() && outcome.err.contains("half is written"), "{}", outcome.err);
    assert_eq!(sandbox.read("model.ripple.json"), b"the old one");
    assert_eq!(sandbox.names(), ["kill.c", "kill.so", "model.gguf", "model.ripple.json"]);
}

#[test]
fn a_profile_serves_another_quantization_with_a_notice() {
    let mut notices = Vec::new();
    session(&smollm2_f16(), Some(&SMOLLM2_PROFILE), |_| {}).tell(&mut noting(&mut notices));
    session(&load("smollm2"), Some(&SMOLLM2_PROFILE), |_| {}).tell(&mut noting(&mut notices));
    assert!(matches!(&notices[..], [only] if only.contains("another quantization")), "{notices:?}");
}

#[test]
fn budgets_are_never_silently_uniform() {
    let model = load("tiny-llama");
    let named = settings(&model, |s| s.ratio = Some(2.0));
    let error = Session::new(&model, &named, None).unwrap_err();
    assert!(error.to_string().contains("need the model's profile"));

    let mut notices = Vec::new();
    session(&model, None, |_| {}).tell(&mut noting(&mut notices));
    assert!(matches!(&notices[..], [only] if only.contains("same budget")), "{notices:?}");
}

#[test]
fn version_1_opens_and_survives_an_editor() {
    let stored = include_str!("formats/profile-1.json");
    let windows = format!("\u{feff}{}", stored.replace('\n', "\r\n"));
    let sandbox = Sandbox::with("tiny-llama");
    for bytes in [
        stored.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        sandbox.write("model.ripple.json", bytes);
        let profile =
            Profile::load(sandbox.path("model.ripple.json"), &load("tiny-llama")).unwrap();
        profile.save(sandbox.path("again")).unwrap();
        assert_eq!(
            json(sandbox.path("again")),
            serde_json::from_str::<serde_json::Value>(stored).unwrap()
        );
    }
}
