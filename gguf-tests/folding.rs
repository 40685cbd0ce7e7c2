//! Texts that are longer than the model was trained on. The tiny models were "trained" on 2,048 tokens.

use ripple_llama::{
    Allocation, Attention, Budget, CacheType, Chat, ChatOptions, Error, Model, Sampling, Session,
    Settings, Token, internal::kl, unobserved,
};
use serde_json::json;

use crate::support::*;

/// With a `-c` of twice the trained context.
fn folding(model: &Model, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.context, s.budget, s.allocation) =
            (Some(4096), Budget::Rows(100), Some(Allocation::Uniform));
        s.threads = Some(1);
        change(s);
    })
}

/// The distance between two keys, as a share of the second one's length.
pub fn error(key: &[f32], expected: &[f32]) -> f32 {
    let squares: f32 = key.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    (squares / expected.iter().map(|b| b * b).sum::<f32>()).sqrt()
}

pub fn assert_folded_keys_are_right(name: &str) {
    let model = load(name);
    // It repeats, so once any recurrent state has settled, a token's key in the first layer with a
    // budget depends on its position alone.
    let text: Vec<Token> = tokens(&model, 64).into_iter().cycle().take(2316).collect();
    let mut whole = folding(&model, |s| (s.budget, s.context) = (Budget::Share(1.0), None));
    read(&mut whole, &text[..2047]);
    whole.step(text[2047]).unwrap();
    let unfolded = whole.seen_keys().remove(0);
    for (cache_type, pack, attention, bound) in [
        (CacheType::F16, false, Attention::Auto, 0.005),
        (CacheType::F16, true, Attention::Ggml, 0.02),
        (CacheType::Q8_0, false, Attention::Auto, 0.03),
        (CacheType::Q4_0, false, Attention::Auto, 0.25),
    ] {
        if name == "tiny-head40" && cache_type != CacheType::F16 {
            continue;
        }
        let new = |budget| {
            folding(&model, |s| {
                (s.key_type, s.pack, s.attention, s.budget) = (cache_type, pack, attention, budget);
            })
        };
        let mut folded = new(Budget::Rows(100));
        read(&mut folded, &text[..2310]);
        text[2310..].iter().for_each(|&token| folded.step(token).unwrap());
        let layers = folded.seen_keys();
        let case = format!("{name}, {cache_type}, {attention:?}");

        // In every layer, the first tokens are as they would be in a text that began further on.
        let first = layers[0].iter().find(|seen| seen.token == 0).unwrap().position;
        let moved = new(Budget::Share(1.0)).keys_at(first, &text[..4]).unwrap();
        // The far tokens start at 1,024, less the room of all that can be retrieved.
        assert_eq!((first, moved.len()), (1024 - 512, layers.len()), "{case}");
        for (layer, expected) in layers.iter().zip(&moved) {
            for expected in expected {
                let seen = layer.iter().find(|seen| seen.token == expected.token).unwrap();
                let error = error(&seen.key, &expected.key);
                assert!(error < bound, "{case}, token {}: {error}", seen.token);
            }
        }

        // So are those that were written after a fold, fetched, or retrieved.
        if cache_type != CacheType::F16 {
            continue;
        }
        // A recurrent state never quite settles, and before 1,024 tokens it is no reference at all.
        let (bound, from) = if name == "tiny-qwen35" { (0.02, 1024) } else { (bound, 0) };
        let later = || layers[0].iter().filter(|seen| seen.token >= 1024 && seen.position >= from);
        assert!(later().any(|seen| seen.token < 1792) && later().any(|seen| seen.token >= 2304));
        for seen in later() {
            let error = error(&seen.key, &unfolded[seen.position].key);
            assert!(error < bound, "{case}, token {} at {}: {error}", seen.token, seen.position);
        }
    }
}

#[test]
fn a_text_within_the_trained_context_is_computed_alike_under_a_larger_c() {
    let model = load("tiny-llama");
    let text = tokens(&model, 2047);
    let [with, without] = [Some(4096), None]
        .map(|context| read(&mut folding(&model, |s| s.context = context), &text));
    assert_eq!(with, without);
}

#[test]
fn a_near_passage_that_a_question_names_is_not_left_behind_far_ones() {
    let model = load("tiny-llama");
    let (phrase, mut text) = (model.tokenize("\nzqx jvk 7391 wqz 8264 xjq"), tokens(&model, 2900));
    // The tokens from 2,304 on are near, and the budget holds them all.
    for start in [2380, text.len() - phrase.len()] {
        text[start..][..phrase.len()].copy_from_slice(&phrase);
    }
    let mut session = folding(&model, |s| s.budget = Budget::Rows(1500));
    read(&mut session, &text);
    let seen = session.seen_keys().remove(0);
    let position = seen.iter().find(|seen| seen.token == 2388).unwrap().position;
    // The retrieved passages lie from 1,024 to 1,536, with the best last. Left in place, this is at 852.
    assert!((1536 - 384..1536).contains(&position), "{position}");
}

