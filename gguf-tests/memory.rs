//! The memory of the whole process.

use crate::support::*;

fn total(shown: &serde_json::Value, of: &str) -> u64 {
    shown["memory"][of]["total"].as_u64().unwrap()
}

#[test]
fn a_ceiling_takes_speed_first_then_rows_and_last_the_context_and_never_what_was_asked_for() {
    let sandbox = Sandbox::with("smollm2");
    let usual = sandbox.run("show --json").json();
    let [alone, served] = ["alone", "served"].map(|of| total(&usual, of));
    assert!(
        alone < served
            && usual["memory"]["stock_f16"].as_u64() > usual["memory"]["stock_q4_0"].as_u64()
    );
    let within = |bytes: u64, flags: &str| {
        let outcome = sandbox.run(&format!("show --json --memory {bytes}B {flags}"));
        assert!(total(&outcome.json(), "served") <= bytes);
        outcome.err.lines().find(|line| line.contains("--memory")).unwrap_or_default().to_owned()
    };
    assert_eq!(within(served, ""), "");
    assert!(within(served - 1, "").contains("using -ub 256, to"));
    assert!(within(alone, "-ub 512").contains("using -np 1, to"));
    assert!(within(served - 1, "-ub 512 -np 4").contains("using --budget 0.09, to"));
    assert!(within(served - 1, "-ub 512 -np 4 --budget 0.1").contains("using -c 7168, to"));
    let fixed = format!("show --memory {}B -ub 512 -np 4 --budget 0.1 -c 8192", served - 1);
    sandbox.run(&fixed).fails(1, &["at least", "of weights", "--memory"]);
    sandbox.run("run -p hi --memory 50MiB").fails(1, &["at least", "--memory"]);
    sandbox.run("run -p hi --memory 6").fails(2, &["6GiB"]);
}

#[test]
fn a_default_that_no_machine_has_room_for_is_lowered() {
    // llama.cpp would allocate 610 GiB for this.
    let sandbox = Sandbox::with("smollm2-360m");
    let flags = "--stock --override-kv llama.context_length=int:16000000";
    assert!(sandbox.run(&format!("show {flags}")).ok().out.contains("does not fit"));
    let lowered = sandbox.run(&format!("show {flags} -np 1 --memory 700MiB")).ok();
    assert!(lowered.err.contains(" -c ") && lowered.out.contains("which fits"), "{}", lowered.err);
    let flags = "--override-kv llama.context_length=int:16000000 -n 1 -p hi";
    let run = sandbox.run(&format!("run {flags} --budget 1")).ok();
    assert!(run.err.contains(" -c ") && run.err.contains("that is free"), "{}", run.err);
}

#[test]
fn a_server_says_its_total_and_takes_as_many_requests_as_fit() {
    let sandbox = Sandbox::with("tiny-qwen35");
    let shown = sandbox.run("show -np 2 -ub 512 --json").json();
    let flags = format!("-ub 512 --memory {}B", total(&shown, "served"));
    let server = Listening::start(&sandbox, &format!("serve {flags}"));
    assert_eq!(server.request("GET /props", "", b"").1["total_slots"], 2);
    let said = server.greeting.join("\n");
    assert!(said.contains("using -np 2") && said.contains("memory with -np 2: up to"), "{said}");
}
