//! Guessing the next tokens changes no answer.

use std::ops::ControlFlow;

use ripple_llama::{
    Allocation, Attention, Budget, Completion, Drafting, Event, FinishReason, Method, Model,
    Sampling, Session, Settings, Token, internal::kl, unobserved,
};
use serde_json::json;

use crate::support::*;

/// A model with random weights quotes nothing. So a grammar has it copy its prompt, with a change
/// in every 37 bytes.
fn edit() -> Sampling {
    let copied = prose(170).into_bytes().into_iter().enumerate().skip(5);
    let letter = |(at, byte)| format!("\\x{:02x}", if at % 37 == 36 { b'#' } else { byte });
    let mut sampling = Sampling::greedy(200);
    sampling.grammar = Some(format!("root ::= \"{}\"", String::from_iter(copied.map(letter))));
    sampling
}

fn new(model: &Model, drafting: Drafting, change: &dyn Fn(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.budget, s.allocation) = (Budget::Rows(100), Some(Allocation::Uniform));
        s.drafting = drafting;
        change(s);
    })
}

/// Answers with `drafting` and without. The tokens must be the same, and the logits after them close.
fn both(
    model: &Model,
    drafting: Drafting,
    (prompt, sampling): (&[Token], &Sampling),
    change: &dyn Fn(&mut Settings),
) -> (Completion, [Session; 2]) {
    let mut sessions = [drafting, Drafting::None].map(|drafting| new(model, drafting, change));
    let [drafted, plain] =
        sessions.each_mut().map(|one| one.complete(prompt, sampling, &mut unobserved).unwrap());
    assert_eq!((&drafted.text, drafted.finish_reason), (&plain.text, plain.finish_reason));
    assert!(sessions[0].tokens() == sessions[1].tokens() && plain.timings.draft_n == 0);
    assert_eq!(sessions[0].usage().rows, sessions[1].usage().rows);
    (drafted, sessions)
}

fn distance([a, b]: &[Session; 2]) -> f64 {
    kl(a.logits().unwrap(), b.logits().unwrap())
}

fn has_hits_and_misses(answer: &Completion) -> bool {
    (10..answer.timings.draft_n.saturating_sub(2)).contains(&answer.timings.draft_n_accepted)
}

#[test]
fn wrong_guesses_leave_no_trace_in_the_rows_that_are_held() {
    type Change = fn(&mut Settings);
    let changes: [(&str, usize, Change); 9] = [
        ("recall", 600, |_| {}),
        ("first eviction", 110, |s| s.budget = Budget::Rows(150)),
        ("first fold", 1990, |s| s.context = Some(4096)),
        ("no recall", 600, |s| s.recall = Some(false)),
        ("h2o", 600, |s| s.method = Method::H2o),
        ("all rows", 600, |s| s.budget = Budget::Share(1.0)),
        ("short chunks", 300, |s| s.chunk = 3),
        ("sample", 600, |s| s.attention = Attention::Ggml),
        ("no recall", 600, |s| (s.attention, s.recall) = (Attention::Ggml, Some(false))),
    ];
    // llama.cpp rounds a sliding window by its layout, which would tip the choice of rows.
    let sliding = ("tiny-gemma2", changes[5]);
    for (name, (case, length, change)) in
        changes.map(|one| ("tiny-llama", one)).into_iter().chain([sliding])
    {
        let model = spread(name, Vec::new(), (case != "sample").then_some(0));

        // Batches of one shape round alike, so which guesses were wrong may not change a bit.
        let text = tokens(&model, length + 200);
        let mut pair = [(); 2].map(|()| new(&model, Drafting::Auto, &change));
        pair.iter_mut().for_each(|session| drop(read(session, &text[..length])));
        let mut missed = 0;
        for at in length..length + 100 {
            for (session, guesses) in pair.iter_mut().zip([&text[at + 50..], &text[at - 90..]]) {
                missed += session.step_and_miss(text[at], &guesses[..1 + at % 7]).unwrap();
            }
            let [a, b] = pair.each_ref().map(|session| (session.logits(), session.kept()));
            assert!(a == b, "{name}, {case}, {at}");
        }
        assert!(missed > 200, "{name}, {case}: {missed}");

        let distance = |length: usize| {
            let (answer, sessions) =
                both(&model, Drafting::Auto, (&tokens(&model, length), &edit()), &change);
            let (same, distance) =
                (overlap(&sessions[0].kept(), &sessions[1].kept()), distance(&sessions));
            assert!(has_hits_and_misses(&answer), "{name}, {case}: {:?}", answer.timings);
            eprintln!("{name}, {case}, {length}: {same} of the rows, KL {distance:.1e}");
            (same, distance)
        };
        // Against single tokens, a batch's rounding tips recall's choice of rows after up to one
        // prompt in eight. Otherwise the KL is under 3e-7.
        let recalls = !["no recall", "h2o", "all rows"].contains(&case);
        let all = Vec::from_iter((length..).take(if recalls { 9 } else { 1 }).map(distance));
        let alike = all.iter().filter(|&&(same, distance)| same > 0.99 && distance < 1e-5).count();
        assert!(2 * alike > all.len(), "{name}, {case}: {all:?}");
    }
}

