//! The lasting cache: what has been read is not read again, in any process.

use std::{collections::HashMap, fs, path::PathBuf};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use ripple_llama::{
    Budget, Model, Session, Settings, Token,
    internal::{DiskCache, kl},
    unobserved,
};
use serde_json::{Value, json};

use crate::support::*;

const BLOCK: usize = 256;

fn lasting(model: &Model, sandbox: &Sandbox, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.spill_dir, s.cache_disk) = (Some(sandbox.path("cache/ripple-llama")), 1 << 30);
        change(s);
    })
}

fn reused(session: &mut Session, prompt: &[Token]) -> usize {
    session.read(prompt, &mut unobserved).unwrap().reused
}

fn cached(reply: &Value) -> usize {
    parse(&reply["timings"]["cache_n"])
}

fn saying(messages: &[(&str, &str)], tokens: usize) -> Value {
    let mut body = asking("", tokens);
    body["messages"] =
        messages.iter().map(|(role, text)| json!({"role": role, "content": text})).collect();
    body
}

/// The plain model is a map from each file to the start of a text that it stands for.

#[test]
fn random_histories_reuse_what_a_plain_model_has_and_give_the_same_logits() {
    let model = load("tiny-llama");
    let mut fresh = session(&model, None, |s| s.budget = Budget::Share(1.0));
    for seed in 0..3 {
        let (sandbox, mut random) =
            (Sandbox::empty(), rand_chacha::ChaCha8Rng::seed_from_u64(seed));
        let start = || lasting(&model, &sandbox, |s| s.budget = Budget::Share(1.0));
        let (mut live, mut texts, mut hits) = (start(), vec![vec![65]], 0);
        let (mut starts, mut damaged) =
            (HashMap::<PathBuf, Vec<Token>>::new(), Vec::<Vec<u8>>::new());
        for step in 0..50 {
            let mut prompt = live.tokens().to_vec();
            match random.random_range(0..10) {
                0..4 => {}
                4 => prompt.truncate(random.random_range(..=prompt.len())),
                5 | 6 => prompt = texts.choose(&mut random).unwrap().clone(),
                7 => DiskCache::new(&sandbox.path("cache/ripple-llama"), "", 0).clear().unwrap(),
                other => {
                    live = start();
                    if let Some(file) = sandbox.entries().choose(&mut random).filter(|_| other == 9)
                    {
                        let mut bytes = fs::read(file).unwrap();
                        let at = random.random_range(..bytes.len());
                        match random.random_range(0..3) {
                            0 => bytes[at] ^= 1,
                            1 => bytes.truncate(at),
                            _ => bytes.clear(),
                        }
                        fs::write(file, &bytes).unwrap();
                        damaged.push(bytes);
                    }
                }
            }
            prompt.truncate(1500);
            prompt.extend((0..random.random_range(1..BLOCK)).map(|_| random.random_range(32..127)));

            let has = |tokens: &[Token]| {
                let is_whole =
                    |file: &PathBuf| fs::read(file).is_ok_and(|bytes| !damaged.contains(&bytes));
                starts.iter().any(|(file, start)| start == tokens && is_whole(file))
            };
            let ends = (BLOCK..=prompt.len().saturating_sub(32)).step_by(BLOCK);
            let stored = ends.take_while(|&end| has(&prompt[..end])).last().unwrap_or(0);
            let own = live.tokens().iter().zip(&prompt).take_while(|(a, b)| a == b).count();
            let (case, is_hit) = (format!("seed {seed}, step {step}"), stored >= own + 32);
            assert_eq!(reused(&mut live, &prompt), if is_hit { stored } else { own }, "{case}");
            hits += usize::from(is_hit);
            fresh.clear().unwrap();
            let distance = kl(&read(&mut fresh, &prompt), live.logits().unwrap());
            assert!(distance < 1e-5, "{case}: {distance}");

            // Only the last block can be new to all.
            let mut new = sandbox.entries();
            new.retain(|file| !starts.contains_key(file));
            assert!(new.len() <= 1, "{case}");
            starts.extend(
                new.pop().map(|file| (file, prompt[..prompt.len() / BLOCK * BLOCK].to_vec())),
            );
            texts.push(prompt);
        }
        assert!(hits >= 5, "{hits}");
    }
}

