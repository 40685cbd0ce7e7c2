//! Offloading what fits, to a worker whose memory is all but taken by `--fit-target`.

use crate::support::*;

/// A worker on the CPU offers all of the machine's memory.
fn memory_mib() -> usize {
    let report = std::fs::read_to_string("/proc/meminfo").unwrap();
    report.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() / 1024
}

#[test]
fn a_smaller_cache_puts_more_layers_on_the_device() {
    let (worker, sandbox) = (worker(), Sandbox::with("smollm2"));
    let run = |room: usize, flags: &str| {
        let (target, address) = (memory_mib() - room, &worker.address);
        let line = format!(
            "run model.gguf --raw -p 'One, two, three,' -n 3 --temp 0 -t 1 -ub 64 --rpc {address} -fitt {target} {flags}"
        );
        let output = sandbox.run(&line).ok();
        let notice = output.err.lines().find_map(|line| line.split_once(" of 31 layers fit"));
        (notice.map_or(31, |(layers, _)| layers.parse().unwrap()), output.out)
    };
    // The weights take 95 MiB, and the whole cache 180.
    let (all, answer) = run(100, "--stock -ngl all");
    assert!(answer.contains("four"), "{answer}");
    let (stock, said) = run(170, "--stock");
    assert!(all == 31 && (10..22).contains(&stock) && said == answer, "{stock}: {said}");
    assert_eq!(run(170, "--alloc uniform"), (31, answer.clone()));
    let whole = run(170, "--budget 1").0;
    assert!((stock..stock + 2).contains(&whole), "{whole} and {stock}");
    let (some, said) = run(100, "--alloc uniform");
    assert!(run(100, "--stock").0 < some && some < 31 && said == answer, "{some}: {said}");
    assert_eq!(run(0, "--alloc uniform"), (0, answer));
}

#[test]
fn every_architecture_can_be_fitted() {
    let worker = worker();
    for name in ["tiny-gemma4", "tiny-gpt-oss", "tiny-qwen35", "tiny-qwen3moe"] {
        let (target, address) = (memory_mib() + 8, &worker.address);
        let line =
            format!("run model.gguf -p hi -n 2 --alloc uniform --rpc {address} -fitt {target}");
        let said = Sandbox::with(name).run(&line).ok().err;
        assert!(said.contains("0 of "), "{name}: {said}");
    }
}
