//! Guessing the next tokens changes no answer.

use std::ops::ControlFlow;

use ripple_llama::{
    Allocation, Attention, Budget, Completion, Drafting, Event, FinishReason, Method, Model,
    ModelOptions, Sampling, Session, Settings, Token, internal::kl, unobserved,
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
    let changes: [(&str, usize, Change); 10] = [
        ("recall", 600, |_| {}),
        ("first eviction", 110, |s| s.budget = Budget::Rows(150)),
        ("first fold", 1990, |s| s.context = Some(4096)),
        ("no recall", 600, |s| s.recall = Some(false)),
        ("h2o", 600, |s| s.method = Method::H2o),
        ("all rows", 600, |s| s.budget = Budget::Share(1.0)),
        ("short chunks", 300, |s| s.chunk = 3),
        ("sample", 600, |s| s.attention = Attention::Ggml),
        ("no recall", 600, |s| (s.attention, s.recall) = (Attention::Ggml, Some(false))),
        ("all rows", 300, |s| (s.attention, s.budget) = (Attention::Ggml, Budget::Share(1.0))),
    ];
    // llama.cpp rounds a sliding window by its layout, which would tip the choice of rows.
    let sliding = [5, 9].map(|nth| ("tiny-gemma2", changes[nth]));
    let others = ["tiny-qwen35", "tiny-lfm2", "tiny-mla"]
        .map(|name| [0, 5, 7, 9].map(|nth| (name, changes[nth])));
    for (name, (case, length, change)) in
        changes.map(|one| ("tiny-llama", one)).into_iter().chain(sliding).chain(others.concat())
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
        if name != "tiny-llama" && case != "all rows" {
            continue;
        }

        // Attention is most of this one's work, so few of our own drafts would pay.
        let drafting = if name == "tiny-mla" { Drafting::NgramSimple } else { Drafting::Auto };
        let distance = |length: usize| {
            let (answer, sessions) =
                both(&model, drafting, (&tokens(&model, length), &edit()), &change);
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
fn llama_cpps_drafts_serve_where_ours_are_off() {
    type Change = fn(&mut Settings);
    let cases: [(&str, Change); 3] = [
        ("tiny-llama", |s| s.stock = true),
        ("tiny-gemma4", |s| s.attention = Attention::Kernel),
        ("tiny-qwen35", |s| s.stock = true),
    ];
    for (name, change) in cases {
        let model = load(name);
        let work = (&tokens(&model, 400)[..], &edit());
        assert_eq!(both(&model, Drafting::Auto, work, &change).0.timings.draft_n, 0, "{name}");
        let (answer, sessions) = both(&model, Drafting::NgramSimple, work, &change);
        assert!(has_hits_and_misses(&answer), "{name}: {:?}", answer.timings);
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
fn an_mtp_head_is_given_the_state_before_its_token() {
    // This head guesses what that state did.
    for name in ["tiny-qwen35-echo", "tiny-mla-echo"] {
        let model = load(name);
        let text = tokens(&model, 900);
        let check = |session: &Session| {
            let logits = session.logits().unwrap().iter().zip(0..);
            let best = logits.max_by(|a, b| a.0.total_cmp(b.0)).unwrap().1;
            assert_eq!(session.guesses(65, 3).unwrap(), [best; 3], "{name}");
        };
        let mut one = new(&model, Drafting::Auto, &|_| {}).into_shared(2).unwrap();
        read(&mut one, &text[..600]);
        for at in 600..780 {
            check(&one);
            one.step_and_miss(text[at], &text[..1 + at % 3]).unwrap();
        }
        let mut other = one.sibling().unwrap();
        read(&mut other, &text[800..]);
        for &token in &text[..10] {
            assert!(
                Session::step_together(&mut [(&mut one, token), (&mut other, 66)])
                    .iter()
                    .all(Result::is_ok)
            );
            [&one, &other].into_iter().for_each(check);
        }
    }
}

#[test]
fn the_guesses_of_a_head_or_a_draft_model_change_no_answer() {
    let cases = [
        ("tiny-qwen35-mtp", None, Drafting::DraftMtp),
        ("tiny-mla-mtp", None, Drafting::DraftMtp),
        ("tiny-mla", Some("tiny-mla"), Drafting::DraftSimple),
        ("tiny-qwen35", Some("tiny-qwen35"), Drafting::DraftSimple),
        ("tiny-gemma2", Some("tiny-gemma2"), Drafting::DraftSimple),
    ];
    for (name, small, drafting) in cases {
        let (model, small) = (load(name), small.map(load));
        // A draft model sees only the end of this, and so is sometimes wrong.
        let (prompt, mut sampling) = (tokens(&model, 280), exactly(150));
        // Nor does it, or a head, know of these.
        sampling.logit_bias =
            (0..256).step_by(23).map(|token| (token, f32::NEG_INFINITY)).collect();
        for (attention, stock) in [(STORES[0], false), (STORES[1], false), (STORES[0], true)] {
            let change = |s: &mut Settings| {
                (s.attention, s.stock, s.budget) = (attention, stock, Budget::Share(1.0));
                s.draft_model.clone_from(&small);
            };
            let [mut drafted, mut plain] =
                [drafting, Drafting::None].map(|one| new(&model, one, &change));
            let timings = drafted.complete(&prompt, &sampling, &mut unobserved).unwrap().timings;
            assert!(
                (20..timings.draft_n).contains(&timings.draft_n_accepted),
                "{name}: {timings:?}"
            );
            // Each token is the best one without drafts too, but for rounding.
            read(&mut plain, &prompt);
            for &token in &drafted.tokens()[prompt.len()..] {
                let logits = plain.logits().unwrap();
                let allowed = (0..256).filter(|token| token % 23 > 0);
                let best = allowed.map(|token| logits[token]).fold(f32::MIN, f32::max);
                assert!(logits[token as usize] > best - 0.01, "{name}");
                plain.step(token).unwrap();
            }
            assert!(distance(&[drafted, plain]) < 1e-5, "{name}");
        }
    }
}

#[test]
fn a_head_is_used_by_default_while_it_is_right() {
    let accepted = |name: &str, mtp| {
        let mut options = ModelOptions::default();
        options.mtp = mtp;
        let model = Model::load(path(name), &options).unwrap();
        // The answer hardly repeats itself, and so the text gives few guesses.
        let sampling = exactly(150);
        let timings =
            both(&model, Drafting::Auto, (&[65], &sampling), &|s| s.budget = Budget::Share(1.0))
                .0
                .timings;
        [timings.draft_n, timings.draft_n_accepted]
    };
    let [with, without] = [None, Some(false)].map(|mtp| accepted("tiny-qwen35-mtp", mtp));
    assert!(with[1] > without[1] + 10, "{with:?}, {without:?}");
    assert_eq!(accepted("tiny-qwen35-echo", None), accepted("tiny-qwen35-echo", Some(false)));
}

#[test]
fn a_guesser_that_is_not_there_or_does_not_fit_is_refused() {
    let sandbox = Sandbox::with("tiny-llama");
    let run = |flags: &str| sandbox.run(&format!("run -p hi -n 20 --ignore-eos --json {flags}"));
    run("--spec-type draft-mtp").fails(1, &["no MTP head"]);
    run("--spec-type draft-simple").fails(2, &["-md"]);
    run("-md absent.gguf").fails(1, &["-md", "absent.gguf"]);
    run(&format!("-md {}", path("gpt2").display())).fails(1, &["gpt2.gguf", "other tokens"]);
    let timings =
        run("-md model.gguf --spec-type draft-simple --draft-max 1 --temp 0").json()["timings"]
            .take();
    assert!((8..=10).contains(&timings["draft_n_accepted"].as_u64().unwrap()), "{timings}");
    let recurrent = Sandbox::with("tiny-recurrent").run("run -p hi -n 3 --spec-type ngram-simple");
    assert!(recurrent.ok().err.contains("drafts nothing"));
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