#[test]
fn llama_cpps_drafts_serve_where_ours_are_off_and_recurrent_layers_get_none() {
    type Change = fn(&mut Settings);
    let cases: [(&str, Change, bool); 3] = [
        ("tiny-llama", |s| s.stock = true, true),
        ("tiny-gemma4", |s| s.attention = Attention::Kernel, true),
        ("tiny-qwen35", |_| {}, false),
    ];
    for (name, change, goes_back) in cases {
        let model = load(name);
        let work = (&tokens(&model, 400)[..], &edit());
        assert_eq!(both(&model, Drafting::Auto, work, &change).0.timings.draft_n, 0, "{name}");
        let (answer, sessions) = both(&model, Drafting::NgramSimple, work, &change);
        assert_eq!(has_hits_and_misses(&answer), goes_back, "{name}: {:?}", answer.timings);
        let whole = |s: &mut Settings| {
            change(s);
            s.budget = Budget::Share(1.0);
        };
        let exact = both(&model, Drafting::NgramSimple, work, &whole).1;
        assert!(distance(&exact) < 1e-4, "{name}");
        // With recall, these batches fetch other rows than single tokens do, which must serve as well.
        let [drafted, plain] =
            sessions.map(|one| kl(exact[1].logits().unwrap(), one.logits().unwrap()));
        eprintln!("{name}: KL {drafted:.1e} with drafts, {plain:.1e} without");
        assert!(drafted < 2.0 * plain + 1e-4, "{name}: {drafted}, {plain}");
    }
}

#[test]
fn an_answer_ends_within_a_draft_where_it_would_without() {
    let model = spread("tiny-llama", Vec::new(), Some(0));
    let mut text = tokens(&model, 300);
    text.extend_from_within(20..50);
    let next = &prose(100)[49..];
    // Each guess is likely, and the answer stops after 11 of them.
    let copying = |bytes: usize| {
        let letters = next.bytes().take(bytes).map(|byte| format!("\\x{byte:02x}"));
        let mut sampling = Sampling::greedy(60);
        sampling.grammar = Some(format!("root ::= \"{}\"", String::from_iter(letters)));
        sampling
    };
    let (run, mut stopped) = (copying(40), copying(40));
    stopped.stop = vec![next[4..11].into()];
    for (sampling, length) in [(stopped, 4), (copying(11), 11)] {
        let (answer, sessions) = both(&model, Drafting::Auto, (&text, &sampling), &|_| {});
        assert!(answer.text == next[..length] && distance(&sessions) < 1e-5, "{answer:?}");
        assert!(
            (1..answer.timings.draft_n).contains(&answer.timings.draft_n_accepted),
            "{answer:?}"
        );
    }
    let (answer, _) = both(&model, Drafting::Auto, (&text, &run), &|s| s.context = Some(343));
    assert!(answer.timings.predicted_n == 13 && answer.timings.draft_n > 0);

    let sessions = [Drafting::Auto, Drafting::None].map(|drafting| {
        let (mut session, mut pieces) = (new(&model, drafting, &|_| {}), 0);
        let mut stop = |event: Event<'_>| {
            pieces += usize::from(matches!(event, Event::Text(_)));
            if pieces < 11 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let answer = session.complete(&text, &run, &mut stop).unwrap();
        assert!(answer.finish_reason == FinishReason::Interrupted && answer.text == next[..11]);
        session.feed(&text[..3]).unwrap();
        session
    });
    assert!(distance(&sessions) < 1e-5);
}

#[test]
fn a_quotation_from_evicted_rows_is_mostly_guessed() {
    let model = spread("smollm2", Vec::new(), Some(0));
    let mut text = tokens(&model, 700);
    text.extend_from_within(200..224);
    // Soon after these comes a word that is a toss-up even for stock.
    let (answer, [session, _]) = both(&model, Drafting::Auto, (&text, &exactly(32)), &|_| {});
    assert_eq!(session.tokens()[724..], text[224..256]);
    assert!(answer.timings.draft_n_accepted >= 24, "{:?}", answer.timings);
}

#[test]
fn the_server_samples_the_same_tokens_and_gives_each_its_own_logprob() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let mut body = asking("Hi.", 400);
    // Nearly all tokens are the first of two.
    (body["logprobs"], body["temperature"], body["seed"]) = (true.into(), 50.into(), 1.into());
    body["logit_bias"] = json!({"65": 10_140, "66": 10_000});
    (body["top_k"], body["top_p"], body["min_p"]) = (2.into(), 1.into(), 0.into());
    let [drafted, plain] = ["auto", "none"].map(|kind| {
        let line = format!("serve -t 1 -ngl 0 --budget 1 --spec-type {kind}");
        Listening::start(&sandbox, &line).chat(&body).1
    });
    let [all, right]: [usize; 2] =
        ["draft_n", "draft_n_accepted"].map(|key| parse(&drafted["timings"][key]));
    assert!((5..all).contains(&right), "{right} of {all}");
    assert!(plain["timings"]["draft_n"] == 0);
    assert_eq!(drafted["choices"][0]["message"], plain["choices"][0]["message"]);
    let [drafted, plain] = [drafted, plain].map(|reply| {
        let tokens = reply["choices"][0]["logprobs"]["content"].as_array().unwrap().iter();
        tokens.map(|token| token["logprob"].as_f64().unwrap()).collect::<Vec<_>>()
    });
    assert!(drafted.len() == 400 && drafted.iter().zip(plain).all(|(a, b)| (a - b).abs() < 0.01));
}
