//! Saved chats and prompt caches.

use std::{fs, io::Write, os::unix::fs::PermissionsExt};

use rand::{RngExt, SeedableRng};
use ripple_llama::{Budget, CacheType, Chat, Method, Prefill, Role, Settings, unobserved};

use crate::support::*;

type Change = fn(&mut Settings);

#[test]
fn a_loaded_session_goes_on_exactly_as_the_unsaved_one_through_random_histories() {
    let ways: [Change; 9] = [
        |_| {},
        |s| s.attention = STORES[1],
        |s| s.recall = Some(false),
        |s| [s.key_type, s.value_type] = [CacheType::Q8_0, CacheType::Q4_0],
        |s| (s.method, s.prefill) = (Method::H2o, Some(Prefill::Bounded)),
        |s| s.budget = Budget::Share(1.0),
        |s| s.stock = true,
        |s| s.pack = false,
        |s| s.budget = Budget::Share(0.1),
    ];
    let sandbox = Sandbox::with("tiny-llama");
    for name in ["tiny-llama", "tiny-lfm2"] {
        let model = load(name);
        let profile = quick_profile(&model);
        for (seed, way) in ways.into_iter().enumerate() {
            let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed as u64);
            let [mut unsaved, mut loaded] = [(); 2].map(|()| evicting(&model, &profile, 90, way));
            for turn in 0..10 {
                let known = unsaved.tokens().len();
                let keep = if random.random_bool(0.4) {
                    known - random.random_range(..=known.min(120))
                } else {
                    known
                };
                let new = (0..random.random_range(1..120)).map(|_| random.random_range(32..127));
                let prompt: Vec<_> = unsaved.tokens()[..keep].iter().copied().chain(new).collect();
                let sampling = exactly(random.random_range(0..40));
                let [a, b] = [&mut unsaved, &mut loaded]
                    .map(|s| s.complete(&prompt, &sampling, &mut unobserved).unwrap());
                let case = format!("{name}, way {seed}, turn {turn}");
                assert_eq!(a.timings.cache_n, b.timings.cache_n, "{case}");
                assert_eq!(
                    (unsaved.logits(), unsaved.kept()),
                    (loaded.logits(), loaded.kept()),
                    "{case}"
                );

                loaded.save(sandbox.path("state")).unwrap();
                loaded = evicting(&model, &profile, 90, way);
                loaded.load(sandbox.path("state"), &mut unobserved).unwrap();
            }
        }
    }
}

#[test]
fn a_chat_saved_one_way_opens_in_any_other() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::with("tiny-llama"));
    let profile = quick_profile(&model);
    let same: Change = |_| {};
    let ways: [(Change, Change, bool); 13] = [
        (|s| s.method = Method::SnapKv, |s| s.method = Method::SnapKv, true),
        (|s| s.method = Method::SnapKv, |s| s.method = Method::Tova, false),
        (
            |s| s.method = Method::SnapKv,
            |s| (s.method, s.budget) = (Method::SnapKv, Budget::Rows(300)),
            false,
        ),
        (same, |s| s.attention = STORES[1], true),
        (same, |s| s.budget = Budget::Share(1.0), true),
        (same, |s| s.budget = Budget::Rows(300), true),
        (same, |s| s.recall = Some(false), true),
        (|s| s.budget = Budget::Share(1.0), same, true),
        (|s| s.pack = false, same, true),
        (same, |s| s.pack = false, true),
        (|s| s.recall = Some(false), same, false),
        (same, |s| s.key_type = CacheType::Q8_0, false),
        (same, |s| s.stock = true, false),
    ];
    for (index, (saving, loading, reused)) in ways.into_iter().enumerate() {
        let mut first = chat(evicting(&model, &profile, 100, saving));
        first.send(&prose(500), &exactly(0), &mut unobserved).unwrap();
        first.save(sandbox.path("chat")).unwrap();

        let (mut second, mut notices) =
            (chat(evicting(&model, &profile, 100, loading)), Vec::new());
        second.load(sandbox.path("chat"), &mut noting(&mut notices)).unwrap();
        assert_eq!(second.messages(), first.messages());
        assert_eq!(
            notices.iter().any(|notice| notice.contains("read again")),
            !reused,
            "way {index}"
        );
        let timings = second.send("more", &exactly(0), &mut unobserved).unwrap().timings;
        assert_eq!(
            timings.cache_n,
            if reused { first.session().tokens().len() } else { 0 },
            "way {index}"
        );
        let (usage, end) = (second.session().usage(), second.session().tokens().len());
        let is_mapped = usage.device_bytes > 0 && usage.sketch_bytes > 0;
        let held = |budget: usize| if is_mapped { end } else { budget.min(end) };
        assert!(
            usage.rows.iter().zip(&usage.budgets).all(|(&rows, &budget)| rows == held(budget)),
            "way {index}"
        );
    }
}