#[test]
fn going_back_and_loading_give_the_same_logits_across_folds() {
    let state = Sandbox::empty();
    for (name, attention) in [
        ("tiny-llama", Attention::Auto),
        ("tiny-llama", Attention::Ggml),
        ("tiny-gemma2", Attention::Auto),
        ("tiny-qwen35", Attention::Auto),
    ] {
        let (model, mut notices) = (load(name), Vec::new());
        let new = || folding(&model, |s| s.attention = attention);
        // One answer crosses the first fold, and the other a later one. There, a sliding window
        // also wraps around in llama.cpp's ring.
        for length in [2020, 2540] {
            let (text, mut first, mut second) = (tokens(&model, length), new(), new());
            let answer = |session: &mut Session| {
                let reading = session.read(&text, &mut unobserved).unwrap();
                let logits = session.logits().unwrap().to_vec();
                session.generate(reading, &exactly(70), &mut unobserved).unwrap();
                (reading.reused, logits, session.logits().unwrap().to_vec())
            };
            let (_, before, after) = answer(&mut first);
            first.save(state.path("state")).unwrap();
            second.load(state.path("state"), &mut noting(&mut notices)).unwrap();
            for session in [&mut first, &mut second] {
                let again = answer(session);
                let (reused, distances) = (again.0, [kl(&before, &again.1), kl(&after, &again.2)]);
                let is_same = reused == length - 256 && again.1 == before && again.2 == after;
                assert!(is_same, "{name} {attention:?} {length}: {reused}, {distances:?}");
            }
        }
        assert!(notices.iter().all(|notice| !notice.contains("read again")), "{notices:?}");
    }
}

#[test]
fn a_folded_sequence_and_a_short_one_share_a_batch() {
    let model = load("tiny-llama");
    let text = tokens(&model, 2400);
    let run = |mut sessions: [Session; 2]| {
        let [long, short] = &mut sessions;
        read(long, &text[..2300]);
        read(short, &text[..20]);
        for &token in &text[2300..2308] {
            let mut steps = [(&mut *long, token), (&mut *short, token)];
            assert!(Session::step_together(&mut steps).iter().all(Result::is_ok));
        }
        sessions.map(|session| session.logits().unwrap().to_vec())
    };
    let shared = folding(&model, |_| {}).into_shared(2).unwrap();
    let together = run([(); 2].map(|()| shared.sibling().unwrap()));
    for (alone, together) in run([(); 2].map(|()| folding(&model, |_| {}))).iter().zip(&together) {
        assert!(kl(alone, together) < 1e-4, "{}", kl(alone, together));
    }
}

#[test]
fn a_longer_text_takes_a_larger_c_and_then_gets_one_notice_and_the_memory_that_show_says() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("text", prose(8150));
    sandbox
        .run("run -f text")
        .fails(1, &["8170 tokens", "context of 2048", "raise -c to 9216", "own words"]);
    let outcome = sandbox.run("run -f text -n 4 --ignore-eos --json -t 1 -c 8192");
    assert_eq!(outcome.err.matches("trained on").count(), 1, "{}", outcome.err);

    let (used, shown) =
        (outcome.json()["cache"].take(), sandbox.run("show --json").json()["long_text"].take());
    assert!(shown["tokens"] == 8192 && shown["sketch_bytes"] == used["sketch_bytes"]);
    for field in ["bytes", "spill_bytes"] {
        let ratio = shown[field].as_f64().unwrap() / used[field].as_f64().unwrap();
        assert!((0.95..1.05).contains(&ratio), "{field}: {ratio}");
    }
    for (flags, limit) in [("", 2048), ("-c 5000", 5000)] {
        let server = Listening::start(&sandbox, &format!("serve {flags}"));
        let [props, models] =
            ["GET /props", "GET /v1/models"].map(|route| server.request(route, "", b"").1);
        assert!(
            props["default_generation_settings"]["n_ctx"] == limit && props["n_ctx_train"] == 2048
        );
        assert_eq!(models["data"][0]["meta"], json!({"n_ctx": limit, "n_ctx_train": 2048}));
    }
}

#[test]
fn what_cannot_go_past_the_trained_context_says_why_before_it_reads() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("text", prose(3000));
    sandbox.run("run -f text -c 2500").fails(1, &["3020 tokens", "2500", "raise -c"]);
    for flags in ["--recall off", "--budget 1", "--stock", "--method snapkv"] {
        sandbox.run(&format!("run -f text {flags}")).fails(1, &["2048", "takes recall"]);
    }
    sandbox.write("rules", prose(1100));
    sandbox.run("run -f text -sysf rules -c 8192").fails(1, &["system prompt", "over half"]);

    let model = load("gpt2");
    let error = folding(&model, |s| s.context = None)
        .read(&tokens(&model, 1500), &mut unobserved)
        .unwrap_err();
    assert!(matches!(error, Error::PromptTooLong { context: 1024, .. }));
    assert!(error.to_string().contains("learned table"), "{error}");
}

