//! llama.cpp's flags that place, change or sample a model.

use ripple_llama::{Budget, Model, ModelOptions, ScalingKind, internal::kl};

use crate::support::*;

const GREEDY: &str = "-p 'Once upon a time' -n 24 --temp 0 --ignore-eos --json";

fn text(sandbox: &Sandbox, flags: &str) -> String {
    sandbox.run(&format!("run {GREEDY} {flags}")).json()["text"].as_str().unwrap().into()
}

fn with_changed_models() -> Sandbox {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("changed_models.py", &[]);
    sandbox
}

#[test]
fn a_change_gives_what_a_file_that_has_it_built_in_gives() {
    let sandbox = with_changed_models();
    let options = |change: &dyn Fn(&mut ModelOptions)| {
        let mut options = ModelOptions::default();
        change(&mut options);
        options
    };
    for (name, options, flags) in [
        (
            "merged",
            options(&|o| o.loras = vec![(sandbox.path("adapter.gguf"), 0.5)]),
            "--lora-scaled adapter.gguf:0.5",
        ),
        ("linear", options(&|o| o.rope.freq_scale = Some(0.5)), "--rope-scale 2"),
        (
            "yarn",
            options(&|o| {
                (o.rope.kind, o.rope.freq_scale) = (Some(ScalingKind::Yarn), Some(0.125));
                o.rope.yarn_orig_ctx = Some(512);
            }),
            "--rope-scaling yarn --rope-scale 8 --yarn-orig-ctx 512",
        ),
        ("base", options(&|o| o.rope.freq_base = Some(100.0)), "--rope-freq-base 100"),
        (
            "base",
            options(&|o| o.kv_overrides = vec!["llama.rope.freq_base=float:100".into()]),
            "--override-kv llama.rope.freq_base=float:7,llama.rope.freq_base=float:100",
        ),
    ] {
        let changed = Model::load(path("tiny-llama"), &options).unwrap();
        let built =
            Model::load(sandbox.path(&format!("{name}.gguf")), &Default::default()).unwrap();
        assert_eq!(changed.context_length(), built.context_length(), "{flags}");
        let prompt = tokens(&built, 300);
        let expected = read(&mut stock(&built), &prompt);
        assert!(kl(&expected, &read(&mut stock(&load("tiny-llama")), &prompt)) > 0.01, "{flags}");
        for attention in STORES {
            let mut ours = session(&changed, None, |s| {
                (s.budget, s.attention, s.chunk) = (Budget::Share(1.0), attention, 150);
            });
            assert!(kl(&expected, &read(&mut ours, &prompt)) < 1e-4, "{flags}");
        }
        assert_eq!(
            text(&sandbox, &format!("model.gguf {flags}")),
            text(&sandbox, &format!("{name}.gguf"))
        );
    }
}

#[test]
fn what_a_changed_model_has_read_serves_only_the_same_change() {
    let sandbox = with_changed_models();
    sandbox.write("text", prose(600));
    for cache in ["", "--cache-disk 0 --prompt-cache saved"] {
        let reused = |flags: &str| {
            let line =
                format!("run model.gguf -f text -n 1 --budget 100 -c 1024 --json {cache} {flags}");
            sandbox.run(&line).json()["timings"]["cache_n"].as_u64().unwrap()
        };
        for flags in [
            "",
            "--lora adapter.gguf",
            "--lora-scaled adapter.gguf:0.5",
            "--rope-scale 2",
            "--override-kv llama.rope.freq_base=float:100",
        ] {
            assert_eq!(reused(flags), 0, "{cache} {flags}");
            assert!(reused(&format!("{flags} --no-mmap")) >= 256, "{cache} {flags}");
        }
    }
}

#[test]
fn a_bad_change_or_device_is_named() {
    let sandbox = with_changed_models();
    for (flags, code, words) in [
        ("--lora nothing.gguf", 1, &["nothing.gguf", "does not exist"][..]),
        ("--lora merged.gguf", 1, &["merged.gguf", "not an adapter"]),
        ("--lora-scaled adapter.gguf:nan", 1, &["scale"]),
        ("--override-kv llama.rope.freq_base=int:100", 2, &["needs the type float"]),
        ("--override-kv tokenizer.ggml.tokens=str:a", 2, &["list"]),
        ("--override-kv a=1", 2, &["KEY=TYPE:VALUE"]),
        ("--override-kv llama.block_count=int:9", 1, &["check --override-kv"]),
        ("--rope-scale 0", 2, &["above 0"]),
        ("--rope-freq-scale 1e9 -c 512", 2, &["context of 0 tokens", "RoPE"]),
        ("--override-kv llama.context_length=int:-1", 2, &["4294967295", "set -c"]),
        ("-dev CUDA9", 2, &["no device CUDA9", "none"]),
        ("-ot exps=CUDA9", 2, &["CUDA9", "CPU"]),
        ("-ot '(=CPU'", 1, &["patterns of -ot"]),
        ("-ts 1,-1", 2, &["-ts"]),
        ("-sm tensor", 2, &["tensor", "layer"]),
        ("-tb 9999", 2, &["-tb"]),
        ("--dry-multiplier 999", 2, &["DRY"]),
        ("--override-kv llama.rope.scaling.factor=int:4", 2, &["expected float"]),
        ("--grammar 'root ::= x'", 2, &["grammar"]),
    ] {
        sandbox.run(&format!("run model.gguf -p hi -n 1 {flags}")).fails(code, words);
    }
    sandbox.run("profile model.gguf --rope-scale 2").fails(1, &["own profile", "-o FILE"]);
    sandbox.run("bundle model.gguf -o new.gguf --lora adapter.gguf").fails(1, &["unchanged"]);
    assert!(!sandbox.path("model.ripple.json").exists());
    let adapter = sandbox.path("adapter.gguf");
    let line = format!("run -p hi --lora {}", adapter.display());
    Sandbox::with("tiny-qwen3").run(&line).fails(1, &["adapter.gguf", "for this model"]);
    sandbox
        .run("run model.gguf -p hi --lora adapter.gguf --kept adapter.gguf")
        .fails(1, &["written over"]);
}