#[test]
fn a_file_that_is_refused_is_named_and_changes_nothing() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::with("tiny-llama"));
    let profile = quick_profile(&model);
    let [mut disturbed, mut calm] = [(); 2].map(|()| {
        let mut chat = chat(evicting(&model, &profile, 100, |_| {}));
        chat.send(&prose(300), &exactly(10), &mut unobserved).unwrap();
        chat
    });
    calm.save(sandbox.path("good")).unwrap();
    assert_eq!(fs::metadata(sandbox.path("good")).unwrap().permissions().mode() & 0o077, 0);
    chat(stock(&load("tiny-mistral"))).save(sandbox.path("other")).unwrap();
    let good = sandbox.read("good");
    let changed = |at: usize| [&good[..at], &[good[at] + 1], &good[at + 1..]].concat();
    sandbox.write("cut", &good[..good.len() / 2]);
    sandbox.write("stub", &good[..14]);
    sandbox.write("corrupt", changed(good.len() - 999));
    sandbox.write("newer", changed(12));
    sandbox.write("text", "hello");

    for (name, problem) in [
        ("cut", "cut short"),
        ("stub", "cut short"),
        ("corrupt", "corrupt"),
        ("newer", "version 4"),
        ("other", "another model"),
        ("text", "not a saved chat"),
        ("missing", "No such file"),
    ] {
        let message = disturbed.load(sandbox.path(name), &mut unobserved).unwrap_err().to_string();
        assert!(message.contains(&format!("/{name}")) && message.contains(problem), "{message}");
    }
    let next = |chat: &mut Chat| {
        let answer = chat.send("more", &exactly(10), &mut unobserved).unwrap();
        (answer.text, answer.timings.cache_n, chat.messages().to_vec())
    };
    assert_eq!(next(&mut disturbed), next(&mut calm));
}

#[test]
fn impossible_positions_under_a_right_checksum_mean_reading_again() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::with("tiny-llama"));
    let (mut session, text) = (stock(&model), tokens(&model, 50));
    let expected = read(&mut session, &text);
    session.save(sandbox.path("good")).unwrap();
    // llama.cpp writes each cell as its position, 1 and its sequence.
    let good = sandbox.read("good");
    let cell = [7_i32, 1, 0].map(i32::to_le_bytes).concat();
    let at = good.windows(12).position(|bytes| bytes == cell).unwrap();
    for position in [i32::MAX, -9] {
        let mut file =
            [&good[..at], &position.to_le_bytes(), &good[at + 4..good.len() - 8]].concat();
        file.extend(xxhash_rust::xxh3::xxh3_64(&file).to_le_bytes());
        sandbox.write("bad", file);
        let mut notices = Vec::new();
        session.load(sandbox.path("bad"), &mut noting(&mut notices)).unwrap();
        assert!(notices[0].contains("read again"));
        assert_eq!(read(&mut session, &text), expected);
    }
}

#[test]
fn a_state_that_is_not_a_number_does_not_outlive_a_clear() {
    let (model, sandbox) = (load("tiny-lfm2"), Sandbox::with("tiny-lfm2"));
    let (mut session, text) = (stock(&model), tokens(&model, 50));
    let expected = read(&mut session, &text);
    session.save(sandbox.path("good")).unwrap();
    // The second section is llama.cpp's, and ends with the last convolution's 2,048 bytes of
    // state, and then the headers of two empty tensors.
    let mut file = sandbox.read("good");
    let skip = |at: usize| at + 8 + usize::from_le_bytes(file[at..at + 8].try_into().unwrap());
    let end = skip(skip(16));
    file[end - 512..end - 256].fill(0xff);
    file.truncate(file.len() - 8);
    file.extend(xxhash_rust::xxh3::xxh3_64(&file).to_le_bytes());
    sandbox.write("bad", file);

    session.load(sandbox.path("bad"), &mut unobserved).unwrap();
    let longer = [&text[..], &text[..1]].concat();
    let error = session.complete(&longer, &exactly(1), &mut unobserved).unwrap_err();
    assert!(error.to_string().contains("not a number"), "{error}");
    session.clear().unwrap();
    assert_eq!(read(&mut session, &text), expected);
}

