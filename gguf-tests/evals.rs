//! The `eval` commands.

use serde_json::json;

use crate::support::*;

/// Two of LongBench's tasks, with model-written rows.
fn longbench() -> Sandbox {
    let sandbox = Sandbox::profiled("tiny-llama");
    let prompt = "Text: {context}\nQuestion: {input}\nAnswer:";
    sandbox
        .write("data/dataset2prompt.json", json!({"qasper": prompt, "trec": prompt}).to_string());
    sandbox.write("data/dataset2maxlen.json", json!({"qasper": 12, "trec": 6}).to_string());
    let row = |i: usize| json!({"context": prose(400 + 300 * i), "input": "Why {context}?", "answers": ["a"], "all_classes": ["a", "b"]});
    let rows: String = (0..8).map(|i| format!("{}\n", row(i))).collect();
    sandbox.write("data/qasper.jsonl", &rows);
    sandbox.write("data/trec_e.jsonl", rows.replace('\n', "\r\n"));
    sandbox
}

const LONGBENCH: &str =
    "eval longbench model.gguf --data data --tasks qasper,trec --method full,auto,h2o --json";

#[test]
fn longbench_goes_on_after_a_kill_and_ends_as_an_unbroken_run() {
    let sandbox = longbench();
    let unbroken = sandbox.run(&format!("{LONGBENCH} -o unbroken --svg scores.svg")).json();
    assert!(
        unbroken["results"][2]["mean"]["n"] == 16
            && unbroken["results"][0]["tasks"]["trec"]["n"] == 8
    );

    let lines =
        || std::fs::read_to_string(sandbox.path("broken")).map_or(0, |text| text.lines().count());
    let mut child = sandbox.command("", &format!("{LONGBENCH} -o broken")).spawn().unwrap();
    eventually(|| lines() >= 4);
    child.kill().unwrap();
    child.wait().unwrap();
    sandbox.write("broken", [&sandbox.read("broken")[..], b"{\"method\": \"fu"].concat());
    let resumed = sandbox.run(&format!("{LONGBENCH} -o broken"));
    assert!(resumed.err.contains("going on from") && resumed.json() == unbroken);
    assert_eq!(sandbox.read("broken"), sandbox.read("unbroken"));

    for (flags, setting) in
        [("--budget 0.2", "budget"), ("--protocol aware", "protocol"), ("-ctk q8_0", "cache")]
    {
        sandbox
            .run(&format!("{LONGBENCH} -o broken {flags}"))
            .fails(1, &["other settings", setting, "-o"]);
    }
    sandbox.run(&format!("{LONGBENCH} -o text")).fails(1, &["not a file of predictions"]);
    assert!(
        sandbox.read("broken") == sandbox.read("unbroken")
            && sandbox.read("text") == prose(1000).as_bytes()
    );
}

#[test]
fn predictions_of_version_1_are_scored_and_not_made_again() {
    let (sandbox, stored) = (longbench(), include_str!("formats/predictions-1.jsonl"));
    let row =
        json!({"context": "Ships.", "input": "What?", "answers": ["a"], "all_classes": ["a", "b"]});
    sandbox.write("data/trec_e.jsonl", format!("{row}\n{row}\n"));
    sandbox.write("old", stored);
    let line = "eval longbench --data data --tasks trec --method full,h2o --json -o old";
    let report = sandbox.run(line).json();
    assert_eq!([0, 1].map(|row| report["results"][row]["mean"]["mean"].clone()), [100.0, 50.0]);
    assert_eq!(sandbox.read("old"), stored.as_bytes());
}

#[test]
fn the_protocols_differ_only_when_something_is_evicted() {
    let sandbox = longbench();
    let predictions = |method: &str, protocol: &str| {
        let name = format!("{method}-{protocol}");
        sandbox.run(&format!("eval longbench --data data --tasks qasper --rows 3 --method {method} --protocol {protocol} -o {name}")).ok();
        String::from_utf8(sandbox.read(&name)).unwrap().split_once('\n').unwrap().1.to_owned()
    };
    assert_eq!(predictions("full", "aware"), predictions("full", "agnostic"));
    assert_ne!(predictions("snapkv", "aware"), predictions("snapkv", "agnostic"));
}

#[test]
fn longbench_names_a_missing_task_and_a_malformed_row() {
    let sandbox = longbench();
    std::fs::remove_file(sandbox.path("data/trec_e.jsonl")).unwrap();
    sandbox.run(LONGBENCH).fails(1, &["data/trec.jsonl is missing", "--tasks"]);
    sandbox.write(
        "data/qasper.jsonl",
        [&sandbox.read("data/qasper.jsonl")[..], b"\n{\"input\": 1}\n"].concat(),
    );
    sandbox.run(LONGBENCH).fails(1, &["qasper.jsonl", "line 10"]);
    sandbox.run("eval longbench --data data --tasks nope").fails(2, &["narrativeqa"]);
}

