//! `serve`, as real clients meet it.

use crate::support::*;

#[test]
fn openais_own_client_works() {
    let sandbox = Sandbox::with("smollm2");
    SMOLLM2_PROFILE.save(sandbox.path("model.ripple.json")).unwrap();
    let server = Listening::start(&sandbox, "serve -c 2048 --api-key sesame");
    sandbox.python("openai_client.py", &[&format!("http://{}", server.address), "sesame"]);
}

#[test]
fn openais_and_anthropics_clients_make_a_round_trip_of_a_tool() {
    let sandbox = Sandbox::with("smollm2-360m");
    sandbox.write("template", include_str!("templates/tags.jinja"));
    let flags = "-c 4096 --alloc uniform --temp 0 --api-key sesame --chat-template-file template";
    let server = Listening::start(&sandbox, &format!("serve {flags}"));
    for script in ["openai_tools.py", "anthropic_client.py"] {
        sandbox.python(script, &[&format!("http://{}", server.address), "sesame"]);
    }
}

#[test]
fn in_a_browser_a_file_is_attached_and_the_answer_shows_its_source() {
    let sandbox = Sandbox::with("smollm2-360m");
    let (text, fact) = (prose(3000), "The locker by the boathouse opens with the code 7319.");
    let middle = text[..1500].rfind("\n\n").unwrap();
    sandbox.write("notes.txt", format!("{}\n\n{fact}{}", &text[..middle], &text[middle..]));
    sandbox.write("other.txt", "The ferry leaves at noon.");
    let server =
        Listening::start(&sandbox, "serve -c 2048 --alloc uniform --temp 0 --api-key sesame");
    sandbox.python("browser.py", &[&format!("http://{}", server.address), "sesame", fact]);

    let typed = "/read notes.txt\nWhat code opens the locker by the boathouse?\n/sources\n";
    let said = sandbox.pipe(typed, "chat -c 2048 --alloc uniform --temp 0 -n 30").ok();
    let line = text[..middle].lines().count() + 2;
    let first = said.err.lines().find(|line| line.contains("%  ")).unwrap();
    assert!(first.ends_with(&format!("notes.txt, line {line}: {fact}")), "{}", said.err);
}
