//! Documents and folders, as the model gets them.

use std::{collections::HashMap, fs};

use serde_json::json;

use crate::support::*;

fn read(sandbox: &Sandbox, flags: &str) -> Outcome {
    sandbox.run(&format!("run --raw --print-prompt -c 100000 -f {flags}"))
}

fn words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn real_documents_give_their_words_or_their_reason() {
    let folder = data("documents");
    let sandbox = Sandbox::with("tiny-llama");
    let read = |name: &str| read(&sandbox, &format!("'{}'", folder.join(name).display()));
    for name in [
        "latex.pdf",
        "libreoffice.pdf",
        "two-columns.pdf",
        "footnotes.docx",
        "strict-format.docx",
        "tables.docx",
        "text-box.docx",
    ] {
        let expected = words(&fs::read_to_string(folder.join(format!("{name}.txt"))).unwrap());
        let (found, mut counts) = (words(&read(name).ok().out), HashMap::<&str, isize>::new());
        expected.iter().for_each(|word| *counts.entry(word).or_default() += 1);
        found.iter().for_each(|word| *counts.entry(word).or_default() -= 1);
        let missing: isize = counts.values().filter(|&&count| count > 0).sum();
        assert!(20 * missing as usize <= expected.len(), "{name}: {missing} of {}", expected.len());
    }
    // Each of these sentences has two lines of one column.
    let columns = words(&read("two-columns.pdf").out).join(" ");
    let places = ["vestibulum ut placerat ac adipiscing", "non justo nam lacus libero", "table 1"]
        .map(|text| columns.find(text).unwrap());
    assert!(places.is_sorted());
    assert!(read("footnotes.docx").out.starts_with("Ouch[^1].[^2]\n\n[^1]: A tachyon"));
    assert_eq!(read("text-box.docx").out, "Datum plane\n");
    read("password.pdf").fails(1, &["encrypted"]);
    read("picture-only.pdf").fails(1, &["no text", "OCR"]);
    read("empty.docx").fails(1, &["no text"]);
}

#[test]
fn a_document_is_known_by_its_content_and_a_faulty_one_is_explained() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("make_documents.py", &[]);
    assert_eq!(read(&sandbox, "prices").ok().out, "## Prices\n\n| tea | 3 |\n\nnew\n");
    assert_eq!(read(&sandbox, "book").ok().out, "# First\n\nSecond.\n");
    let paper = read(&sandbox, "paper").ok();
    assert!(words(&paper.out) == ["one", "two"] && paper.err.contains("1 of its 3 pages"));
    sandbox.write("cut", &sandbox.read("prices")[..200]);
    for (name, cause) in [
        ("swollen", "more than 128 MiB"),
        ("deep", "nested too deeply"),
        ("locked", "DRM"),
        ("other", "no Word file"),
        ("cut", "damaged"),
        ("circle", "draws itself"),
        ("panic", "cannot be read"),
    ] {
        let outcome = read(&sandbox, name);
        outcome.fails(1, &[name, cause]);
        assert_eq!(outcome.err.lines().count(), 1, "{}", outcome.err);
    }
}

#[test]
fn a_web_page_gives_its_text_unless_it_is_asked_for_as_it_is_or_lies_in_a_folder() {
    let sandbox = Sandbox::with("tiny-llama");
    let page = "<!DOCTYPE html><style>p {}</style><script>run()</script><h2>Tea &amp; cake</h2>\
        <table><tr><td>tea<td>3<tr><td>cake<td>12</table>";
    sandbox.write("site/page.html", page);
    let outcome = read(&sandbox, "site/page.html").ok();
    assert_eq!(outcome.out, "## Tea & cake\n\n| tea | 3 |\n| cake | 12 |\n");
    assert!(outcome.err.contains("--raw-html"));
    assert_eq!(read(&sandbox, "site/page.html --raw-html").ok().out, page);
    sandbox.write("layout", "<html><table><tr><td><p>a<p>b<td><p>c<p>d</table>");
    assert_eq!(words(&read(&sandbox, "layout").out), ["a", "b", "c", "d"]);

    for (name, contents) in [
        (".gitignore", "*.log\n"),
        (".env", "secret"),
        ("a/b.rs", "fn b() {}\n"),
        ("a/c.log", "noise"),
    ] {
        sandbox.write(&format!("site/{name}"), contents);
    }
    sandbox.write("site/logo.png", b"\x89PNG");
    let outcome = read(&sandbox, "site").ok();
    assert_eq!(
        outcome.out.trim_end(),
        format!("==> a/b.rs <==\nfn b() {{}}\n\n==> page.html <==\n{page}")
    );
    assert!(outcome.err.contains("left out: logo.png"));
}

