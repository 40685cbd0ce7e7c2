//! What generating costs on a device, counted on the wire to a worker.

use ripple_llama::{Allocation, Budget, Method, Model, Session, Settings, internal::Counts};

use crate::support::*;

/// Reads `prompt` tokens and counts `generated` more. Our counts must be those of the wire.
fn count(session: &mut Session, meter: &Meter, prompt: usize, generated: usize) -> Counts {
    let text = tokens(session.model(), prompt + generated + 1);
    read(session, &text[..prompt]);
    session.step(text[prompt]).unwrap();
    meter.take();
    let (counts, all) = Counts::during(|| {
        let steps = || text[prompt + 1..].iter().for_each(|&token| session.step(token).unwrap());
        let ((), counts) = Counts::during(steps);
        // Uploads are not waited for, until there is a download.
        session.seen_keys();
        counts
    });
    let wire = meter.take();
    assert_eq!((all.uploads, all.downloads), (wire.uploads, wire.downloads));
    counts
}

fn sloped(model: &Model, budget: Budget, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.budget, s.allocation, s.threads) = (budget, Some(Allocation::Pyramid), Some(1));
        change(s);
    })
}

#[test]
fn a_token_costs_one_transfer_each_way_for_a_layer_with_recall_and_a_few_in_all_without() {
    const GENERATED: usize = 64;
    let (worker, meter) = (worker(), Meter::default());
    let address = meter.relay(&worker);
    for name in ["smollm2", "tiny-gemma4"] {
        let model = spread(name, vec![address.clone()], None);
        let count = |mut session: Session| count(&mut session, &meter, 200, GENERATED);
        let stock = count(session(&model, None, |s| (s.stock, s.threads) = (true, Some(1))));

        let most = GENERATED * model.layer_kinds().len();
        let ours = count(sloped(&model, Budget::Rows(80), |_| {}));
        assert!(ours.downloads > stock.downloads, "{name} did not recall");
        assert!(ours.uploads <= stock.uploads + most, "{name}: {ours:?} and {stock:?}");
        assert!(ours.downloads <= stock.downloads + most, "{name}: {ours:?} and {stock:?}");

        let ours = count(sloped(&model, Budget::Rows(80), |s| s.recall = Some(false)));
        let [all, stocks] = [ours, stock].map(|counts| counts.uploads + counts.downloads);
        // llama.cpp has inputs of its own for sliding windows.
        let most = if name == "smollm2" { 8 * GENERATED } else { stocks };
        assert!(all <= most && ours.splits == stock.splits, "{name}: {ours:?} and {stock:?}");
    }
}

#[test]
fn a_thousand_tokens_at_the_budget_keep_their_graph() {
    let (worker, meter) = (worker(), Meter::default());
    let model = spread("tiny-llama", vec![meter.relay(&worker)], None);
    // Lengths go up and down past a multiple of 256, and with recall the budgets shrink.
    for (budget, recall) in
        [(Budget::Share(0.15), true), (Budget::Rows(252), true), (Budget::Rows(240), false)]
    {
        for allocation in [Allocation::Uniform, Allocation::Pyramid] {
            let mut session = sloped(&model, budget, |s| {
                (s.recall, s.allocation) = (Some(recall), Some(allocation));
            });
            // The first token, which is not counted, has built one.
            let graphs = count(&mut session, &meter, 1000, 999).graphs;
            assert!(graphs <= 1, "{budget}, {allocation:?}, recall {recall}: {graphs}");
        }
    }
}

#[test]
fn a_worker_is_sent_no_graph_again() {
    let (worker, meter) = (worker(), Meter::default());
    let model = spread("tiny-llama", vec![meter.relay(&worker)], None);
    let (mut session, text) = (sloped(&model, Budget::Rows(80), |_| {}), tokens(&model, 400));
    read(&mut session, &text[..300]);
    session.step(text[300]).unwrap();
    meter.take();
    text[301..].iter().for_each(|&token| session.step(token).unwrap());
    let wire = meter.take();
    assert_eq!((wire.graphs, wire.downloads), (0, 4 * 99));
    session.feed(&text[..2]).unwrap();
    assert_eq!(meter.take().graphs, 4);
}

#[test]
fn reading_costs_no_more_transfers_for_more_layers() {
    let (worker, meter) = (worker(), Meter::default());
    let model = spread("smollm2", vec![meter.relay(&worker)], None);
    let (text, layers) = (tokens(&model, 384), model.layer_kinds().len());
    for method in [Method::Auto, Method::SnapKv, Method::H2o, Method::KeyDiff] {
        let mut session = sloped(&model, Budget::Rows(80), |s| {
            (s.method, s.recall, s.chunk) = (method, Some(false), 128);
        });
        let (_, counts) = Counts::during(|| read(&mut session, &text));
        assert!(counts.uploads + counts.downloads < 2 * layers, "{method}: {counts:?}");
    }
}

#[test]
fn decoding_moves_no_rows_over_the_wire() {
    let (workers, meter) = ([worker(), worker()], Meter::default());
    let model =
        spread("tiny-qwen3", workers.iter().map(|worker| meter.relay(worker)).collect(), None);
    let (profile, text) = (quick_profile(&load("tiny-qwen3")), tokens(&model, 1964));
    let traffic = |rows: usize| {
        let mut session = session(&model, Some(&profile), |s| {
            (s.budget, s.recall, s.threads) = (Budget::Rows(rows), Some(false), Some(1));
        });
        read(&mut session, &text[..1900]);
        meter.take();
        text[1900..].iter().for_each(|&token| session.step(token).unwrap());
        (meter.take().bytes, session.usage().bytes)
    };
    // Graphs and activations cost the same at any budget, and a mask, scores and indices take a few
    // bytes a row. Moving each row even once, in 64 tokens and two evictions, would show.
    let ((few, few_bytes), (many, many_bytes)) = (traffic(100), traffic(1100));
    eprintln!("{few} and {many} bytes on the wire, for caches of {few_bytes} and {many_bytes}");
    assert!(many.saturating_sub(few) < (many_bytes - few_bytes) / 4, "{few} and {many}");
}

#[test]
fn bench_shows_the_counts() {
    let (worker, sandbox) = (worker(), Sandbox::profiled("tiny-llama"));
    let line = format!("bench -p 300 -n 16 -r 1 -t 1 --budget 80 --rpc {}", worker.address);
    assert!(sandbox.run(&line).ok().out.contains("graph splits"));
    let report = sandbox.run(&format!("{line} --json")).ok().json();
    let [stock, ours]: [Counts; 2] = [0, 1].map(|row| parse(&report["results"][row]["counts"]));
    assert_eq!((stock.downloads, ours.graphs), (16, 1));
    assert!(ours.splits > stock.splits && ours.uploaded_bytes > stock.uploaded_bytes);
}
