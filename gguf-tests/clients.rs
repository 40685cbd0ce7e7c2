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
