//! Budgets, and layers of unequal length.

use ripple_llama::{
    Allocation, Attention, Budget, BudgetOf, CacheType, Method, Prefill, Sampling,
    eval::shared::SharedStart,
    internal::{kl, mean_kl},
    unobserved,
};

use crate::support::*;

const EVICTING: [Method; 8] = [
    Method::Auto,
    Method::RippleKv,
    Method::SnapKv,
    Method::PyramidKv,
    Method::H2o,
    Method::StreamingLlm,
    Method::Tova,
    Method::KeyDiff,
];

#[test]
fn on_unequal_layers_a_batch_matches_single_tokens_and_the_stores_agree() {
    let model = smollm2_f16();
    let text = tokens(&model, 424);
    let run = |attention: Attention, batched: bool| {
        let mut session = session(&model, Some(&SMOLLM2_PROFILE), |s| {
            (s.budget, s.attention, s.method) = (Budget::Rows(120), attention, Method::RippleKv);
        });
        read(&mut session, &text[..400]);
        let rows = session.usage().rows;
        assert!(rows.iter().max().unwrap() - rows.iter().min().unwrap() > 30, "{rows:?}");
        let kept = session.kept();
        (
            kept,
            if batched {
                session.feed(&text[400..]).unwrap()
            } else {
                one_by_one(&mut session, &text[400..])
            },
        )
    };
    let [kernel, ggml] = STORES.map(|attention| {
        let (batch, single) = (run(attention, true), run(attention, false));
        let kl = mean_kl(&batch.1, &single.1);
        eprintln!("batch against single tokens on {attention:?}: KL {kl:.1e}");
        assert!(kl < 1e-4, "{attention:?}: {kl}");
        batch
    });
    let (same, kl) = (overlap(&kernel.0, &ggml.0), mean_kl(&kernel.1, &ggml.1));
    eprintln!("kernel against ggml: {same:.4} of the rows, KL {kl:.1e}");
    assert!(same > 0.99 && kl < 1e-3, "{same}, {kl}");
}

#[test]
fn every_method_keeps_the_same_rows_on_both_stores() {
    for name in ["tiny-llama", "tiny-gpt-oss", "tiny-gemma2"] {
        let model = load(name);
        let (profile, text) = (quick_profile(&model), tokens(&model, 300));
        for method in EVICTING {
            let [kernel, ggml] = STORES.map(|attention| {
                let mut session = evicting(&model, &profile, 100, |s| {
                    (s.method, s.attention, s.prefill) = (method, attention, Some(Prefill::Exact));
                    // With recall, a device evicts nothing.
                    s.recall = Some(false);
                });
                read(&mut session, &text);
                assert_eq!(session.usage().rows, session.usage().budgets);
                session.kept()
            });
            assert!(
                overlap(&kernel, &ggml) > 0.97,
                "{name}, {method}: {}",
                overlap(&kernel, &ggml)
            );
        }
    }
}

#[test]
fn every_bounded_method_stays_within_its_budget_a_chunk_and_a_window() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 900));
    for (method, attention) in
        STORES.into_iter().flat_map(|store| EVICTING.map(|method| (method, store)))
    {
        let mut session = evicting(&model, &profile, 100, |s| {
            (s.method, s.attention, s.prefill) = (method, attention, Some(Prefill::Bounded));
            s.recall = (attention == STORES[1]).then_some(false);
        });
        session.complete(&text[..400], &exactly(95), &mut unobserved).unwrap();
        let prompt = [session.tokens(), &text[400..]].concat();
        session.complete(&prompt, &exactly(70), &mut unobserved).unwrap();

        let (usage, row) = (session.usage(), 2 * 256);
        // Recall pays for its sketches with rows, which it packs into 272 bytes.
        let budget = usage.budgets.iter().sum::<usize>();
        if usage.sketch_bytes == 0 {
            assert_eq!(budget, 300);
        } else {
            // Each layer sets 8 rows aside for an answer, and loses less than 2 to rounding.
            let spent = (budget + 3 * 8) * 272 + usage.sketch_bytes;
            assert!((300 * row - 3 * 2 * 272..=300 * row).contains(&spent), "{usage:?}");
            assert!(usage.bytes <= 300 * row, "{usage:?}");
        }
        assert!(usage.bytes <= 3 * (100 + 32) * row, "{method}: {usage:?}");
        // One layer exists twice while it is resized.
        let resized = usage.budgets.iter().max().unwrap() + 32;
        assert!(usage.peak_bytes <= (3 * (100 + 64 + 32) + resized) * row, "{method}: {usage:?}");
    }
}