#[test]
fn how_it_is_loaded_and_its_threads_change_no_answer() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let answer = |flags| text(&sandbox, &format!("-f text --cache-disk 0 -ub 128 -t 1 {flags}"));
    let expected = answer("");
    for flags in ["--no-mmap -tb 3", "--mlock --jinja -fa -sm row", "-lm dio --n_gpu_layers 99"] {
        assert_eq!(answer(flags), expected, "{flags}");
    }
}

#[test]
fn tensors_go_to_the_devices_that_are_named() {
    let workers = [worker(), worker()];
    let rpc = workers.each_ref().map(|worker| &*worker.address).join(",");
    let sandbox = Sandbox::with("tiny-qwen3moe");
    let expected = text(&sandbox, "-dev none -n 4");
    // The MiB of weights on each worker, by llama.cpp's log.
    let placed = |flags: &str| {
        let outcome = sandbox.run(&format!("run -v {GREEDY} -n 4 -t 1 --rpc {rpc} {flags}"));
        assert_eq!(outcome.json()["text"], expected, "{flags}");
        workers.each_ref().map(|worker| {
            let label = format!("[{}] model buffer size =", worker.address);
            let mut sizes = outcome.err.lines().filter_map(|line| line.split_once(&label));
            let size = sizes.next_back().map(|(_, size)| size.trim_end_matches("MiB").trim());
            size.map_or(0.0, |size| size.parse::<f64>().unwrap())
        })
    };
    let [all, none] = placed("-dev RPC0");
    assert!(all > 2.0 && none == 0.0, "{all} {none}");
    assert_eq!(placed("-sm none -mg 1"), [0.0, all]);
    let [most, least] = placed("-dev RPC0,RPC1 -ts 3,1");
    assert!(most > 2.0 * least && least > 0.0, "{most} {least}");

    // In each of its three layers.
    let experts = 0.1875;
    for (flags, expected) in [
        ("-dev RPC0 --cpu-moe", [all - 3.0 * experts, 0.0]),
        ("-dev RPC0 --n-cpu-moe 1", [all - experts, 0.0]),
        ("-dev RPC0,RPC1 -ts 1,0 -ot exps=RPC1", [all - 3.0 * experts, 3.0 * experts]),
    ] {
        let sizes = placed(flags);
        assert!((0..2).all(|at| (sizes[at] - expected[at]).abs() < 0.02), "{flags}: {sizes:?}");
    }
}

#[test]
fn samplers_and_formats_shape_the_answer() {
    let sandbox = Sandbox::with("tiny-llama");
    // Token N is byte N.
    let said = |flags: &str| text(&sandbox, &format!("--raw -n 12 -l 97+100 -l 98+80 {flags}"));
    assert_eq!(said(""), "aaaaaaaaaaaa");
    assert_eq!(said("-l 97-inf"), "bbbbbbbbbbbb");
    // The penalty is due for the token that would make a repeated run longer than allowed.
    let dry = "--dry-multiplier 50 --dry-base 1 --dry-allowed-length";
    assert!(said(&format!("{dry} 2")).starts_with("aaab"));
    assert!(said(&format!("{dry} 4")).starts_with("aaaaab"));
    assert_eq!(said(&format!("{dry} 2 --dry-sequence-breaker a")), said(""));
    assert_eq!(said("--presence-penalty 50 --repeat-last-n 1"), "abababababab");
    assert_eq!(
        said("--xtc-probability 1 --xtc-threshold 0 --top-k 2 --top-p 1 --min-p 0"),
        "bbbbbbbbbbbb"
    );
    assert_eq!(said("--presence-penalty 50 --repeat-last-n 1 -r b"), "a");

    let lines = r#"run -p hi --raw --grammar 'root ::= "a\\nb\nc"' -r '\n'"#;
    assert_eq!(sandbox.run(lines).ok().out, "a\\nb\n");

    sandbox.write("schema", r#"{"const": 7}"#);
    assert_eq!(sandbox.run("run -p hi -jf schema").ok().out.trim(), "7");
    let piped = sandbox.pipe(r#"root ::= "yes""#, "run -p hi --raw --grammar-file /dev/stdin");
    assert_eq!(piped.ok().out.trim(), "yes");
}
