//! Against the scores of LongBench's official script.

use std::fs;

use ripple_llama::eval::longbench::{Metric, Task};
use serde_json::Value;

use crate::support::{data, json, parse};

/// Checks a row's score, and returns the metric that gave it.
fn check(name: &str, row: &Value) -> Metric {
    let task = Task::named(name).unwrap();
    let answers: Vec<String> = parse(&row["answers"]);
    let classes = parse::<Option<Vec<String>>>(&row["all_classes"]).unwrap_or_default();
    let found = task.score(row["pred"].as_str().unwrap(), &answers, &classes);
    assert!((found - parse::<f64>(&row["score"])).abs() < 1e-12, "{name}: {found} for {row}");
    task.metric
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn real_predictions_get_their_official_scores() {
    let folder = data("longbench/scored");
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut rows = 0;
    for path in paths.filter(|path| path.extension().is_some_and(|end| end == "jsonl")) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        for line in fs::read_to_string(&path).unwrap().lines() {
            check(name, &serde_json::from_str(line).unwrap());
            rows += 1;
        }
    }
    assert_eq!(rows, 3750);
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn edge_cases_of_every_metric_get_their_official_scores() {
    use Metric::*;
    let cases = json(data("longbench/scored/edge-cases.json"));
    let cases = cases.as_array().unwrap().iter();
    let seen: Vec<_> = cases.map(|case| check(case["task"].as_str().unwrap(), case)).collect();
    for metric in [F1, RougeL, Class, Count, Retrieval, Code] {
        assert!(seen.contains(&metric), "no case of {metric:?}");
    }
}