#[test]
fn once_the_budget_is_full_only_the_sketches_add_to_the_peak() {
    let model = load("tiny-llama");
    let profile = quick_profile(&model);
    for recall in [true, false] {
        let peak = |length: usize| {
            // Its bytes have room for the sketches of both lengths, so both hold as many rows.
            let mut session = evicting(&model, &profile, 220, |s| {
                (s.recall, s.attention) = (Some(recall), STORES[0])
            });
            session.complete(&tokens(&model, length), &exactly(40), &mut unobserved).unwrap();
            session.usage().peak_bytes - session.usage().sketch_bytes
        };
        // At these lengths the sketches do not grow during the answer, which is after the peak.
        assert_eq!(peak(600), peak(1900));
    }
}

#[test]
fn a_published_method_evicts_once_and_then_only_appends() {
    let model = load("tiny-llama");
    let mut session = session(&model, None, |s| {
        (s.method, s.budget, s.budget_of) = (Method::SnapKv, Budget::Share(0.25), BudgetOf::Prompt);
    });
    session.complete(&tokens(&model, 403), &exactly(70), &mut unobserved).unwrap();
    assert_eq!(session.usage().rows, [170; 3]);
    assert!(session.kept().iter().flatten().all(|head| head.ends_with(&Vec::from_iter(339..473))));
}

#[test]
fn nothing_is_evicted_until_a_layer_is_full() {
    let model = load("tiny-llama");
    let mut session = evicting(&model, &quick_profile(&model), 600, |_| {});
    session.complete(&tokens(&model, 100), &exactly(20), &mut unobserved).unwrap();
    assert_eq!((session.usage().rows, session.usage().spill_bytes), (vec![120; 3], 0));
}

#[test]
fn rows_are_packed_only_once_they_do_not_fit_and_a_short_prompt_unpacks_them() {
    let model = load("tiny-llama");
    let text = tokens(&model, 700);
    for attention in STORES {
        let new = |budget, pack| {
            session(&model, None, |s| {
                (s.budget, s.pack, s.attention) = (budget, pack, attention);
                s.allocation = Some(Allocation::Uniform);
            })
        };
        let (mut session, mut whole) =
            (new(Budget::Share(0.1), true), new(Budget::Share(1.0), true));
        let short = read(&mut session, &text[..190]);
        assert!(kl(&read(&mut whole, &text[..190]), &short) < 1e-6);
        // A tenth is 204 rows of f16.
        for &token in &text[190..300] {
            session.step(token).unwrap();
            whole.step(token).unwrap();
            assert!(session.usage().bytes <= 204 * 1536);
            let kl = kl(whole.logits().unwrap(), session.logits().unwrap());
            assert!(kl < 1e-3, "{kl} after {} tokens", whole.tokens().len());
        }
        assert_eq!(session.usage().rows, [300; 3]);
        read(&mut session, &text);
        assert_eq!(read(&mut session, &text[..190]), short);

        let mut plain = new(Budget::Share(0.1), false);
        read(&mut plain, &text[..300]);
        let usage = plain.usage();
        match attention {
            Attention::Ggml => assert!(usage.host_bytes > 300 * 1536, "{usage:?}"),
            _ => assert!(usage.rows[0] < 204 && usage.spill_bytes == 300 * 1536),
        }
    }
}

