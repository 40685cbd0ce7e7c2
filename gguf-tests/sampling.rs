//! Recall on a device: rows that outgrow it are mapped, and each token samples them.

use ripple_llama::{
    Allocation, Attention, Model, Session, Settings,
    internal::{Counts, kl, mean_kl},
    unobserved,
};

use crate::support::*;

fn on_device(model: &Model, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.attention, s.allocation) = (Attention::Ggml, Some(Allocation::Uniform));
        change(s);
    })
}

/// The logits after each of `text`, as if it were generated.
fn steps(session: &mut Session, text: &[i32]) -> Vec<Vec<f32>> {
    let step = |&token: &i32| session.step(token).map(|()| session.logits().unwrap().to_vec());
    text.iter().map(step).collect::<Result<_, _>>().unwrap()
}

#[test]
fn rows_leave_the_device_when_they_outgrow_the_budget_and_a_short_prompt_brings_them_back() {
    let model = load("tiny-llama");
    let (text, budget) = (tokens(&model, 2000), 204 * 1536);
    let (mut ours, mut full) = (on_device(&model, |_| {}), stock(&model));
    let short = read(&mut ours, &text[..150]);
    assert!(kl(&read(&mut full, &text[..150]), &short) < 1e-6);
    assert_eq!(ours.usage().host_bytes, 0);
    for piece in text[150..500].chunks(10) {
        let kl = mean_kl(&steps(&mut full, piece), &steps(&mut ours, piece));
        assert!(ours.usage().device_bytes <= budget, "{:?}", ours.usage());
        // Up to here a sample would have all rows.
        assert!(ours.tokens().len() > 250 || kl < 1e-3, "{kl} after {}", ours.tokens().len());
    }
    read(&mut ours, &text);
    let usage = ours.usage();
    assert!(usage.device_bytes <= budget && usage.host_bytes > 2000 * 816, "{usage:?}");
    assert_eq!((usage.spill_bytes, usage.device_bytes + usage.host_bytes), (0, usage.bytes));
    assert_eq!(read(&mut ours, &text[..150]), short);
    assert_eq!(ours.usage().host_bytes, 0);
}

#[test]
fn a_token_has_stocks_splits_and_downloads_and_keeps_its_graph() {
    // Other tests would add to this process's counts.
    let sandbox = Sandbox::with("tiny-llama");
    let line = "bench -p 1100 -n 200 -r 1 -t 1 --alloc uniform --attention ggml --beside --json";
    let report = sandbox.run(line).ok().json();
    let [stock, ours]: [Counts; 2] = [0, 1].map(|row| parse(&report["results"][row]["counts"]));
    assert_eq!((ours.splits, ours.downloads, ours.graphs), (stock.splits, stock.downloads, 1));
    let [all, on_device] =
        ["bytes", "device_bytes"].map(|key| parse::<usize>(&report["results"][1][key]));
    assert!((1..all / 5).contains(&on_device), "{on_device} of {all}");
}

#[test]
fn the_kernel_takes_over_when_the_host_is_short_or_the_text_is_folded() {
    let sandbox = Sandbox::with("tiny-llama");
    let run = |bytes: usize, flags: &str| {
        std::fs::write(sandbox.path("text"), prose(bytes)).unwrap();
        let line = "run -f text --raw --temp 0 --ignore-eos --alloc uniform --cache-disk 0 --json";
        let output = sandbox.run(&format!("{line} {flags}")).ok();
        (output.json(), output.err.contains("--host-budget"))
    };
    // From the first token on, so that the kernel has done it all.
    let (kernel, _) = run(900, "-n 20 -nkvo");
    let (short, said) = run(900, "-n 20 --attention ggml --host-budget 0");
    assert!(said && short["text"].is_string() && short["text"] == kernel["text"]);

    // In mid-answer: the rows are first mapped with room for 1,024 more.
    let on_kernel = |report: &serde_json::Value| {
        let [bytes, full] =
            ["bytes", "full_bytes"].map(|key| parse::<usize>(&report["cache"][key]));
        report["cache"]["device_bytes"] == 0 && bytes * 10 <= full
    };
    let (early, said) = run(400, "-n 50 --attention ggml --host-budget 2");
    assert!(!said && !on_kernel(&early), "{early}");
    let (late, said) = run(400, "-n 1200 --attention ggml --host-budget 2");
    assert!(said && on_kernel(&late), "{late}");
    assert!(!on_kernel(&run(2000, "-n 20 -c 4096 --attention ggml").0));
    assert!(on_kernel(&run(2000, "-n 80 -c 4096 --attention ggml").0));
}

