//! The command line's contract: flags, JSON fields, streams and signals.

use std::{
    io::{BufRead, BufReader, Read, Write},
    process::Command,
};

use serde_json::Value;

use crate::support::*;

#[test]
fn run_prints_the_documented_json_and_the_kept_positions() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let report = sandbox.run("run -m model.gguf -f text -p why -sys hi -n 5 -s 1 --ignore-eos -ub 128 --kept kept --json").json();
    assert!(report["text"].is_string() && report["finish_reason"] == "length");
    let (timings, cache) = (&report["timings"], &report["cache"]);
    assert!(timings["cache_n"] == 0 && timings["predicted_n"] == 5);
    assert!(
        ["prompt_per_second", "predicted_per_second"]
            .iter()
            .all(|key| timings[key].as_f64().unwrap() > 0.0)
    );
    let [bytes, peak, full] =
        ["bytes", "peak_bytes", "full_bytes"].map(|key| cache[key].as_u64().unwrap());
    assert!(bytes <= full / 10 && bytes < peak && full == 2048 * 3 * 2 * 256, "{cache}");

    assert!(
        ["sketch_bytes", "fetched_rows", "read_bytes"]
            .iter()
            .all(|key| cache[key].as_u64() > Some(0))
    );

    let (budgets, rows): (Vec<usize>, Vec<usize>) =
        (parse(&cache["budgets"]), parse(&cache["rows"]));
    let kept: Vec<Vec<Vec<u64>>> = parse(&json(sandbox.path("kept")));
    assert_eq!(kept.len(), 3);
    for ((layer, budget), rows) in kept.iter().zip(budgets).zip(rows) {
        assert!(layer.len() == 2 && layer[0] != layer[1] && rows == budget + 5);
        assert!(
            layer
                .iter()
                .all(|head| head.len() == budget && head.is_sorted() && head[..4] == [0, 1, 2, 3])
        );
        assert_eq!(timings["prompt_n"], layer[0][budget - 1] + 1);
    }
}

#[test]
fn a_file_a_pipe_and_a_prompt_join_alike_and_stream_what_json_gives() {
    let sandbox = Sandbox::with("smollm2");
    let flags = "--budget 1 --temp 0 -n 12 --raw";
    sandbox.write("text", "日本語の文章です。\r\n");
    let whole = sandbox.run(&format!("run -p '日本語の文章です。\n\n日本' {flags} --json")).json();
    let expected = format!("{}\n", whole["text"].as_str().unwrap());
    assert!(!expected.is_ascii() && !expected.contains('\u{fffd}'), "{expected}");
    assert_eq!(sandbox.run(&format!("run -f text -p 日本 {flags}")).ok().out, expected);
    assert_eq!(
        sandbox.pipe("日本語の文章です。", &format!("run -p 日本 {flags}")).ok().out,
        expected
    );
}

#[test]
fn the_model_is_found_when_none_is_named() {
    let sandbox = Sandbox::with("tiny-llama");
    assert!(sandbox.run("profile --passages 1").ok().err.contains("the only GGUF file"));
    assert!(
        sandbox.run_after("mkdir away; cd away", "show", "").ok().err.contains("profiled last")
    );
    assert!(
        sandbox
            .run_after("export LLAMA_ARG_MODEL=model.gguf", "show", "")
            .ok()
            .err
            .contains("LLAMA_ARG_MODEL")
    );
    assert_eq!(
        sandbox.run_after("export LLAMA_ARG_CTX_SIZE=512", "show --json", "").json()["context"],
        512
    );
}

#[test]
fn show_marks_each_kind_of_layer_and_spends_the_whole_budget() {
    let sandbox = Sandbox::profiled("tiny-gemma4");
    for (budget, rows) in [("0.1", 204), ("25%", 512), ("300", 300), ("300KiB", 100)] {
        let chart = sandbox.run(&format!("show --budget {budget} --recall off --json")).json();
        let layers = chart["layers"].as_array().unwrap();
        assert_eq!(
            layers.iter().map(|layer| layer["rows"].as_u64().unwrap()).sum::<u64>(),
            3 * rows
        );
        assert!(layers[1]["layer"] == 1 && layers[1]["sensitivity"].as_f64().unwrap() > 0.0);
    }
    // With recall, the sketches and the packed rows share the same bytes.
    let [with, without] = ["on", "off"].map(|recall| {
        let chart = sandbox.run(&format!("show --recall {recall} --json")).json();
        let layers = chart["layers"].as_array().unwrap();
        let sum = |key: &str| layers.iter().map(|layer| layer[key].as_u64().unwrap()).sum::<u64>();
        (sum("bytes"), sum("sketch_bytes"))
    });
    assert!((without.0 * 97 / 100..=without.0).contains(&with.0) && with.1 > 0 && without.1 == 0);
    let text = sandbox.run("show --svg chart.svg").ok().out;
    assert!(text.contains("sketches for recall"));
    assert!(text.contains("sliding window") && text.contains("shares") && !text.contains('\u{1b}'));
    assert!(sandbox.read("chart.svg").starts_with(b"<svg"));
}

