//! `serve` keeps idle conversations, and finds them again.

use serde_json::{Value, json};

use crate::support::*;

/// Asks, and adds the answer and a next question to `body`. Returns the answer, and the tokens
/// of the prompt that were not reused.
fn visit(server: &Listening, body: &mut Value) -> (Value, u64) {
    let (status, reply) = server.chat(body);
    assert_eq!(status, 200, "{reply}");
    let answer = reply["choices"][0]["message"].clone();
    body["messages"]
        .as_array_mut()
        .unwrap()
        .extend([answer.clone(), json!({"role": "user", "content": "And?"})]);
    (answer, reply["timings"]["prompt_n"].as_u64().unwrap())
}

/// They share their first 300 tokens.
fn conversations(count: usize) -> Vec<Value> {
    let text = prose(300 + 300 * count);
    (1..=count)
        .map(|i| asking(&format!("{}{i}{}", &text[..300], &text[300 * i..][..300]), 6))
        .collect()
}

#[test]
fn conversations_that_take_turns_are_reused_and_answer_as_if_alone() {
    for (model, flags) in
        [("tiny-llama", ""), ("tiny-gemma2", ""), ("tiny-llama", "--stock --cache-disk 100")]
    {
        let sandboxes = [model; 2].map(Sandbox::profiled);
        let [server, alone] =
            sandboxes.each_ref().map(|one| Listening::start(one, &format!("serve -t 1 {flags}")));
        let (mut bodies, mut answers) = (conversations(3), Vec::new());
        for round in 0..3 {
            for (index, body) in bodies.iter_mut().enumerate() {
                let (answer, read) = visit(&server, body);
                // A sliding window goes back further, where an answer comes back as other tokens.
                let most = if model == "tiny-gemma2" { 64 + 256 } else { 64 };
                assert!(round == 0 || read <= most, "{model} {flags}: {read}");
                answers.extend((index == 0).then_some((answer, read)));
                visit(&server, &mut asking("Give the chat a title.", 3));
            }
        }
        let mut body = conversations(3).remove(0);
        assert_eq!([(); 3].map(|()| visit(&alone, &mut body))[..], answers, "{model} {flags}");
        assert!(server.metric("ripple:idle_conversations") <= 4.0);
    }
}

#[test]
fn an_idle_sliding_window_goes_back_as_far_as_one_that_never_was() {
    let [idle, alone] = [true, false].map(|interrupted| {
        let sandbox = Sandbox::profiled("tiny-gemma2");
        let (server, mut body) =
            (Listening::start(&sandbox, "serve -t 1"), conversations(1).remove(0));
        visit(&server, &mut body);
        body["messages"][1]["content"] = "Changed.".into();
        if interrupted {
            visit(&server, &mut asking("Give the chat a title.", 3));
            assert_eq!(server.metric("ripple:idle_conversations"), 1.0);
        }
        visit(&server, &mut body)
    });
    assert!(idle == alone && alone.1 <= 64, "{idle:?}, {alone:?}");
}

#[test]
fn the_least_recently_used_gives_way_and_without_recall_nothing_is_written() {
    let sandbox = Sandbox::profiled("tiny-llama");
    // Each takes about 0.6 MiB.
    let (server, mut bodies) =
        (Listening::start(&sandbox, "serve -t 1 --cache-disk 2"), conversations(5));
    for body in &mut bodies {
        visit(&server, body);
        assert!(server.metric("ripple:idle_bytes") <= f64::from(2 << 20));
    }
    assert!(visit(&server, &mut bodies[3]).1 <= 64 && visit(&server, &mut bodies[0]).1 > 300);

    let mut server = Listening::start(&sandbox, "serve -t 1 --cache-disk 1");
    visit(&server, &mut asking(&prose(1800), 1));
    visit(&server, &mut bodies[0]);
    assert!(server.stop("TERM").err.contains("past --cache-disk"));

    let server = Listening::start(&sandbox, "serve -t 1 --recall off --spill-dir off");
    bodies.iter_mut().for_each(|body| drop(visit(&server, body)));
    assert!(server.metric("ripple:idle_conversations") == 0.0 && !sandbox.path("off").exists());
}