#[test]
fn run_chat_and_serve_share_it_and_the_same_prompt_gets_the_same_answer() {
    for (model, budget) in [
        ("tiny-llama", "1900"),
        ("tiny-llama", "0.1"),
        ("tiny-llama", "0.1 --attention ggml"),
        ("tiny-qwen35", "0.1"),
        ("tiny-gemma3", "0.1"),
    ] {
        let (sandbox, text) = (Sandbox::with(model), prose(1500).trim().to_owned());
        sandbox.write("text", &text);
        let flags = format!("--budget {budget} -t 1 -n 24 --temp 0 --ignore-eos");
        let run =
            |question: &str| sandbox.run(&format!("run -f text -p '{question}' {flags} --json"));
        let [first, again] = ["Who wrote it?"; 2].map(run);
        assert!(
            first.err.contains("ripple-kv")
                && first.err.contains("--cache-disk 0")
                && !again.err.contains("ripple-kv")
        );
        assert_eq!(
            (cached(&first.json()), &first.json()["text"]),
            (0, &again.json()["text"]),
            "{model} {budget}"
        );

        let chat = sandbox.pipe("", &format!("chat -p \"$(cat text) So?\" {flags} --json")).json();
        let served = Listening::start(&sandbox, &format!("serve {flags}"))
            .chat(&asking(&format!("{text} Why?"), 1))
            .1;
        for reply in [again.json(), run("Where was it sent?").json(), chat, served] {
            assert!(cached(&reply) + BLOCK >= text.len(), "{model} {budget}: {reply}");
        }
    }
}

#[test]
fn a_conversation_goes_on_after_a_restart_as_if_there_had_been_none() {
    for model in ["tiny-llama", "tiny-qwen35"] {
        let [kept, restarted] = [false, true].map(|restarts| {
            let (sandbox, text) = (Sandbox::with(model), prose(900));
            let mut server = Listening::start(&sandbox, "serve -t 1");
            // An answer that is tokenized as it was written.
            let mut body = asking(&text, 20);
            body["grammar"] = "root ::= [a-z]{30}".into();
            body["ignore_eos"] = false.into();
            let answer: String = parse(&server.chat(&body).1["choices"][0]["message"]["content"]);
            if restarts {
                server.stop("TERM").ok();
                server = Listening::start(&sandbox, "serve -t 1");
            }
            let reply = server
                .chat(&saying(&[("user", &text), ("assistant", &answer), ("user", "And?")], 12))
                .1;
            (cached(&reply), reply["choices"].clone())
        });
        assert!(kept == restarted && kept.0 > 930, "{model}: {kept:?}, {restarted:?}");
    }
}

#[test]
fn layers_that_forget_come_back_to_where_a_message_begins_and_to_every_stretch() {
    let text = prose(9000);
    let (system, document, long) = (&text[..1000], &text[1000..7000], &text[7000..7700]);
    for model in ["tiny-qwen35", "tiny-gemma3"] {
        let sandbox = Sandbox::with(model);
        let server = Listening::start(&sandbox, "serve -t 1 -np 1 -c 9000 --budget 1");
        let ask = |messages: &[(&str, &str)]| {
            let body = saying(&[&[("system", system)], messages].concat(), 8);
            let reply = server.chat(&body).1;
            (cached(&reply), reply["choices"].clone(), body)
        };
        ask(&[("user", document), ("assistant", long), ("user", "And?")]);
        let new_chat = ask(&[("user", "Hello.")]);
        let edit = ask(&[("user", &format!("{}!{}", &document[..5000], &document[5000..]))]);
        let other_answer = ask(&[("user", document), ("assistant", "No."), ("user", "Why?")]);
        let shared = [1000, 1000 + 5000, 1000 + 6000];
        let found = [new_chat.0, edit.0, other_answer.0];
        let is_enough = found[0] >= shared[0]
            && found[1] + 4096 >= shared[1]
            && found[1] > 4096
            && found[2] + BLOCK >= shared[2];
        assert!(is_enough, "{model}: {found:?}");

        let alone = Listening::start(&sandbox, "serve -t 1 -c 9000 --budget 1 --cache-disk 0");
        assert_eq!(alone.chat(&new_chat.2).1["choices"], new_chat.1, "{model}");
    }
}