#[test]
fn a_failed_or_killed_save_leaves_the_old_file_whole() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.pipe("hello\n/save chat\n", "chat -n 4").ok();
    let (old, names) = (sandbox.read("chat"), sandbox.names());
    let outcome = sandbox.run_after(
        "ulimit -f 200",
        "chat -n 4 --budget 1 --json",
        "/read text\ngo\n/save chat\nmore\n",
    );
    assert!(
        outcome.err.contains("cannot write chat") && outcome.lines().len() == 2,
        "{}",
        outcome.err
    );
    assert_eq!((sandbox.read("chat"), sandbox.names()), (old.clone(), names));

    // It spends nearly all of its time saving, so the kill falls inside a save.
    let mut child = sandbox.command("", "chat -n 4 2>/dev/null").spawn().unwrap();
    let input = format!("/read text\ngo\n{}", "/save chat\n".repeat(5000));
    child.stdin.as_mut().unwrap().write_all(input.as_bytes()).unwrap();
    eventually(|| sandbox.read("chat") != old);
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(sandbox.pipe("/load chat\n", "chat").ok().err.contains("loaded 2 messages"));
}

#[test]
fn a_prompt_cache_serves_another_question() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let run = |more: &str| {
        sandbox.run(&format!("run -f text -n 12 --temp 0 --ignore-eos --json {more}")).json()
    };
    let first = run("--prompt-cache state -p 'Who wrote the letter, and to whom?'");
    let second = run("--prompt-cache state -p 'Name all of the places in the text.'");
    assert_eq!(first["timings"]["cache_n"], 0);
    let [reused, read] =
        ["cache_n", "prompt_n"].map(|key| second["timings"][key].as_u64().unwrap());
    assert!(reused > 1000 && read < 50, "{reused} and {read}");
    assert_eq!(
        run("--prompt-cache state -p 'Name all of the places in the text.'")["text"],
        second["text"]
    );

    sandbox.run("run -p hi --prompt-cache text").fails(1, &["text is not a saved chat"]);
    assert_eq!(sandbox.read("text"), prose(1000).as_bytes());
    sandbox.pipe("/save chat\n", "chat").ok();
    sandbox.run("run -p hi --prompt-cache chat").fails(1, &["would be overwritten"]);
}

/// Opens a stored chat, and goes on from its `cached` tokens.
fn opens(file: &str, cache_type: CacheType, question: &str, cached: usize) {
    let model = load("tiny-llama");
    let mut chat = chat(evicting(&model, &quick_profile(&model), 40, |s| {
        [s.key_type, s.value_type] = [cache_type; 2]
    }));
    let path = format!("{}/gguf-tests/formats/{file}", env!("CARGO_MANIFEST_DIR"));
    chat.load(path, &mut unobserved).unwrap();
    let said: Vec<_> =
        chat.messages().iter().map(|message| (message.role, message.content.as_str())).collect();
    assert_eq!(said, [(Role::System, "Be brief."), (Role::User, question), (Role::Assistant, "")]);
    assert!(chat.session().usage().sketch_bytes > 0);
    let timings = chat.send("And swifts?", &exactly(1), &mut unobserved).unwrap().timings;
    assert!(timings.cache_n == cached && chat.session().usage().fetched_rows > 0, "{timings:?}");
}

#[test]
fn version_1_opens_with_its_cache_and_gets_its_sketches() {
    opens("chat-1.bin", CacheType::Q4_0, "Where do herons nest?", 60);
}

#[test]
fn version_2_opens_with_its_quantized_cache() {
    opens("chat-2.bin", CacheType::F16, "Where do herons nest, and when do their eggs hatch?", 90);
}
