//! An answer whose rows are gone is an error, and the next one tries the disk again.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::PathBuf,
    process::Child,
};

use ripple_llama::{Chat, Error, Event, unobserved};
use serde_json::json;

use crate::support::*;

/// Gives the program a disk of 2 MiB, of which a thousand tokens take 0.8.
const SMALL_DISK: &str = "mkdir -p disk; mount -t tmpfs -o size=2m tmpfs disk || exit";

/// Fills the disk of `process` but for so many KiB, and returns the file that does.
fn fill(process: &Child, left: u64) -> PathBuf {
    let path = PathBuf::from(format!("/proc/{}/cwd/disk/filler", process.id()));
    assert!(fs::write(&path, vec![1; 4 << 20]).is_err());
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.set_len(file.metadata().unwrap().len() - (left << 10)).unwrap();
    path
}

#[test]
fn a_full_disk_gets_a_503_and_the_same_answer_comes_once_there_is_room() {
    let sandbox = Sandbox::with("tiny-llama");
    let line = "serve --budget 200 --spill-dir disk --cache-disk 0 -t 1";
    let server = Listening::start_after(&sandbox, SMALL_DISK, line);
    let (health, body) = (|| server.request("GET /health", "", b"").0, asking(&prose(1000), 12));
    let short = || assert_eq!(server.chat(&asking("A short text needs no disk.", 4)).0, 200);
    short();
    let expected = server.chat(&body).1["choices"].take();
    assert!(expected[0]["message"].is_object() && server.chat(&asking("hi", 1)).0 == 200);
    eventually(|| server.metric("ripple:spill_bytes") == 0.0);

    // There is no room for the prompt, or there is none for the answer.
    for (left, body, cause) in
        [(0, &body, "MiB more"), (230, &asking("Go on.", 900), "No space left")]
    {
        let filler = fill(&server.process, left);
        assert_eq!(health(), if left == 0 { 503 } else { 200 });
        let (status, reply) = server.chat(body);
        let message = reply["error"]["message"].to_string();
        assert!(
            status == 503 && message.contains(cause) && message.contains("--spill-dir"),
            "{reply}"
        );
        assert!(server.events(CHAT, body.clone()).pop().unwrap()["error"].is_object());
        short();
        fs::remove_file(filler).unwrap();
    }
    assert_eq!((health(), server.chat(&body).1["choices"].take()), (200, expected));

    // So does a new slot, beside one that is busy.
    let mut busy = asking("Go on.", 1000);
    busy["stream"] = json!(true);
    let _busy = server.send(CHAT, "", busy.to_string().as_bytes());
    assert_eq!(server.chat(&asking(&prose(900)[1..], 1)).0, 200);
    assert!(server.metric("ripple:spill_bytes") > 700_000.0);
}

#[test]
fn a_chat_keeps_its_conversation_and_its_files_through_a_full_disk() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let line = "chat model.gguf --budget 200 --spill-dir disk -n 8 --temp 0 --ignore-eos";
    let mut child = sandbox.command(SMALL_DISK, line).spawn().unwrap();
    let (mut input, mut said) =
        (child.stdin.take().unwrap(), BufReader::new(child.stderr.take().unwrap()).lines());
    let mut until = |lines: &str, words: &str| {
        input.write_all(lines.as_bytes()).unwrap();
        assert!(said.any(|line| line.unwrap().contains(words)));
    };
    until("Hello.\n/read text\n", "joins");
    let filler = fill(&child, 0);
    until("Why?\n", "--spill-dir");
    fs::remove_file(filler).unwrap();
    until("Why?\n/save chat\n", "saved 4 messages");
    drop(input);
    let calm = sandbox.pipe("Hello.\n/read text\nWhy?\n", &line.replace("dir disk", "dir ."));
    assert_eq!(child.wait_with_output().unwrap().stdout, calm.out.as_bytes());
}

#[test]
fn a_folder_that_cannot_be_written_is_an_error_at_the_start_of_what_would_use_it() {
    let sandbox = Sandbox::profiled("tiny-llama");
    for command in ["run -p hi", "chat", "serve --port 0"] {
        let outcome = sandbox.run(&format!("{command} --spill-dir text/below"));
        outcome.fails(1, &["text/below", "--spill-dir", "--recall off"]);
    }
    for command in ["run -p hi -n 1 --recall off", "show", "run -p hi --print-prompt"] {
        sandbox.run(&format!("{command} --spill-dir text/below")).ok();
    }
}

#[test]
fn rows_that_are_lost_in_mid_prompt_or_mid_answer_are_read_again_for_the_next_one() {
    let model = load("tiny-llama");
    let profile = quick_profile(&model);
    // A device's rows are in memory.
    for (attention, at) in [(STORES[0], 24), (STORES[0], 6)] {
        let folder = tempfile::tempdir_in(scratch()).unwrap();
        let new = || {
            chat(evicting(&model, &profile, 100, |s| {
                (s.attention, s.spill_dir) = (attention, Some(folder.path().into()))
            }))
        };
        let answer =
            |chat: &mut Chat| chat.send(&prose(600), &exactly(40), &mut unobserved).unwrap().text;
        let (expected, mut chat, mut events) = (answer(&mut new()), new(), 0);
        let mut observer = |event: Event<'_>| {
            events += 1;
            if events == at {
                assert_eq!(matches!(event, Event::Text(_)), at == 24);
                empty_the_spill_file(folder.path());
            }
            unobserved(event)
        };
        let outcome = chat.send(&prose(600), &exactly(40), &mut observer);
        assert!(
            matches!(outcome, Err(Error::Spill { .. })) && chat.messages().is_empty(),
            "{attention:?} {at}: {outcome:?}"
        );
        assert_eq!(answer(&mut chat), expected);
    }
}
