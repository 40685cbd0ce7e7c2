//! The lasting cache gives no wrong answer, keeps to its limits, and tells nobody what was read.

use std::{
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::support::*;

const RUN: &str = "run -f text -t 1 -n 16 --temp 0 --ignore-eos --json";
const FOLDER: &str = "cache/ripple-llama/ripple-kv";

/// The text of an answer, and the tokens that it reused.
fn answer(outcome: Outcome) -> (Value, u64) {
    let mut json = outcome.json();
    (json["text"].take(), json["timings"]["cache_n"].as_u64().unwrap())
}

fn bytes(sandbox: &Sandbox) -> u64 {
    sandbox.entries().iter().map(|file| file.metadata().unwrap().len()).sum()
}

#[test]
fn it_is_its_owners_alone_and_has_no_text_and_no_tokens() {
    let sandbox = Sandbox::profiled("tiny-qwen35");
    let mut server = Listening::start_after(&sandbox, "umask 0", "serve -t 1");
    server.chat(&asking(&prose(1000), 4));
    server.stop("TERM").ok();
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o077;
    assert!(sandbox.entries().len() >= 5 && mode(&sandbox.path(FOLDER)) == 0);
    let words = &prose(1000).into_bytes()[980..990];
    let numbers: Vec<String> = words.iter().map(u8::to_string).collect();
    for file in sandbox.entries() {
        let bytes = fs::read(&file).unwrap();
        // Tokens may lie among other numbers, as in llama.cpp's cells.
        let has = |part: &[u8], stride: usize| {
            let is_at = |at: usize| bytes[at..].iter().step_by(stride).take(part.len()).eq(part);
            memchr::memchr_iter(part[0], &bytes).any(is_at)
        };
        assert!(mode(&file) == 0 && !has(numbers.join(",").as_bytes(), 1));
        assert!((1..=64).all(|stride| !has(words, stride)));
    }

    // A folder that may be another's is neither read nor written.
    let before = sandbox.entries().len();
    fs::rename(sandbox.path(FOLDER), sandbox.path("elsewhere")).unwrap();
    std::os::unix::fs::symlink(sandbox.path("elsewhere"), sandbox.path(FOLDER)).unwrap();
    let outcome = sandbox.run(RUN);
    assert!(
        outcome.err.contains("another user's")
            && answer(outcome).1 == 0
            && sandbox.entries().len() == before
    );
}

#[test]
fn what_is_told_to_keep_nothing_leaves_nothing_and_a_measurement_meets_no_hit() {
    let sandbox = Sandbox::profiled("tiny-llama");
    for line in ["run --cache-disk 0", "run --recall off", "run --stock", "chat --no-history"] {
        sandbox.run(&format!("{line} -f text -p Why -n 1")).ok();
    }
    let kl = "eval kl -f text --tokens 600 --passages 1 --method auto";
    sandbox.run(kl).ok();
    sandbox.run("bench -p 600 -n 2 -r 1 --no-stock").ok();
    assert!(!sandbox.path(FOLDER).exists());
    sandbox.run(&format!("{kl} --cache-disk 100")).ok();
    assert!(!sandbox.entries().is_empty());
}

#[test]
fn an_entry_that_is_cut_flipped_or_another_models_is_read_again() {
    for model in ["tiny-llama", "tiny-qwen35"] {
        let (sandbox, mut random) =
            (Sandbox::profiled(model), rand_chacha::ChaCha8Rng::seed_from_u64(0));
        let run = || answer(sandbox.run(&format!("{RUN} --budget 1")));
        let ((expected, _), (_, hit), files) = (run(), run(), sandbox.entries());
        for (index, file) in files.iter().enumerate() {
            let good = fs::read(file).unwrap();
            let mut bad = good.clone();
            match index % 3 {
                0 => bad[random.random_range(..good.len())] ^= 1,
                1 => bad.truncate(random.random_range(..good.len())),
                _ => bad = fs::read(&files[index - 1]).unwrap(),
            }
            fs::write(file, &bad).unwrap();
            assert_eq!(run().0, expected, "{model} {index}");
        }
        // All at once are mended at once.
        sandbox.entries().iter().for_each(|file| fs::write(file, [0; 99]).unwrap());
        assert_eq!([run(), run()], [(expected.clone(), 0), (expected, hit)], "{model}");

        // The same file with one weight changed, where no sample of it is taken.
        let mut weights = sandbox.read("model.gguf");
        let last = weights.len() - 40;
        weights[last] ^= 1;
        fs::remove_file(sandbox.path("model.gguf")).unwrap();
        sandbox.write("model.gguf", weights);
        assert_eq!(run().1, 0);
    }
}

#[test]
fn processes_that_run_at_once_or_are_killed_at_random_moments_spoil_nothing() {
    let (sandbox, mut random) =
        (Sandbox::profiled("tiny-llama"), rand_chacha::ChaCha8Rng::seed_from_u64(0));
    sandbox.write("text", prose(1900));
    let (line, started) = (format!("{RUN} --budget 1"), Instant::now());
    let expected = answer(sandbox.run(&format!("{line} --cache-disk 0"))).0;
    let time = started.elapsed();
    for round in 0..12 {
        sandbox.run("cache clear").ok();
        let [mut killed, other] = [(); 2].map(|()| sandbox.command("", &line).spawn().unwrap());
        std::thread::sleep(time.mul_f64(random.random()));
        killed.kill().unwrap();
        killed.wait().unwrap();
        assert_eq!(answer(other.wait_with_output().unwrap().into()).0, expected, "{round}");
        assert_eq!(answer(sandbox.run(&line)), (expected.clone(), 7 * 256), "{round}");
    }

    // The moment that matters most is that of a write.
    sandbox.run("cache clear").ok();
    let killed = sandbox.run_after("ulimit -f 100; trap - XFSZ", &line, "");
    assert!(sandbox.entries().is_empty(), "{}", killed.err);
    sandbox.write(&format!("{FOLDER}/partial"), [1; 999_999]);
    assert_eq!(
        [(); 2].map(|()| answer(sandbox.run(&line))),
        [(expected.clone(), 0), (expected, 7 * 256)]
    );
    assert!(!sandbox.path(&format!("{FOLDER}/partial")).exists());
}

#[test]
fn it_leaves_a_small_disk_room_and_gives_way_to_a_prompt() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let small = "mkdir -p disk; mount -t tmpfs -o size=2m tmpfs disk || exit";
    let server = Listening::start_after(&sandbox, small, "serve -t 1 -np 1 --spill-dir disk");
    let (disk, text) = (format!("/proc/{}/cwd/disk", server.process.id()), prose(9000));
    let ask = |from: usize, bytes: usize| server.chat(&asking(&text[from..][..bytes], 4)).0;
    for from in 0..5 {
        assert_eq!(ask(1000 * from, 700), 200);
        assert!((400_000.0..=1_835_008.0).contains(&server.metric("ripple:idle_bytes")));
    }
    assert_eq!(ask(6000, 1900), 200);

    // With no room at all, a text that fits the budget is still answered.
    assert_eq!(ask(0, 10), 200);
    assert!(fs::write(format!("{disk}/filler"), vec![1; 4 << 20]).is_err());
    assert_eq!([ask(100, 120), ask(300, 120)], [200; 2]);
}