#[test]
fn files_that_can_be_mixed_up_are_given_under_their_names() {
    let sandbox = Sandbox::with("tiny-llama");
    for (name, text) in [("a.txt", "Rent: 900\n"), ("b.txt", "Rent: 750"), ("old/b.txt", "Rent: 1")]
    {
        sandbox.write(name, text);
    }
    let both = "==> a.txt <==\nRent: 900\n\n==> b.txt <==\nRent: 750\n\n";
    let prompt = |flags: &str| sandbox.run(&format!("run --print-prompt -p Why? {flags}")).ok().out;
    assert!(
        prompt("-f a.txt -f b.txt -f old")
            .contains(&format!("\n{both}==> old/b.txt <==\nRent: 1\n\nWhy?"))
    );
    assert!(
        !prompt("-f a.txt").contains("==>") && !prompt("-f a.txt -f b.txt --raw").contains("==>")
    );

    sandbox.pipe("/read b.txt\nWhy?\n/read old\nAnd?\n/save chat\n", "chat -f a.txt -n 0").ok();
    let mut saved = chat(session(&load("tiny-llama"), None, |_| {}));
    saved.load(sandbox.path("chat"), &mut ripple_llama::unobserved).unwrap();
    let said = [0, 2].map(|turn| saved.messages()[turn].content.clone());
    assert_eq!(said, [format!("{both}Why?"), "==> old/b.txt <==\nRent: 1\n\nAnd?".into()]);

    let server = Listening::start(&sandbox, "serve -n 0");
    let tokens = |content| {
        server.chat(&json!({"messages": [{"role": "user", "content": content}]})).1["usage"]["prompt_tokens"].take()
    };
    let file = |name, data| json!({"type": "file", "file": {"filename": name, "file_data": data}});
    let parts = json!([file("a.txt", "UmVudDogOTAw"), file("b.txt", "UmVudDogNzUw"), {"type": "text", "text": "Why?"}]);
    assert_eq!(tokens(parts), tokens(json!(format!("{both}Why?"))));
}

#[test]
fn the_server_reads_a_file_in_each_protocol() {
    use base64::Engine;
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("make_documents.py", &[]);
    let server = Listening::start(&sandbox, "serve --alloc uniform -n 0");
    let data = base64::engine::general_purpose::STANDARD.encode(sandbox.read("book"));
    let url = format!("data:application/epub+zip;base64,{data}");
    let tokens = |route: &str, part| {
        let messages =
            json!([{"role": "user", "content": [part, {"type": "text", "text": "Why?"}]}]);
        let body = json!({if route == "responses" { "input" } else { "messages" }: messages});
        let usage = server.request(&format!("POST /v1/{route}"), "", body.to_string().as_bytes()).1
            ["usage"]
            .take();
        ["prompt_tokens", "input_tokens", "cache_read_input_tokens"]
            .iter()
            .filter_map(|name| usage[name].as_u64())
            .sum::<u64>()
    };
    let expected =
        server.chat(&asking("# First\n\nSecond.\n\nWhy?", 0)).1["usage"]["prompt_tokens"].take();
    for (route, part) in [
        ("chat/completions", json!({"type": "file", "file": {"file_data": url}})),
        ("responses", json!({"type": "input_file", "file_data": url})),
        ("messages", json!({"type": "document", "source": {"type": "base64", "data": data}})),
    ] {
        assert_eq!(expected, tokens(route, part), "{route}");
    }
}