#[test]
fn kl_is_zero_for_the_full_cache_and_falls_as_the_budget_grows() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let report = sandbox.run("eval kl --tokens 500 --passages 2 --method full,ripplekv:local --budget 0.2,0.8 --json --svg kl.svg").json();
    let [full, small, large] =
        [0, 1, 2].map(|row| report["results"][row]["kl"]["mean"].as_f64().unwrap());
    assert!(full == 0.0 && 0.0 < large && large < small / 2.0, "{report}");
    assert!(report["results"][0]["top_1"]["mean"] == 1.0 && report["results"][1]["kl"]["n"] == 2);
}

#[test]
fn a_contender_has_its_own_type_of_cache_and_a_shared_reading_changes_nothing() {
    let sandbox = Sandbox::with("tiny-llama");
    let kl = |methods: &str| -> Vec<f64> {
        let report = sandbox
            .run(&format!(
                "eval kl --tokens 500 --passages 2 --budget 0.3 --method {methods} --json"
            ))
            .json();
        report["results"].as_array().unwrap().iter().map(|row| parse(&row["kl"]["mean"])).collect()
    };
    let [f16, q8_0, q4_0] = kl("stock,stock:q8_0,stock:q4_0")[..] else { panic!() };
    assert!(f16 < q8_0 && q8_0 < q4_0 / 10.0, "{f16}, {q8_0}, {q4_0}");
    assert_eq!(kl("stock:q4_0,snapkv"), [q4_0, kl("full:q4_0,pyramidkv,snapkv")[2]]);
    sandbox.run("eval kl --method stock:q3").fails(2, &["`q3`", ":TYPE"]);
}

/// With only their last 64 rows they would have none of the first.
#[test]
fn the_published_methods_keep_the_attention_sinks_at_their_least_budget() {
    let sandbox = Sandbox::with("smollm2");
    let line = "eval kl --tokens 300 --passages 1 --budget 0.01 --method snapkv,pyramidkv --json";
    let run = sandbox.run(line);
    assert!(run.err.contains("72"), "{}", run.err);
    for row in run.json()["results"].as_array().unwrap() {
        assert!(row["kl"]["mean"].as_f64() < Some(1.0), "{row}");
    }
}

#[test]
fn a_layer_is_damaged_only_when_it_is_compressed() {
    let sandbox = Sandbox::with("tiny-gemma3");
    let damage = |budget: &str| {
        let report = sandbox
            .run(&format!(
                "eval layers --passages 2 --prefix 300 --budget {budget} --json --svg layers.svg"
            ))
            .json();
        assert_eq!([0, 1, 2].map(|row| report["layers"][row]["layer"].clone()), [2, 5, 8]);
        [0, 1, 2].map(|row| report["layers"][row]["damage"]["mean"].as_f64().unwrap())
    };
    assert_eq!(damage("1"), [0.0; 3]);
    assert!(damage("0.25").iter().all(|&kl| kl > 1e-4));
}

#[test]
fn needle_scores_what_the_model_answers() {
    let sandbox = Sandbox::with("smollm2");
    let report = sandbox.run("eval needle --tokens 500 --conversations 6 --questions 1 --method full,streamingllm --json").json();
    let [full, recent] = [0, 1].map(|row| {
        let result = &report["results"][row];
        let answers = result["answers"].as_array().unwrap().iter().map(|answers| &answers[0]);
        let found = answers.filter(|answer| {
            let [text, code] = ["text", "expected"].map(|key| answer[key].as_str().unwrap());
            text.split(|c: char| !c.is_ascii_digit()).any(|number| number == code)
        });
        assert_eq!(result["right"][0], found.count());
        result["right"][0].as_u64().unwrap()
    });
    // Which of its close calls so small a model gets right depends on the CPU's rounding.
    assert!(full >= 2 && recent == 0, "{full}, {recent}");
}

#[test]
fn tasks_are_seeded_and_count_the_values_that_answers_have() {
    let sandbox = Sandbox::with("smollm2");
    let line = "eval tasks --tokens 1000 --cases 1 --kinds last --method full,streamingllm";
    let report = sandbox.run(&format!("{line} --json --svg tasks.svg")).json();
    let [full, recent] = [0, 1].map(|row| {
        let result = &report["results"][row];
        let answers = result["answers"][0].as_array().unwrap();
        let has = |answer: &&serde_json::Value| {
            let mut words = answer["text"].as_str().unwrap().split(|c: char| !c.is_alphanumeric());
            words.any(|word| answer["expected"][0] == word)
        };
        assert!(result["asked"] == 4 && result["right"] == answers.iter().filter(has).count());
        let expected: Vec<_> = answers.iter().map(|answer| answer["expected"].clone()).collect();
        (result["right"].as_u64().unwrap(), expected)
    });
    assert!(full.0 > recent.0 && full.1 == recent.1, "{report}");
    sandbox.run("eval tasks --tokens 200 --method full").fails(2, &["--tokens", "1000"]);
}