#[test]
fn the_least_recently_used_go_first_and_the_old_anyway_but_never_what_is_in_use() {
    let sandbox = Sandbox::profiled("tiny-llama");
    // Each takes 0.75 MiB.
    let run = |from: usize| {
        sandbox.write("text", &prose(9000)[1000 * from..][..600]);
        let reused = answer(sandbox.run(&format!("{RUN} --budget 1 --cache-disk 2"))).1;
        assert!(bytes(&sandbox) <= 2 << 20);
        std::thread::sleep(Duration::from_millis(10));
        reused
    };
    // Of the second text, the end makes way before the start.
    assert_eq!([0, 1, 0, 2, 0, 1].map(run), [0, 0, 512, 0, 512, 256]);

    let listed = sandbox.run("cache --json").json();
    assert!(
        listed["models"][0]["bytes"] == bytes(&sandbox) && listed["models"][1].is_null(),
        "{listed}"
    );
    assert!(sandbox.run("cache").ok().out.contains("1.9 MiB"));

    let server = Listening::start(&sandbox, "serve -t 1 --budget 1 --cache-disk 2");
    server.chat(&asking(&prose(600), 1));
    let age = |days: u64| {
        let then = SystemTime::now() - Duration::from_secs(days * 24 * 3600);
        sandbox
            .entries()
            .iter()
            .for_each(|file| File::open(file).unwrap().set_modified(then).unwrap());
        sandbox.run("run -p hi -n 1").ok();
        sandbox.entries().len()
    };
    assert_eq!([13, 15].map(age), [5, 2]);
    assert!(sandbox.run("cache clear").ok().err.contains("in use") && sandbox.entries().len() == 2);
    drop(server);
    sandbox.write(&format!("{FOLDER}/notes/mine.kv"), "no entry");
    sandbox.run("cache clear").ok();
    assert_eq!(sandbox.entries(), [sandbox.path(&format!("{FOLDER}/notes/mine.kv"))]);
}

#[test]
fn version_1_opens() {
    let sandbox = Sandbox::empty();
    fs::copy(path("tiny-qwen35"), sandbox.path("model.gguf")).unwrap();
    File::open(sandbox.path("model.gguf")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    sandbox.write("text", &"Herons nest in tall trees, close to the water. ".repeat(11)[..500]);
    let line = format!("{RUN} --budget 64 -ctk q4_0 -ctv q4_0 -ngl 0");
    let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/gguf-tests/formats/lasting-1");
    let copy = format!("mkdir -p {FOLDER}; cp -r '{kept}'/* {FOLDER}");
    assert_eq!(answer(sandbox.run_after(&copy, &line, "")).1, 264);
}
