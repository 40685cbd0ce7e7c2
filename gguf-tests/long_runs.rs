//! What a long answer and a long chat must not cost.

use std::io::{BufRead, BufReader, Write};

use ripple_llama::Budget;

use crate::support::*;

/// Building a graph allocates too, so this also shows that the last one is used again.
#[test]
fn a_token_between_evictions_allocates_nothing() {
    for name in ["tiny-llama", "tiny-lfm2"] {
        let model = load(name);
        let profile = quick_profile(&model);
        let evicting = evicting(&model, &profile, 100, |s| s.threads = Some(1));
        let keeping =
            session(&model, None, |s| (s.budget, s.threads) = (Budget::Share(1.0), Some(1)));
        for (mut session, prompt, evicts) in [(evicting, 1400, true), (keeping, 1500, false)] {
            read(&mut session, &tokens(&model, prompt));
            // Both pass a multiple of 256 tokens, where llama.cpp's own mask would grow.
            for step in 1..=160 {
                let allocated = allocation_counter::measure(|| session.step(65).unwrap());
                if step > 8 && !(evicts && step % 8 == 0) {
                    assert_eq!(allocated.count_total, 0, "{name}, {prompt} + {step}");
                }
            }
        }
    }
}

#[test]
fn no_more_memory_is_reserved_for_computing_than_stock_reserves() {
    let sandbox = Sandbox::with("smollm2");
    let reserved = |flags: &str| {
        let log = sandbox.run(&format!("run -p hi -n 1 -v {flags}")).ok().err;
        let size = log.rsplit_once(" compute buffer size =").unwrap().1;
        size.split_whitespace().next().unwrap().parse::<f64>().unwrap()
    };
    assert!(reserved("--alloc uniform") <= reserved("--stock"));
}

/// Chats up to 50,000 tokens, with a regeneration after every 4th turn, and a save and a load after
/// every 8th. `bytes` of text make a turn.
#[cfg(target_os = "linux")]
fn long_chat(sandbox: &Sandbox, bytes: usize) {
    let mut child = sandbox
        .command("", "chat --budget 819 -c 60000 -n 16 --ignore-eos --json -t 2 2>/dev/null")
        .spawn()
        .unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    let (text, mut samples) = (prose(30_000), Vec::new());
    for turn in 1.. {
        sandbox.write("text", &text[turn * 1777 % (text.len() - bytes)..][..bytes]);
        let mut lines = vec!["/read text\nWhat happened?"];
        lines.extend((turn % 4 == 0).then_some("/regen"));
        lines.extend((turn % 8 == 0).then_some("/save chat\n/load chat\nAnd then?"));
        let mut tokens = 0;
        for line in lines {
            writeln!(child.stdin.as_mut().unwrap(), "{line}").unwrap();
            let answer: serde_json::Value =
                serde_json::from_str(&answers.next().unwrap().unwrap()).unwrap();
            let [reused, read] =
                ["cache_n", "prompt_n"].map(|key| answer["timings"][key].as_u64().unwrap());
            assert!(read < bytes as u64 + 100, "turn {turn} read {read} tokens");
            tokens = reused + read;
            let [all, sketches] =
                ["bytes", "sketch_bytes"].map(|key| answer["cache"][key].as_u64().unwrap());
            samples.push((tokens, all - sketches, resident(&child) - (all >> 10) as usize));
        }
        if tokens > 50_000 {
            break;
        }
    }
    assert!(child.wait().unwrap().success());

    let between =
        |from: u64, to: u64| samples.iter().filter(move |(tokens, ..)| (from..to).contains(tokens));
    let most =
        [(0, 10_000), (10_000, 20_000), (20_000, 30_000), (30_000, 40_000), (40_000, 60_000)]
            .map(|(from, to)| between(from, to).map(|sample| sample.2).max().unwrap());
    eprintln!("RSS beside the cache in KiB, by 10,000 tokens: {most:?}");
    // Rows only give way to the sketches.
    assert!(between(5000, 60_000).map(|sample| sample.1).rev().is_sorted());
    // The text, its tokens and llama.cpp's table of positions do grow, but not by a row a token.
    let growth = most[4].saturating_sub(most[0]) * 1024 / 40_000;
    assert!(growth < 512, "{growth} bytes a token");
}

#[test]
#[cfg(target_os = "linux")]
fn a_chat_of_50000_tokens_grows_by_its_sketches_alone() {
    long_chat(&Sandbox::profiled("tiny-llama"), 1000);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "takes minutes"]
fn a_chat_of_50000_tokens_grows_by_its_sketches_alone_on_a_real_model() {
    long_chat(&Sandbox::profiled("smollm2"), 4000);
}
