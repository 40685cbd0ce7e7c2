//! The model finds what was evicted, and going back is exact.

use std::ops::ControlFlow;

use ripple_llama::{
    Allocation, Budget, CacheType, Error, Event, Method, Model, Sampling, Session,
    internal::mean_kl, unobserved,
};
use serde_json::json;

use crate::support::*;

fn ask(session: &mut Session, model: &Model, text: &str, tokens: usize) -> String {
    let prompt = [session.tokens(), &model.tokenize(text)].concat();
    session.complete(&prompt, &Sampling::greedy(tokens), &mut unobserved).unwrap().text
}

/// Nothing in the question says which rows the answer will need.
#[test]
fn a_form_is_filled_from_a_tenth_of_the_cache() {
    let (model, text) = (load("smollm2-360m"), prose(5200));
    let facts = [
        ("name of the harbour master", "Orlando"),
        ("number of the night train", "4827"),
        ("town of the flower show", "Brackenmere"),
        ("code of the cellar door", "91536"),
    ];
    let mut document = text.clone();
    for (place, (field, value)) in facts.iter().enumerate().rev() {
        let from = 500 + 1000 * place;
        let end = from + text[from..].find(". ").unwrap() + 1;
        document.insert_str(end, &format!(" The {field} is {value}."));
    }
    let fields = facts.map(|(field, _)| field);
    let string = |field: &str| (field.to_owned(), json!({"type": "string", "maxLength": 24}));
    let properties = serde_json::Map::from_iter(fields.map(string));
    let mut sampling = Sampling::greedy(120);
    sampling.json_schema = Some(json!({"properties": properties, "required": fields}).to_string());

    // The second reads only the question.
    let folder = Sandbox::empty();
    for attention in STORES {
        let mut chat = chat(session(&model, None, |s| {
            (s.context, s.allocation, s.attention) =
                (Some(1536), Some(Allocation::Uniform), attention);
            (s.cache_disk, s.spill_dir) = (1 << 30, Some(folder.path("cache")));
        }));
        chat.session_mut().keep_tally(true);
        let message = format!("{document}\n\nFill in the form from the text above, as JSON.");
        let answer = chat.send(&message, &sampling, &mut unobserved).unwrap().text;
        let form: serde_json::Value = serde_json::from_str(&answer).unwrap();
        assert!(
            facts.iter().all(|&(field, value)| form[field] == value),
            "{attention:?}: {answer}"
        );
        let usage = chat.session().usage();
        let bounded = if attention == STORES[0] { usage.bytes } else { usage.device_bytes };
        assert!(bounded * 10 <= usage.full_bytes, "{usage:?}");
        let source = chat.sources().unwrap().remove(0).text;
        assert!(facts.iter().any(|(_, value)| source.contains(value)), "{attention:?}: {source}");
    }
}

#[test]
fn a_second_question_finds_what_the_first_evicted() {
    let (model, text) = (load("smollm2"), prose(5800));
    let document = format!(
        "{} The lighthouse keeper has a grey parrot called Tobias. {} The serial number of the radio is 739418265537. {}",
        &text[..1500],
        &text[1500..3000],
        &text[3000..]
    );
    let answers = |attention, recall| {
        let mut session = session(&model, Some(&SMOLLM2_PROFILE), |s| {
            (s.budget, s.attention, s.recall) = (Budget::Rows(110), attention, Some(recall))
        });
        // A longer answer can wander into the second fact, which then needs no recall.
        let first = ask(
            &mut session,
            &model,
            &format!("{document}\n\nThe lighthouse keeper has a grey parrot called"),
            12,
        );
        let second = ask(&mut session, &model, "\n\nThe serial number of the radio is", 16);
        assert_eq!(session.usage().spill_bytes > 0, recall && attention == STORES[0]);
        [first.contains("Tobias"), second.contains("739418265537")]
    };
    for attention in STORES {
        assert_eq!(answers(attention, true), [true, true], "{attention:?}");
    }
    assert_eq!(answers(STORES[0], false), [true, false]);
}

#[test]
fn without_recall_the_probe_finds_facts_in_chunks_that_came_before_the_question() {
    // These weights read twice as fast.
    drop(smollm2_f16());
    let sandbox = Sandbox::with("smollm2-f16");
    SMOLLM2_PROFILE.save(sandbox.path("model.ripple.json")).unwrap();
    let flags = "--tokens 1200 -ub 256 --budget 200 --conversations 6 --questions 1 --json";
    let report = sandbox.run(&format!("eval needle {flags} --method full,auto:no-recall")).json();
    let [full, probing] = [0, 1].map(|row| report["results"][row]["right"][0].as_u64().unwrap());
    assert!(full >= 4 && probing + 1 >= full, "{probing} of {full}");
}

#[test]
fn rows_are_fetched_for_a_short_question_and_for_each_token_of_its_answer() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 630));
    let mut session = evicting(&model, &profile, 100, |s| s.attention = STORES[0]);
    // A long question streams.
    read(&mut session, &text[..596]);
    assert_eq!(session.usage().fetched_rows, 0);
    read(&mut session, &text[..600]);
    let mut fetched = 0;
    for &token in &text[600..] {
        let usage = session.usage();
        assert!(usage.fetched_rows > fetched && usage.read_bytes >= usage.fetched_rows * 136);
        // For each of 2 heads in 3 layers.
        assert!(fetched == 0 || usage.fetched_rows <= fetched + 64 * 2 * 3);
        fetched = usage.fetched_rows;
        session.step(token).unwrap();
    }
}