#[test]
fn a_prompt_under_the_budget_is_reused_after_an_answer_that_went_over_it() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::empty());
    let (mut session, text) =
        (lasting(&model, &sandbox, |s| s.budget = Budget::Rows(1200)), tokens(&model, 760));
    session.complete(&text[..680], &exactly(700), &mut unobserved).unwrap();
    assert_eq!(reused(&mut session, &text), 2 * BLOCK);
    // No row of it has been rounded.
    assert!(kl(&read(&mut stock(&model), &text), session.logits().unwrap()) < 1e-5);
}

#[test]
fn a_stored_text_is_neither_copied_nor_sketched_again() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::empty());
    let text = tokens(&model, 1800);
    let start = || lasting(&model, &sandbox, |s| s.budget = Budget::Rows(100));
    read(&mut start(), &text[..1795]);
    let (mut session, prompt) = (start(), [&text[..1792], &text[..32]].concat());
    let stop = session.read(&prompt, &mut |_| std::ops::ControlFlow::Break(()));
    let usage = session.usage();
    assert!(stop.is_err() && session.tokens().len() == 1792);
    // The rows that it holds lie in the first block and the last.
    assert!(usage.read_bytes < usage.spill_bytes / 3 && usage.sketch_bytes > 0, "{usage:?}");
    let open =
        fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fd.unwrap().path().read_link().ok());
    assert!(
        open.filter(|to| to.starts_with(sandbox.path("")))
            .all(|to| sandbox.entries().contains(&to))
    );
}

#[test]
fn rows_that_were_made_within_a_budget_serve_only_that_budget() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::empty());
    let within = |rows| lasting(&model, &sandbox, |s| s.budget = Budget::Rows(rows));
    let mut first = within(100);
    first.complete(&tokens(&model, 600), &exactly(500), &mut unobserved).unwrap();
    let prompt = [first.tokens(), &[65; 40]].concat();
    assert_eq!(reused(&mut within(100), &prompt), 4 * BLOCK);
    assert_eq!(reused(&mut within(200), &prompt), 2 * BLOCK);
}

#[test]
fn twenty_conversations_store_their_system_prompt_once() {
    let (sandbox, system) = (Sandbox::with("tiny-llama"), prose(1300));
    let mut server = Listening::start(&sandbox, "serve -t 1");
    let ask = |number: usize| {
        server.chat(&saying(&[("system", &system), ("user", &format!("{number}?"))], 4)).1
    };
    ask(0);
    let large = || {
        Vec::from_iter(
            sandbox.entries().into_iter().filter(|file| file.metadata().unwrap().len() > 256 * 816),
        )
    };
    let blocks = large();
    std::thread::scope(|scope| {
        for number in 1..20 {
            scope.spawn(move || assert!(cached(&ask(number)) >= 5 * BLOCK));
        }
    });
    server.stop("TERM").ok();
    assert_eq!((blocks.len(), large()), (5, blocks));
}

#[test]
fn a_salt_keeps_a_text_from_other_clients() {
    let sandbox = Sandbox::with("tiny-llama");
    let ask = |server: &Listening, salt: Value| {
        let mut body = asking(&prose(900), 1);
        body["cache_salt"] = salt;
        cached(&server.chat(&body).1) > 0
    };
    let server = Listening::start(&sandbox, "serve -t 1");
    let found = [json!("a"), json!("b"), json!(null), json!("a")].map(|salt| ask(&server, salt));
    assert_eq!(found, [false, false, false, true]);
    let other = Listening::start(&sandbox, "serve -t 1");
    assert_eq!([json!("c"), json!("b")].map(|salt| ask(&other, salt)), [false, true]);
}