#[test]
fn all_of_the_system_prompt_stays_in_view_and_in_order() {
    let (model, mut options) = (load("tiny-llama"), ChatOptions::default());
    options.system = Some("#".repeat(900));
    // This budget holds most of what is in view. Down-weighted rows are evicted, whatever the budget.
    let mut chat = Chat::new(folding(&model, |s| s.budget = Budget::Rows(2000)), &options).unwrap();
    // An answer would fetch some of them back for a while.
    chat.send(&prose(2900), &exactly(0), &mut unobserved).unwrap();
    let seen = chat.session().seen_keys().remove(0);
    let first = seen.iter().find(|seen| seen.token == 0).unwrap().position;
    // The blocks at either end may be retrieved.
    let middle = Vec::from_iter(seen.iter().filter(|seen| (256..640).contains(&seen.token)));
    assert!(middle.len() > 192, "{}", middle.len());
    assert!(middle.iter().all(|seen| seen.position == first + seen.token));
    let far = seen.iter().filter(|seen| (1024..2048).contains(&seen.token)).count();
    assert!(far <= 256, "{far}");
}

/// SmolLM2 was trained on 8,192 tokens.
#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn a_real_model_finds_a_far_fact_past_its_trained_context() {
    let (model, novel) =
        (smollm2_f16(), std::fs::read_to_string(data("texts/en_sherlock.txt")).unwrap());
    let (novel, mut session) =
        (model.tokenize(&novel[..60_000]), session(&model, None, |s| s.context = Some(9216)));
    let fact = model.tokenize("\n\nThe code of the boathouse locker is 73194.\n\n");
    let question = model.tokenize("\n\nThe code of the boathouse locker is");
    let prompt = [&novel[..2500], &fact, &novel[2500..8400], &question].concat();
    let answer = session.complete(&prompt, &Sampling::greedy(8), &mut unobserved).unwrap().text;
    assert!(answer.contains("73194"), "{answer}");
}

#[test]
fn the_server_keeps_a_folded_conversation_warm() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let (server, long) =
        (Listening::start(&sandbox, "serve -t 1 -c 4096"), asking(&prose(3000), 8));
    let first = server.chat(&long).1;
    server.chat(&asking("Give the chat a title.", 3));
    let again = server.chat(&long).1;
    assert_eq!(
        (&again["choices"], &again["timings"]["prompt_n"]),
        (&first["choices"], &json!(256))
    );
}

#[test]
fn a_full_chat_drops_small_talk_before_a_file_and_names_a_file_that_it_drops() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("note.txt", "The code of the locker is 4417.");
    sandbox.write("long.txt", prose(220));
    let talk =
        format!("/read note.txt\nKeep this.\n{}/save chat\n", "And how are you?\n".repeat(6));
    let chat = |input: &str| sandbox.run_after("", "chat -c 320 -n 8 --ignore-eos", input).ok().err;
    assert!(chat(&talk).contains("but no document"));
    let saved = String::from_utf8_lossy(&sandbox.read("chat")).into_owned();
    assert!(saved.contains("4417") && saved.matches("And how are you?").count() < 12);
    assert!(chat("/load chat\n/read long.txt\nAnd this?\n").contains("with note.txt"));
}

#[test]
fn evaluations_take_lengths_past_the_context_beside_stock_on_a_cut_text() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let flags = "--method full,auto --tokens 1000,2600 --json --svg depths.svg -t 1";
    for command in ["needle --facts 2 --conversations 1", "tasks --kinds last --cases 1"] {
        let [short, long] =
            sandbox.run(&format!("eval {command} {flags}")).lines().try_into().unwrap();
        let label = |row: &serde_json::Value| json!([row["method"], row["cut"]]);
        assert_eq!(label(&short["results"][0]), json!(["full", null]));
        assert_eq!(label(&long["results"][0]), json!(["stock", true]));
        assert_eq!(label(&long["results"][1]), json!(["auto", null]));
        let picture = String::from_utf8(sandbox.read("depths.svg")).unwrap();
        assert!(picture.contains("depth of the fact") && picture.contains("2600"));
    }
    sandbox.write("text", prose(2600));
    let results =
        sandbox.run("eval perplexity -f text --last 20 --json -t 1").json()["results"].take();
    assert_eq!([&results[0]["tokens"], &results[1]["tokens"]], [1024, 2601]);
}