#[test]
fn show_foretells_the_peak_and_the_spill_file_of_a_long_prompt() {
    let sandbox = Sandbox::profiled("tiny-llama");
    for flags in ["-ub 128", "--prefill exact", "--method ripplekv", "--budget 1", "--stock"] {
        let shown = sandbox.run(&format!("show -c 1024 --json {flags}")).json();
        let ran =
            sandbox.run(&format!("run -c 1024 -f text -n 1 --json --cache-disk 0 {flags}")).json();
        for field in ["peak_bytes", "spill_bytes"] {
            let [told, used] = [&shown, &ran["cache"]].map(|json| json[field].as_f64().unwrap());
            assert!((told - used).abs() <= 0.1 * used, "{flags}: {field} {told}, not {used}");
        }
    }
}

#[test]
fn a_piped_chat_takes_each_line_as_a_turn() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let input = "/read text\nfirst\n\n/nope\n/read missing\n/stats\n/help\n/clear\n\"\"\"\na\nb\n\"\"\"\n/exit\nunread\n";
    let outcome = sandbox.pipe(input, "chat -n 2 --json");
    let read: Vec<Value> =
        outcome.lines().iter().map(|line| line["timings"]["prompt_n"].clone()).collect();
    assert_eq!(read, [1040, 23]);
    assert!(
        ["no /nope", "cannot read missing", "spill_bytes", "fetched_rows", "/regen"]
            .iter()
            .all(|text| outcome.err.contains(text))
    );
}

#[test]
fn notices_say_what_was_not_as_asked() {
    assert!(
        Sandbox::with("gpt2")
            .run("run -p Hello -n 1 --budget 1")
            .ok()
            .err
            .contains("no chat template")
    );
    if load("tiny-llama").offloaded_layers().is_none() {
        assert!(
            Sandbox::with("tiny-llama")
                .run("run -p hi -n 1 --stock -ngl 99")
                .ok()
                .err
                .contains("-ngl has no effect")
        );
    }
}

#[test]
fn ctrl_c_stops_the_answer_and_keeps_the_conversation() {
    let sandbox = Sandbox::with("smollm2");
    let mut child = sandbox.command("", "chat --budget 1 --ignore-eos --temp 0").spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"Tell a story.\n/save chat\n").unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert!(
        Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap().success()
    );
    let outcome = Outcome::from(child.wait_with_output().unwrap()).ok();
    assert!(
        outcome.err.contains("saved 2 messages") && !outcome.err.contains("filled"),
        "{}",
        outcome.err
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    let sandbox = Sandbox::with("smollm2");
    let mut child = sandbox
        .command("", "run model.gguf -p Count: --stock --ignore-eos </dev/null")
        .spawn()
        .unwrap();
    BufReader::new(child.stdout.take().unwrap()).fill_buf().unwrap();
    assert_eq!(Outcome::from(child.wait_with_output().unwrap()).ok().err, "");
}

#[test]
fn bench_runs_each_contender_in_a_process_of_its_own() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let report = sandbox.run("bench --tokens 900 -n 8 -r 2 --json --svg bench.svg").json();
    let rows = report["results"].as_array().unwrap();
    assert_eq!(
        rows.iter().map(|row| row["name"].as_str().unwrap()).collect::<Vec<_>>(),
        ["stock", "auto 0.1", "budget 1", "limit"]
    );
    assert!(
        rows.iter().all(|row| row["runs"] == 2 && row["peak_rss"]["min"].as_f64().unwrap() > 1e6)
    );
    assert!(
        rows[0]["backend"] == "stock llama.cpp"
            && rows[0]["ratio_to_stock"]["predicted_per_second"] == 1.0
    );
    assert!(
        rows[1]["ratio_to_stock"]["bytes"].as_f64().unwrap() < 0.12
            && rows[1]["spill_bytes"] != 0
            && rows[1]["follow_up_read_bytes"] != 0
    );

    let alone = sandbox.run("bench --tokens 200 -n 1 -r 1 --no-stock --beside --json").json();
    let [row] = &alone["results"].as_array().unwrap()[..] else { panic!("{alone}") };
    assert!(row["name"] == "auto 0.1" && row["ratio_to_stock"].is_null());
    assert!(!sandbox.run("bench --tokens 200 -n 1 -r 1 --no-stock").ok().out.contains("stock"));
}

