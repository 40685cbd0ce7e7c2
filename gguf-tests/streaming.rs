//! A prompt sees the rows that were evicted, so its keys and values are the full cache's.

use std::ops::ControlFlow;

use ripple_llama::{
    Allocation, Attention, Budget, CacheType, Event, Model, Prefill, Session, Settings,
    internal::kl,
};

use crate::{folding::error, support::*};

fn reader(model: &Model, rows: usize, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.budget, s.allocation) = (Budget::Rows(rows), Some(Allocation::Uniform));
        (s.chunk, s.pack) = (48, false);
        change(s);
    })
}

/// Streaming must be within `bound`, which a `bounded` prefill is not.
#[track_caller]
fn assert_streamed([streamed, bounded]: [f64; 2], bound: f64) {
    eprintln!("{streamed:.1e} when streamed, {bounded:.1e} when bounded");
    assert!(bounded > bound && streamed < bound, "{streamed}, {bounded}");
}

pub fn assert_streams_exactly(model: &Model) {
    // The last chunk of the body has one token.
    let text = tokens(model, 3 * 48 + 1 + 256);
    let expected = read(&mut stock(model), &text);
    let [streamed, bounded] = [None, Some(Prefill::Bounded)].map(|prefill| {
        let mut session =
            reader(model, 64, |s| (s.prefill, s.attention) = (prefill, Attention::Kernel));
        let logits = read(&mut session, &text);
        let usage = session.usage();
        assert!(usage.rows.iter().all(|&rows| rows <= 64), "{usage:?}");
        kl(&expected, &logits)
    });
    assert_streamed([streamed, bounded], 1e-4);
    let mut staged = reader(model, 64, |s| s.attention = Attention::Ggml);
    assert_streamed([kl(&expected, &read(&mut staged, &text)), bounded], 1e-4);
    assert!(staged.usage().host_bytes > staged.usage().sketch_bytes);
}

/// Streaming turns the queries. A budget that holds all that is in view turns the keys instead.
#[test]
fn a_folded_text_streams_the_rows_in_view_at_their_places() {
    for (name, key_type, bound) in [
        ("tiny-llama", CacheType::F16, 0.005),
        ("tiny-phi3", CacheType::F16, 0.005),
        ("tiny-llama", CacheType::Q8_0, 0.03),
    ] {
        let model = load(name);
        let text = tokens(&model, 2700 + 256);
        // The last layer's keys for the end of the body.
        let keys = |rows, prefill| {
            let mut session = reader(&model, rows, |s| {
                (s.context, s.key_type, s.prefill) = (Some(4096), key_type, Some(prefill));
            });
            let mut stop = |event: Event<'_>| match event {
                Event::Progress { done: 2700.., .. } => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            };
            session.read(&text, &mut stop).unwrap_err();
            let mut latest = session.seen_keys().pop().unwrap();
            latest.sort_by_key(|seen| seen.token);
            Vec::from_iter(latest.into_iter().rev().take(32).flat_map(|seen| seen.key))
        };
        let expected = keys(3000, Prefill::Bounded);
        let [streamed, bounded] = [Prefill::Streamed, Prefill::Bounded]
            .map(|prefill| error(&keys(64, prefill), &expected));
        assert_streamed([streamed, bounded].map(f64::from), bound);
    }
}

#[test]
fn a_folded_question_sees_all_that_it_retrieves_whatever_the_budget() {
    let model = load("tiny-llama");
    // The retrieved passages move on in the middle of the question.
    let text = tokens(&model, 2900);
    let cases = [(3000, None), (64, None), (64, Some(Prefill::Bounded))];
    let [ample, streamed, bounded] = cases.map(|(rows, prefill)| {
        let mut session = reader(&model, rows, |s| (s.context, s.prefill) = (Some(4096), prefill));
        let logits = read(&mut session, &text);
        // Without retrieval, the far tokens would start at 1,024.
        assert!(session.seen_keys()[0].iter().any(|seen| seen.position < 1024));
        logits
    });
    assert_streamed([streamed, bounded].map(|scant| kl(&ample, &scant)), 1e-4);
}