#[test]
fn the_rows_of_a_q8_cache_take_little_more_than_half_the_bytes() {
    let model = load("tiny-llama");
    let profile = quick_profile(&model);
    let [f16, q8] = [CacheType::F16, CacheType::Q8_0].map(|cache_type| {
        let mut session = evicting(&model, &profile, 100, |s| {
            (s.key_type, s.value_type, s.pack) = (cache_type, cache_type, false);
            // A GPU maps whole pages, which would outweigh so few rows.
            s.attention = Attention::Kernel;
        });
        read(&mut session, &tokens(&model, 400));
        // A sketch is the same size whatever the type of its key.
        (session.usage().bytes - session.usage().sketch_bytes) as f64
    });
    assert!(q8 / f16 <= 0.55, "{q8} of {f16}");
}

#[test]
fn the_smallest_prompts_and_budgets_get_sound_answers() {
    let model = load("smollm2");
    let fact = format!(
        "{} The key to the shed is under the purple bucket. The key to the shed is under the",
        prose(2500)
    );
    for (prompt, expected) in [("The capital of France is", "Paris"), (&fact, "purple")] {
        for method in [Method::Auto, Method::RippleKv] {
            for (share, of) in [(0.1, BudgetOf::Prompt), (1e-6, BudgetOf::Context)] {
                let mut session = session(&model, Some(&SMOLLM2_PROFILE), |s| {
                    (s.method, s.budget, s.budget_of) = (method, Budget::Share(share), of);
                });
                let mut notices = Vec::new();
                let answer = session.complete(
                    &model.tokenize(prompt),
                    &Sampling::greedy(4),
                    &mut noting(&mut notices),
                );
                let text = answer.unwrap().text;
                assert!(text.contains(expected), "{method} at {share}: {text}");
                assert!(share > 0.01 || notices.iter().any(|notice| notice.contains("raised to")));
            }
        }
    }
}

#[test]
fn methods_that_share_a_reading_keep_what_they_would_alone() {
    for name in ["tiny-llama", "tiny-gemma3"] {
        let model = load(name);
        let (profile, text) = (quick_profile(&model), tokens(&model, 420));
        let (prompt, window) = text.split_at(400);
        let mut shared = SharedStart::default();
        let mut full = session(&model, None, |s| s.method = Method::Full);
        assert_eq!(shared.read(&mut full, prompt, &mut unobserved).unwrap().reused, 0);

        for method in EVICTING {
            let new = || {
                session(&model, Some(&profile), |s| {
                    (s.method, s.budget, s.budget_of) =
                        (method, Budget::Share(0.4), BudgetOf::Prompt);
                })
            };
            let [mut alone, mut first, mut later] = [new(), new(), new()];
            read(&mut alone, prompt);
            SharedStart::default().read(&mut first, prompt, &mut unobserved).unwrap();
            let reading = shared.read(&mut later, prompt, &mut unobserved).unwrap();
            let reads_all = matches!(method, Method::Auto | Method::H2o);
            assert_eq!(reading.read, if reads_all { 400 } else { 64 }, "{name}, {method}");

            let same = overlap(&alone.kept(), &later.kept());
            assert!(same > 0.99 && first.kept() == later.kept(), "{name}, {method}: {same}");
            let [alone, first, later] = [alone, first, later].map(|mut s| s.feed(window).unwrap());
            let [to_alone, to_first] = [alone, first].map(|other| mean_kl(&other, &later));
            eprintln!("{name}, {method}: {same}, KL {to_alone:.1e} and {to_first:.1e}");
            // Other batches round differently, which gives up to 3e-7.
            assert!(to_alone < 1e-5 && to_first < 1e-5, "{name}, {method}");
        }

        let reading = shared.read(&mut full, &text[1..], &mut unobserved).unwrap();
        assert_eq!(reading.reused, 0, "another prompt");
    }
}