#[test]
fn bench_at_a_depth_reads_the_text_once_and_has_stock_with_each_type_of_cache() {
    for name in ["tiny-llama", "tiny-gemma3", "tiny-qwen35"] {
        let sandbox = Sandbox::with(name);
        let report = sandbox.run("bench --depth 1000 -n 4 -r 2 --json").json();
        let rows = report["results"].as_array().unwrap();
        let names = Vec::from_iter(rows.iter().map(|row| row["name"].as_str().unwrap()));
        assert_eq!(names, ["auto 0.1", "stock", "stock:q8_0", "stock:q4_0"]);
        let [ours, f16, q8_0, q4_0] = [0, 1, 2, 3].map(|row| rows[row]["bytes"].as_f64().unwrap());
        assert!(ours < f16 && q4_0 < q8_0 && q8_0 < f16, "{report}");
        assert!(name != "tiny-llama" || (ours < q4_0 && q4_0 / f16 == 18.0 / 64.0), "{report}");
        assert!(rows.iter().all(|row| row["predicted_of_limit"]["min"].as_f64() > Some(0.0)));
        assert!(!sandbox.entries().is_empty());
    }
    let sandbox = Sandbox::with("tiny-llama");
    let alone = sandbox.run("bench -d 300,600 -n 1 -r 1 --no-stock --cache-disk 0").ok().out;
    assert!(
        alone.contains("after 600 tokens")
            && !alone.contains("q4_0")
            && sandbox.entries().is_empty()
    );
    sandbox.run("bench --depth 1000 -c 1024").fails(2, &["context of 1832", "--depth"]);
    sandbox.run("bench --depth 1000 -p 100").fails(2, &["--depth", "--tokens"]);
}

#[test]
#[cfg(target_os = "linux")]
fn bench_says_what_to_do_when_a_run_is_killed() {
    // The system kills a run for its CPU time as it would for its memory.
    Sandbox::profiled("tiny-llama")
        .run_after("ulimit -t 3", "bench --tokens 200 -n 100000 -r 1", "")
        .fails(1, &["the run of stock failed", "memory", "--no-stock"]);
}

#[test]
#[cfg(target_os = "linux")]
fn bench_answers_again_with_drafts_and_from_the_disk() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let line = "bench --tokens 600 -n 48 -r 1 --beside --drafts --cold";
    let report = sandbox.run(&format!("{line} --json")).json();
    let [stock, ours, limit] = [0, 1, 2].map(|row| report["results"][row]["answers"].clone());
    let variants = |answers: &serde_json::Value| -> Vec<String> {
        answers.as_array().unwrap().iter().map(|answer| parse(&answer["variant"])).collect()
    };
    assert_eq!(variants(&stock), ["plain", "drafted", "plain", "drafted"]);
    assert_eq!(variants(&ours), ["plain", "drafted", "cold", "plain", "drafted"]);
    assert!(variants(&limit).is_empty() && stock[0]["reads_per_token"] == 0.0);
    assert!(ours[2]["text"] == ours[0]["text"] && ours[2]["reads_per_token"].as_f64() > Some(1.0));
    assert!(ours[4]["text"] == stock[2]["text"] && ours[4]["draft_n_accepted"].as_u64() > Some(10));
    assert!(ours[4]["of_limit"]["median"].as_f64() > Some(0.0));
    let alone = sandbox.run(&format!("{line} --no-stock --json")).json();
    assert_eq!(alone["results"][0]["answers"][4].get("of_limit"), Some(&serde_json::Value::Null));
    assert!(sandbox.run(line).ok().out.contains("auto 0.1, prose, cold"));
    sandbox.run(&format!("{line} --spill-dir /dev/shm")).fails(1, &["in memory", "--spill-dir"]);
}