#[test]
fn a_text_goes_between_the_kernel_and_a_device_through_the_lasting_cache_and_a_file() {
    let model = load("tiny-llama");
    let text = tokens(&model, 1340);
    let mut full = stock(&model);
    read(&mut full, &text[..1300]);
    let expected = steps(&mut full, &text[1300..]);
    for order in [[Attention::Kernel, Attention::Ggml], [Attention::Ggml, Attention::Kernel]] {
        let sandbox = Sandbox::empty();
        let new = |attention, cache_disk| {
            on_device(&model, |s| {
                (s.attention, s.cache_disk, s.spill_dir) =
                    (attention, cache_disk, Some(sandbox.path("cache")));
            })
        };
        let mut first = new(order[0], 1 << 30);
        read(&mut first, &text[..1300]);
        first.save(sandbox.path("state")).unwrap();
        let [mut stored, mut loaded, mut fresh] = [1 << 30, 0, 0].map(|disk| new(order[1], disk));
        loaded.load(sandbox.path("state"), &mut unobserved).unwrap();
        let reused = [&mut stored, &mut loaded, &mut fresh]
            .map(|one| one.read(&text[..1300], &mut unobserved).unwrap().reused);
        assert!(reused[0] >= 1024 && reused[1] >= 1024 && reused[2] == 0, "{reused:?}");
        let [stored, loaded, fresh] = [stored, loaded, fresh]
            .map(|mut one| mean_kl(&expected, &steps(&mut one, &text[1300..])));
        eprintln!("{order:?}: KL {stored:.1e} stored, {loaded:.1e} loaded, {fresh:.1e} read");
        assert!(stored.max(loaded) < 2.0 * fresh, "{order:?}: {stored}, {loaded}, {fresh}");
    }
}

/// In a build for the CPU alone, that is the kernel in every layer.
#[test]
fn some_layers_can_sample_while_the_others_recall_on_the_kernel() {
    let [split, local] = [2, 0].map(|layers| spread("tiny-llama", Vec::new(), Some(layers)));
    let text = tokens(&local, 740);
    let answer = |session: &mut Session| {
        read(session, &text[..700]);
        steps(session, &text[700..])
    };
    let expected = answer(&mut stock(&local));
    let [split, local] = [split, local].map(|model| {
        let mut session = session(&model, None, |s| s.allocation = Some(Allocation::Uniform));
        let first = answer(&mut session);
        assert!(answer(&mut session) == first);
        mean_kl(&expected, &first)
    });
    assert!(split < 1.2 * local, "{split} and {local}");
}

#[test]
fn an_answer_of_any_length_has_sources() {
    let model = load("tiny-llama");
    for length in [1, 2, 8, 9] {
        let mut chat = chat(on_device(&model, |_| {}));
        chat.session_mut().keep_tally(true);
        chat.send(&prose(1200), &exactly(length), &mut unobserved).unwrap();
        assert!(chat.session().usage().fetched_rows > 0 && !chat.sources().unwrap().is_empty());
    }
}

#[test]
fn show_says_where_a_full_context_will_be() {
    let sandbox = Sandbox::with("tiny-llama");
    std::fs::write(sandbox.path("text"), prose(2030)).unwrap();
    let flags = "--alloc uniform --attention ggml --json";
    let places = sandbox.run(&format!("show {flags}")).json()["places"].take();
    let usage = sandbox.run(&format!("run -f text --raw -n 1 {flags}")).json()["cache"].take();
    for (key, slack) in [("device_bytes", 4096.0), ("host_bytes", 3.0 * 3.0 * 65_536.0)] {
        let [foretold, found]: [f64; 2] = [parse(&places[key]), parse(&usage[key])];
        assert!((foretold - found).abs() <= slack, "{key}: {foretold} and {found}");
    }
    let said = sandbox.run("show --alloc uniform --attention ggml --host-budget 1").ok().out;
    assert!(said.contains("the CPU then attends, since the rows outgrow --host-budget"), "{said}");
}
