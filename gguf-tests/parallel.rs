//! Several sequences at once.

use std::io::Read;

use ripple_llama::{Budget, Session, Token, internal::kl, unobserved};
use serde_json::json;

use crate::support::*;

/// Four sequences on `text`: one that evicts nothing, one that is about to, and two that recall.
/// Returns their logits after each step, in which some of them sit out now and then.
fn run_four(mut sessions: Vec<Session>, text: &[Token]) -> Vec<(usize, Vec<f32>)> {
    for (session, prompt) in sessions.iter_mut().zip([0..9, 100..180, 400..900, 1000..1500]) {
        read(session, &text[prompt]);
    }
    let mut logits = Vec::new();
    for step in 0..90 {
        let members: Vec<usize> =
            (0..4).filter(|index: &usize| !(step / 10 + index).is_multiple_of(5)).collect();
        let running = sessions.iter_mut().enumerate().filter(|(index, _)| members.contains(index));
        let mut steps: Vec<_> = running
            .map(|(index, session)| (session, text[1500 + 100 * (3 - index) + step]))
            .collect();
        assert!(Session::step_together(&mut steps).iter().all(Result::is_ok));
        logits.extend(
            members.iter().map(|&index| (index, sessions[index].logits().unwrap().to_vec())),
        );
    }
    logits
}

#[test]
fn sequences_in_one_batch_get_the_logits_that_they_get_alone_and_nothing_of_the_others() {
    for name in [
        "tiny-llama",
        "tiny-qwen3",
        "tiny-phi3",
        "tiny-qwen3moe",
        "tiny-gemma2",
        "tiny-qwen35-mtp",
        "tiny-lfm2",
        "tiny-mla-mtp",
    ] {
        let model = load(name);
        let (profile, text) = (quick_profile(&model), tokens(&model, 1900));
        for (attention, rows) in STORES.into_iter().flat_map(|store| [(store, 100), (store, 600)]) {
            let new = || {
                evicting(&model, &profile, rows, |s| {
                    (s.attention, s.context) = (attention, Some(600))
                })
            };
            let siblings = || {
                let first = new().into_shared(4).unwrap();
                let mut all = Vec::from_iter((0..3).map(|_| first.sibling().unwrap()));
                assert!(all.iter().all(|other| other.shares_with(&first)));
                all.insert(2, first);
                all
            };
            let (alone, together) =
                (run_four((0..4).map(|_| new()).collect(), &text), run_four(siblings(), &text));
            for sequence in 0..4 {
                let own = alone.iter().zip(&together).filter(|((index, _), _)| *index == sequence);
                let mut distances: Vec<f64> = own.map(|(a, b)| kl(&a.1, &b.1)).collect();
                distances.sort_by(f64::total_cmp);
                let [least, median, worst] =
                    [0, distances.len() / 2, distances.len() - 1].map(|at| distances[at]);
                // A batch rounds differently, which can tip the choice of a row once some are evicted.
                // Two sequences are about 1 apart. In a shared sliding window, so does a prompt.
                let starts_alike = least < 1e-6 || name == "tiny-gemma2";
                let is_close =
                    if rows == 600 { worst < 1e-5 } else { starts_alike && median < 1e-3 };
                assert!(
                    is_close,
                    "{name} {attention:?} {rows}: KL {least:e}, {median:e}, {worst:e}"
                );
            }

            // The last one's text stays, and all else changes.
            let other: Vec<Token> = (0..1900)
                .map(|at| text[if (1000..1600).contains(&at) { at } else { 1899 - at }])
                .collect();
            for ((index, before), (_, after)) in together.iter().zip(run_four(siblings(), &other)) {
                assert_eq!(*before == after, *index == 3, "{name} {attention:?}");
            }
        }
    }
}