#[test]
fn recall_keeps_predictions_closer_to_stocks_in_every_cache_type() {
    let model = load("smollm2");
    let text = tokens(&model, 540);
    let after = |mut session: Session| {
        read(&mut session, &text[..500]);
        one_by_one(&mut session, &text[500..])
    };
    for cache_type in [CacheType::F16, CacheType::Q8_0] {
        let with = |change: &dyn Fn(&mut ripple_llama::Settings)| {
            after(session(&model, None, |s| {
                (s.budget, s.allocation) = (Budget::Rows(64), Some(Allocation::Uniform));
                (s.key_type, s.value_type, s.pack) = (cache_type, cache_type, false);
                change(s);
            }))
        };
        let expected = with(&|s| s.stock = true);
        let without = mean_kl(&expected, &with(&|s| s.recall = Some(false)));
        for attention in STORES {
            let kl = mean_kl(&expected, &with(&|s| s.attention = attention));
            eprintln!(
                "{cache_type} on {attention:?}: KL {kl:.3} with recall, {without:.3} without"
            );
            assert!(kl < without / 16.0, "{cache_type} on {attention:?}: {kl}, {without}");
        }
    }
}

#[test]
fn sketches_come_out_of_the_budget_or_on_top_of_it_with_a_notice() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 1900));
    let kib = |count: u64| Budget::Bytes(count << 10);
    for (budget, bytes, fits) in [
        (Budget::Share(0.1), 2048 * 1536 / 10, true),
        (Budget::Rows(150), 150 * 1536, true),
        (kib(200), 200 << 10, true),
        (Budget::Rows(80), 80 * 1536, false),
        (kib(100), 100 << 10, false),
    ] {
        let mut session =
            session(&model, Some(&profile), |s| (s.budget, s.attention) = (budget, STORES[0]));
        let (mut notices, mut most) = (Vec::new(), 0);
        session.read(&text[..1700], &mut noting(&mut notices)).unwrap();
        for &token in &text[1700..] {
            session.step(token).unwrap();
            most = most.max(session.usage().bytes);
        }
        session.tell(&mut noting(&mut notices));
        let noticed = notices.iter().filter(|notice| notice.contains("on top")).count();
        assert_eq!((most <= bytes, noticed), (fits, usize::from(!fits)), "{budget}: {most}");
        assert_eq!(session.usage().sketch_bytes, 2048 / 64 * 724 * 2 * 3);
    }
}

#[test]
fn going_back_leaves_no_trace_of_what_followed() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 500));
    for (attention, recall) in STORES.into_iter().flat_map(|store| [(store, true), (store, false)])
    {
        let mut session = evicting(&model, &profile, 100, |s| {
            (s.attention, s.recall) = (attention, Some(recall))
        });
        let first = session.complete(&text, &exactly(120), &mut unobserved).unwrap();
        let (kept, spilled) = (session.kept(), session.usage().spill_bytes);
        let again = session.complete(&text, &exactly(120), &mut unobserved).unwrap();
        assert_eq!(
            (again.text, session.kept(), session.usage().spill_bytes),
            (first.text, kept, spilled)
        );
        // Without recall the heads' lengths differ once the answer is cut, so all is read again.
        assert_eq!(again.timings.cache_n, if recall { 500 - 256 } else { 0 });
    }
}

#[test]
fn an_interrupted_prompt_goes_on_from_where_it_stopped() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 600));
    let mut session = evicting(&model, &profile, 100, |_| {});
    let mut stop = |event: Event<'_>| match event {
        Event::Progress { done: 256.., .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    assert!(matches!(session.read(&text, &mut stop), Err(Error::Interrupted)));
    assert_eq!(session.read(&text, &mut unobserved).unwrap().reused, 256);
    assert_eq!(
        session.logits().unwrap(),
        read(&mut evicting(&model, &profile, 100, |_| {}), &text)
    );
}

#[test]
fn the_spill_file_has_every_row_and_no_name_and_recall_off_makes_none() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let on = sandbox.run("run -f text -n 0 --json --spill-dir on --cache-disk 0").json();
    assert_eq!(
        on["cache"]["spill_bytes"],
        on["timings"]["prompt_n"].as_u64().unwrap() * 3 * 2 * 136
    );
    assert_eq!(std::fs::read_dir(sandbox.path("on")).unwrap().count(), 0);

    let off = sandbox.run_after(
        "ulimit -f 0",
        "run -f text -n 9 --json --recall off --spill-dir off",
        "",
    );
    assert_eq!(off.json()["cache"]["spill_bytes"], 0);
    assert!(!off.err.contains("recall") && !sandbox.path("off").exists());
}

#[test]
fn a_prefix_that_eviction_has_gutted_is_read_again() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 900));
    let short = [&text[..80], &text[500..510]].concat();
    for method in [Method::StreamingLlm, Method::Tova, Method::H2o] {
        let new = || evicting(&model, &profile, 100, |s| s.method = method);
        let mut session = new();
        read(&mut session, &text);
        assert_eq!(read(&mut session, &short), read(&mut new(), &short), "{method}");
    }
}
