//! Documents and folders, as the model gets them.

use serde_json::json;

use crate::support::*;

fn read(sandbox: &Sandbox, flags: &str) -> Outcome {
    sandbox.run(&format!("run --raw --print-prompt -c 100000 -f {flags}"))
}

#[test]
fn a_document_is_known_by_its_content_and_a_faulty_one_is_explained() {
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("make_documents.py", &[]);
    assert_eq!(read(&sandbox, "prices").ok().out, "## Prices\n\n| tea | 3 |\n\nnew\n");
    assert_eq!(read(&sandbox, "book").ok().out, "# First\n\nSecond.\n");
    assert!(read(&sandbox, "paper").ok().err.contains("paper has no text on page 2"));
    sandbox.write("cut", &sandbox.read("prices")[..200]);
    for (name, cause) in [
        ("locked", "DRM"),
        ("other", "no document"),
        ("cut", "damaged"),
        ("ruined", "no page of it can be read"),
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
    assert_eq!(read(&sandbox, "layout").out, "| a b | c d |\n");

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

#[test]
fn the_server_passes_on_what_was_not_read() {
    use base64::Engine;
    let sandbox = Sandbox::with("tiny-llama");
    sandbox.python("make_documents.py", &[]);
    let server = Listening::start(&sandbox, "serve -n 1");
    let data = base64::engine::general_purpose::STANDARD.encode(sandbox.read("paper"));
    let file = json!({"type": "input_file", "filename": "p.pdf", "file_data": data});
    let messages = json!([{"role": "user", "content": [file]}]);
    for (route, field, at) in [
        ("/v1/chat/completions", "messages", "/choices/0/notices/1"),
        ("/v1/responses", "input", "/notices/1"),
        ("/v1/messages", "messages", "/notices/1"),
    ] {
        let notice = "p.pdf is damaged, and text may be missing, on page 4";
        let answer = server.post(route, &json!({field: messages})).1;
        assert_eq!(answer.pointer(at), Some(&json!(notice)), "{answer}");
        let events = server.events(&format!("POST {route}"), json!({field: messages}));
        assert!(events.iter().any(|event| event.to_string().contains(notice)), "{route}");
    }
}

#[test]
fn several_files_a_bare_question_globs_and_a_url() {
    let sandbox = Sandbox::with("tiny-llama");
    for name in ["a.txt", "b c.txt", "app/x.rs", "app/y.md", "app/Cargo.lock", "app/z.min.js"] {
        sandbox.write(name, "text");
    }
    sandbox.write("app/bundle.js", "x();".repeat(200));
    let prompt = |flags: &str| sandbox.run(&format!("run --print-prompt -c 9999 {flags}")).ok();
    let expected = prompt("-f a.txt -f 'b c.txt' -p 'Who is it?'").out;
    assert!(expected.contains("==> b c.txt <==\ntext\n\nWho is it?"));
    assert_eq!(prompt("-f *.txt 'Who is it?'").out, expected);
    let model = path("tiny-llama");
    assert_eq!(prompt(&format!("'{}' 'Who is it?' -f *.txt", model.display())).out, expected);

    let names = |flags: &str| {
        let outcome = prompt(&format!("-f app {flags}"));
        let labels = outcome.out.split("==> ").skip(1).map(|rest| rest.split(' ').next().unwrap());
        (labels.collect::<Vec<_>>().join(" "), outcome.err)
    };
    let (read, said) = names("");
    assert_eq!(read, "x.rs y.md");
    assert!(said.contains("left out: Cargo.lock, bundle.js, z.min.js"), "{said}");
    assert_eq!(names("--glob '*.rs' -g '*.lock'").0, "Cargo.lock x.rs");
    assert_eq!(names("--glob '!*.rs'").0, "y.md");
    sandbox.run("run -f app --glob '['").fails(2, &["--glob"]);

    let url = "http://127.0.0.1:9/a?b&c";
    sandbox
        .run(&format!("run -f '{url}'"))
        .fails(1, &[&format!("curl -L '{url}' | ripple-llama run")]);

    sandbox.pipe("/read a.txt 'b c.txt'\nWho is it?\n/save chat\n", "chat -n 0").ok();
    let mut saved = chat(session(&load("tiny-llama"), None, |_| {}));
    saved.load(sandbox.path("chat"), &mut ripple_llama::unobserved).unwrap();
    assert_eq!(
        saved.messages()[0].content,
        "==> a.txt <==\ntext\n\n==> b c.txt <==\ntext\n\nWho is it?"
    );
}