#[test]
fn a_conversation_keeps_its_date_and_a_new_one_gets_todays() {
    // These two zones are never on the same day.
    const DAYS: [&str; 2] = ["export TZ=AAA+12", "export TZ=BBB-13"];
    let sandbox = Sandbox::profiled("tiny-llama");
    let template =
        "{{ strftime_now('%d') }}{% for m in messages %}<|im_start|>{{ m.content }}{% endfor %}";
    sandbox.write("dated.jinja", template);
    let run = |day: usize, more: &str| {
        let line = format!("run -f text -n 1 --json -v --chat-template-file dated.jinja {more}");
        sandbox.run_after(DAYS[day], &line, "")
    };
    run(0, "-p A --prompt-cache state --cache-disk 0");
    assert!(cached(&run(1, "-p B --prompt-cache state --cache-disk 0").json()) > 950);
    run(0, "-p A");
    let next_day = run(1, "-p A");
    assert!(
        cached(&next_day.json()) == 0
            && next_day.err.contains("stopped matching in the 256 tokens after token 0")
    );

    let (text, line) = (&prose(1700)[800..], "serve -t 1 --chat-template-file dated.jinja");
    Listening::start_after(&sandbox, DAYS[0], line).chat(&asking(text, 1));
    let server = Listening::start_after(&sandbox, DAYS[1], line);
    let goes_on =
        server.chat(&saying(&[("user", text), ("assistant", "Yes."), ("user", "And?")], 1)).1;
    assert!(cached(&goes_on) >= 3 * BLOCK && cached(&server.chat(&asking(text, 1)).1) < 32);
}

#[test]
fn a_run_that_keeps_no_log_or_rotates_its_rows_otherwise_takes_nothing() {
    let sandbox = Sandbox::profiled("tiny-gemma3");
    let run = |setup: &str, flags: &str| {
        let mut reply = sandbox
            .run_after(setup, &format!("run -f text -n 16 --temp 0 --json {flags}"), "")
            .json();
        (cached(&reply), reply["text"].take())
    };
    run("", "--budget 1");
    for flags in ["--method h2o", "--recall off", "--stock"] {
        assert_eq!(run("", &format!("{flags} --cache-disk 99")), run("", flags), "{flags}");
    }
    let setups = ["", "export LLAMA_ATTN_ROT_DISABLE=1", ""];
    assert_eq!(setups.map(|setup| run(setup, "-ctk q8_0 -ctv q8_0").0 > 0), [false, false, true]);
}

#[test]
fn a_prompt_cache_for_the_whole_budget_needs_no_other_folder() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let run = || {
        cached(&sandbox.run("run -f text -n 1 --json --budget 1 --spill-dir text/below --prompt-cache state").json())
    };
    assert!(run() == 0 && run() > 950);
}

#[test]
fn a_long_prompt_that_is_stopped_at_once_leaves_a_short_one_its_exact_rows() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::empty());
    let start = || lasting(&model, &sandbox, |s| s.budget = Budget::Rows(200));
    let (mut session, text) = (start(), tokens(&model, 900));
    assert!(session.read(&text, &mut |_| std::ops::ControlFlow::Break(())).is_err());
    assert_eq!(read(&mut session, &text[..100]), read(&mut start(), &text[..100]));
}

#[test]
fn gemmas_tokens_for_white_space_begin_no_message() {
    let (model, sandbox) = (load("gemma3"), Sandbox::empty());
    let text = model.tokenize(&"Rain.\n\n\n".repeat(400))[..4 * BLOCK].to_vec();
    read(&mut lasting(&model, &sandbox, |s| s.budget = Budget::Share(1.0)), &text);
    // The blocks, a checkpoint at the question and one before it, and where that question began.
    assert_eq!(sandbox.entries().len(), 4 + 3);
}

#[test]
fn a_folded_text_is_reused_and_gets_the_same_answer() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::empty());
    let text = tokens(&model, 4000);
    let [first, again, other] =
        [&text[..], &text, &[&text[..3980], &text[..20]].concat()].map(|prompt| {
            let mut session = lasting(&model, &sandbox, |s| s.context = Some(8192));
            let reused =
                session.complete(prompt, &exactly(40), &mut unobserved).unwrap().timings.cache_n;
            (reused, session.logits().unwrap().to_vec())
        });
    assert!(
        first.1 == again.1 && [first.0, again.0, other.0] == [0, 4000 - BLOCK, 15 * BLOCK],
        "{} {}",
        again.0,
        other.0
    );
}
