//! A prompt's body sees the rows that were evicted, so its keys and values are the full cache's.

use std::ops::ControlFlow;

use ripple_llama::{
    Allocation, Budget, CacheType, Event, Model, Prefill, Session, Settings, Token, internal::kl,
    unobserved,
};

use crate::support::*;

fn reader(model: &Model, rows: usize, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.budget, s.allocation) = (Budget::Rows(rows), Some(Allocation::Uniform));
        (s.chunk, s.pack) = (48, false);
        change(s);
    })
}

/// Has `first` read the first `tokens` of `text` as a prompt's body, and `second` go on from the rows
/// that it wrote. Returns the logits at the end.
fn handed_over(mut first: Session, mut second: Session, text: &[Token], tokens: usize) -> Vec<f32> {
    let mut stop = |event: Event<'_>| match event {
        Event::Progress { done, .. } if done >= tokens => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    first.read(&[&text[..tokens], &text[..256]].concat(), &mut stop).unwrap_err();
    let folder = Sandbox::empty();
    first.save(folder.path("state")).unwrap();
    second.load(folder.path("state"), &mut unobserved).unwrap();
    assert_eq!(second.read(text, &mut unobserved).unwrap().reused, tokens);
    second.logits().unwrap().to_vec()
}

/// Only the kernel streams.
fn is_on_kernel(model: &Model) -> bool {
    !reader(model, 64, |_| {}).backend().contains("ggml")
}

pub fn assert_streams_exactly(model: &Model) {
    let text = tokens(model, 345);
    let expected = read(&mut stock(model), &text);
    // The last chunk of the body has one token.
    let [streamed, bounded] = [None, Some(Prefill::Bounded)].map(|prefill| {
        let whole = reader(model, 0, |s| s.budget = Budget::Share(1.0));
        kl(&expected, &handed_over(reader(model, 64, |s| s.prefill = prefill), whole, &text, 337))
    });
    eprintln!("KL {streamed:.1e} when streamed, {bounded:.1e} when bounded");
    assert!(bounded > 1e-4 && (streamed < 1e-4) == is_on_kernel(model), "{streamed}, {bounded}");
}

/// Streaming turns the queries. A budget that holds all that is in view turns the keys instead.
#[test]
fn a_folded_text_streams_the_rows_in_view_at_their_places() {
    for (name, key_type, bound) in [
        ("tiny-llama", CacheType::F16, 1e-4),
        ("tiny-phi3", CacheType::F16, 1e-4),
        ("tiny-llama", CacheType::Q8_0, 1e-3),
    ] {
        let model = load(name);
        let text = tokens(&model, 2708);
        let after = |rows, prefill| {
            let new = |rows| {
                reader(&model, rows, |s| {
                    (s.context, s.key_type, s.prefill) = (Some(4096), key_type, Some(prefill));
                })
            };
            handed_over(new(rows), new(3000), &text, 2700)
        };
        let expected = after(3000, Prefill::Bounded);
        let [streamed, bounded] =
            [Prefill::Streamed, Prefill::Bounded].map(|prefill| kl(&expected, &after(64, prefill)));
        eprintln!(
            "{name}, {key_type}: KL {streamed:.1e} when streamed, {bounded:.1e} when bounded"
        );
        assert!(bounded > bound && (streamed < bound) == is_on_kernel(&model));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_disk_error_in_mid_prompt_gives_one_notice_and_the_reading_goes_on() {
    let model = load("tiny-llama");
    let (text, folder) =
        (tokens(&model, 700), tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let mut session = reader(&model, 64, |s| s.spill_dir = Some(folder.path().into()));
    let mut notices = Vec::new();
    let mut observer = |event: Event<'_>| {
        if matches!(event, Event::Progress { done: 240, .. }) {
            empty_the_spill_file(folder.path());
        }
        noting(&mut notices)(event)
    };
    assert_eq!(session.read(&text, &mut observer).unwrap().read, 700);
    assert_eq!(notices.iter().filter(|notice| notice.contains("without recall")).count(), 1);
    assert!(session.logits().unwrap().iter().all(|logit| logit.is_finite()));
}