#[test]
fn a_sequence_keeps_its_windows_and_its_state_while_others_come_and_go() {
    for name in ["tiny-gemma2", "tiny-qwen35", "tiny-lfm2"] {
        let model = load(name);
        let text = tokens(&model, 1500);
        let new = || session(&model, None, |s| (s.budget, s.chunk) = (Budget::Share(1.0), 64));
        let (mut alone, first) = (new(), new().into_shared(3).unwrap());
        let mut ours = first.sibling().unwrap();
        let mut others = vec![first];
        for turn in 0..6 {
            // Each turn goes back a little, as a chat's next prompt may.
            let prompt = &text[..200 + 100 * turn];
            let readings =
                [&mut alone, &mut ours].map(|one| one.read(prompt, &mut unobserved).unwrap());
            assert!(turn == 0 || readings[1].reused >= prompt.len() - 200, "{name}, {turn}");
            let can_draft = name == "tiny-gemma2" || others.is_empty();
            assert_eq!(ours.step_and_miss(7, &[8, 9]).unwrap(), if can_draft { 2 } else { 0 });
            alone.step(7).unwrap();
            match turn {
                1 | 4 => others.clear(),
                _ if others.len() < 2 => others.push(ours.sibling().unwrap()),
                _ => {}
            }
            others.iter_mut().for_each(|other| drop(read(other, &text[1000 + turn..])));
            let [expected, found] = [&mut alone, &mut ours].map(|one| one_by_one(one, &text[..3]));
            assert!(kl(&expected[2], &found[2]) < 1e-5, "{name}, {turn}");
        }
    }
}

#[test]
fn a_request_that_comes_in_the_middle_of_a_draft_changes_no_answer() {
    let sandbox = Sandbox::with("tiny-qwen35-mtp");
    let server =
        Listening::start(&sandbox, "serve --budget 1 --cache-disk 0 -t 1 --spec-type draft-mtp");
    let long = || server.chat(&asking("Count.", 1500)).1;
    let alone = long();
    let disturbed = std::thread::scope(|scope| {
        let answer = scope.spawn(long);
        while !answer.is_finished() {
            assert_eq!(server.chat(&asking("Hi.", 5)).0, 200);
        }
        answer.join().unwrap()
    });
    assert!(alone["timings"]["draft_n_accepted"].as_u64() > Some(100), "{alone}");
    assert_eq!(disturbed["usage"]["completion_tokens"], 1500);
    let start = |reply: &serde_json::Value| {
        String::from_iter(
            reply["choices"][0]["message"]["content"].as_str().unwrap().chars().take(60),
        )
    };
    assert_eq!(start(&alone), start(&disturbed));
}

#[test]
fn a_short_request_is_answered_while_a_long_prompt_is_read_and_a_long_answer_written() {
    let sandbox = Sandbox::with("smollm2");
    let server = Listening::start(&sandbox, "serve --alloc uniform -c 200000 -ub 64");
    let short = || server.chat(&asking("Name a fruit.", 1)).1["choices"][0]["message"].take();
    let alone = short();
    // Each of these would run for many minutes.
    let mut hogs =
        [asking("Count.", 190_000), asking(&"word ".repeat(150_000), 1)].map(|mut body| {
            (body["stream"], body["return_progress"]) = (true.into(), true.into());
            server.send(CHAT, "", body.to_string().as_bytes())
        });
    eventually(|| server.metric("llamacpp:requests_processing") == 2.0);
    assert!(alone["content"].is_string() && short() == alone);
    assert_eq!(server.metric("llamacpp:requests_processing"), 2.0);
    let mut start = [0; 1200];
    hogs[1].read_exact(&mut start).unwrap();
    assert!(String::from_utf8_lossy(&start).contains("prompt_progress"));

    drop(hogs);
    // After a rest, one conversation is left in memory.
    let one = 200_000_f64 / 256.0;
    eventually(|| server.metric("ripple:stock_cache_bytes") == one.ceil() * 256.0 * 23_040.0);
}

#[test]
fn a_request_copies_what_it_shares_with_one_that_is_being_answered() {
    let sandbox = Sandbox::with("smollm2");
    let server = Listening::start(&sandbox, "serve --alloc uniform -c 200000");
    let mut endless = asking(&format!("{} Count.", prose(1500)), 190_000);
    endless["stream"] = json!(true);
    let mut hog = server.send(CHAT, "", endless.to_string().as_bytes());
    hog.read_exact(&mut [0; 1000]).unwrap();
    let timings = server.chat(&asking(&format!("{} Why?", prose(1500)), 1)).1["timings"].take();
    assert!(
        timings["cache_n"].as_u64() > Some(300) && timings["prompt_n"].as_u64() < Some(40),
        "{timings}"
    );
}

#[test]
fn show_gives_the_total_of_a_server() {
    let shown = Sandbox::profiled("tiny-llama").run("show --json -np 3").json();
    assert_eq!(shown["server"]["bytes"], 3 * shown["bytes"].as_u64().unwrap());
}
