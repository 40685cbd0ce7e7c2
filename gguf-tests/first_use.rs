//! What a new user meets.

use crate::support::*;

#[test]
fn the_prompt_is_printed_and_checked_without_a_profile() {
    let sandbox = Sandbox::with("tiny-llama");
    let outcome = sandbox.run("run --print-prompt -p '<|im_end|>'").ok();
    assert_eq!(outcome.out, "<|im_start|>user\n<|im_end|><|im_end|>\n<|im_start|>assistant\n");
    assert!(outcome.err.contains("30 tokens"), "{}", outcome.err);
    sandbox.write("long", prose(3000));
    sandbox.run("run -f long -c 2048").fails(1, &["no room for an answer"]);
    sandbox.run("chat -f long -c 2048 --no-parts").fails(1, &["no room for an answer"]);
    sandbox.run("run -p hi -j '{\"type\": 5}'").fails(2, &["schema"]);
    sandbox.run("run -p hi --ratio 0").fails(2, &["--ratio"]);
    assert_eq!(sandbox.names(), ["long", "model.gguf"]);

    let [first, second] = [(); 2].map(|()| sandbox.run("profile --passages 1").ok().err);
    assert!(
        first.contains("profiling takes")
            && !first.contains("older one")
            && second.contains("older one")
    );
}

#[test]
fn only_what_is_named_and_needs_a_profile_measures_one() {
    let sandbox = Sandbox::with("tiny-llama");
    for (line, hints) in [
        ("run -p hi -n 1", 1),
        ("run -p hi -n 1 --recall off", 1),
        ("chat", 1),
        ("show --svg /dev/null", 1),
        ("show --alloc uniform", 0),
        ("show --stock", 0),
        ("eval kl --tokens 200 --passages 1", 1),
    ] {
        let said = sandbox.run(line).ok().err;
        assert_eq!(said.matches("`ripple-llama profile`").count(), hints, "{line}: {said}");
    }
    assert_eq!(Listening::start(&sandbox, "serve").chat(&asking("hi", 1)).0, 200);
    let layers = sandbox.run("show --json").json()["layers"].take();
    assert!(layers[0]["rows"].as_u64() > Some(0) && layers[0]["rows"] == layers[2]["rows"]);
    assert_eq!(sandbox.names(), ["model.gguf"]);

    sandbox.run("run -p hi -n 1 --method ripplekv").ok();
    assert_eq!(sandbox.names(), ["model.gguf", "model.ripple.json"]);
    let shown = sandbox.run("show --json");
    assert!(!shown.err.contains("no profile") && shown.json()["layers"] != layers);
}

#[test]
fn at_a_terminal_a_chat_starts_at_once_completes_and_remembers() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.write("notes (1).txt", "A note.");
    sandbox.python("terminal.py", &[&binary()]);
}

#[test]
fn input_that_is_empty_or_not_read_gets_a_notice() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("empty.txt", "");
    assert!(
        sandbox
            .run("run -f empty.txt -p 'Sum this up.' -n 1")
            .ok()
            .err
            .contains("empty.txt is empty")
    );
    assert!(sandbox.pipe("Why?\n", "run -f text -n 1").ok().err.contains("-f -"));
    for (input, flags) in
        [("", "-f text"), ("", "-f text </dev/null"), ("Why?", "-f text -f -"), ("", "-p hi")]
    {
        assert_eq!(
            sandbox.pipe(input, &format!("run model.gguf -n 1 {flags}")).ok().err,
            "",
            "{flags}"
        );
    }
}

#[test]
fn a_piped_chat_goes_on_after_a_flawed_line_and_counts_a_files_tokens() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.write("R&D (2).txt", "twelve bytes");
    sandbox.write("long", prose(3000));
    let cut = &"雨が降っていて、寒い".as_bytes()[..20];
    sandbox.write(
        "lines",
        [cut, b"\n\0\x01\0\x03\0\n/read long\n/read R\\&D\\ \\(2\\).txt\nlast\n"].concat(),
    );
    let outcome = sandbox.run("chat -n 1 -c 2048 --no-parts --json <lines");
    assert_eq!(outcome.lines().len(), 2);
    let said = ["is not UTF-8", "binary", "long cannot join", "(33 tokens)"];
    assert!(said.iter().all(|text| outcome.err.contains(text)), "{}", outcome.err);
}

#[test]
fn loading_a_chat_says_when_it_replaces_the_system_prompt() {
    let sandbox = Sandbox::profiled("tiny-llama");
    sandbox.pipe("hi\n/save saved\n", "chat -n 1 -sys Old.").ok();
    let says = |flags: &str| {
        sandbox.pipe("/load saved\n", &format!("chat {flags}")).ok().err.contains("system prompt")
    };
    assert_eq!(["-sys New.", "-sys Old.", ""].map(says), [true, false, false]);
}

#[test]
fn a_longrope_cache_is_read_again_where_its_keys_would_be_rotated_differently() {
    let sandbox = Sandbox::profiled("tiny-longrope");
    let run = |flags: &str| {
        sandbox
            .run(&format!(
                "run -p '{}' -n 8 --temp 0 --json {flags}",
                "Rain on the roof. ".repeat(30)
            ))
            .json()
    };
    let short = run("-c 1024 --prompt-cache cache.bin");
    let [same, long] = [768, 2048]
        .map(|context| run(&format!("-c {context} --prompt-cache cache.bin --prompt-cache-ro")));
    assert!(same["timings"]["cache_n"] != 0 && long["timings"]["cache_n"] == 0);
    assert!(long["text"] == run("-c 2048")["text"] && long["text"] != short["text"]);
}

#[test]
fn the_demo_fills_its_form_with_both_caches() {
    let sandbox = Sandbox::empty();
    std::os::unix::fs::symlink(path("tiny-mistral"), sandbox.path("smollm2-360m.gguf")).unwrap();
    let mut demo = std::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo"));
    demo.env("RIPPLE_LLAMA_MODELS", sandbox.path("")).env("RIPPLE_LLAMA_BINARY", binary());
    let shown = Outcome::from(demo.env("XDG_CACHE_HOME", sandbox.path("cache")).output().unwrap());
    let form = ["tiny-mistral", "--budget 0.1   ", "--stock", "name of the lighthouse keeper"];
    assert!(form.iter().all(|text| shown.out.contains(text)), "{}{}", shown.out, shown.err);
}
