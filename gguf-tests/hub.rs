//! Models on a mock of the hub.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::support::*;

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";

fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// One repository, `acme/tiny`. Its files redirect to storage under another host name.
#[derive(Default)]
struct Hub {
    files: BTreeMap<String, Vec<u8>>,
    gated: bool,
    /// How many more requests get a 429, and the seconds that they are told to wait.
    limited: (usize, u32),
    /// Storage sends no byte from this one on.
    breaks_at: Option<usize>,
    ignores_ranges: bool,
    corrupts: bool,
    /// How many more requests for storage lose their connection before any answer.
    drops: usize,
    /// What is added to the size that each file is listed with.
    inflates: usize,
    /// Each request's path and headers.
    log: Vec<String>,
}

impl Hub {
    fn answer(&mut self, request: &str, port: u16) -> (u16, String, Vec<u8>) {
        let path = request.split(' ').nth(1).unwrap();
        let has_token = request.to_lowercase().contains("authorization: bearer hf_secret");
        if let Some(name) = path.strip_prefix("/storage/") {
            assert!(!has_token, "the token went to storage");
            let range = request.split("bytes=").nth(1).filter(|_| !self.ignores_ranges);
            let from = range.map_or(0, |range| range.split('-').next().unwrap().parse().unwrap());
            let mut bytes = self.files[name].clone();
            bytes[99] ^= u8::from(self.corrupts);
            let length = format!("Content-Length: {}\r\n", bytes.len() - from);
            let end = self.breaks_at.unwrap_or(usize::MAX).clamp(from, bytes.len());
            return (if range.is_some() { 206 } else { 200 }, length, bytes[from..end].to_vec());
        }
        let bare = |status, header: String| (status, header + "Content-Length: 0\r\n", Vec::new());
        if self.limited.0 > 0 {
            self.limited.0 -= 1;
            return bare(429, format!("RateLimit: \"api\";r=0;t={}\r\n", self.limited.1));
        } else if path.contains("acme/old") {
            return bare(307, format!("Location: {}\r\n", path.replace("acme/old", "acme/tiny")));
        } else if path == "/api/models/acme/tiny/revision/main" {
            return (200, String::new(), json!({"sha": COMMIT}).to_string().into());
        } else if path.starts_with("/api/models/acme/tiny/tree/") {
            let page: usize =
                path.split_once("cursor=").map_or(0, |(_, page)| page.parse().unwrap());
            let entry = |(name, bytes): (&String, &Vec<u8>)| json!({"type": "file", "path": name, "size": bytes.len() + self.inflates, "oid": "ab", "lfs": {"oid": sha256(bytes)}});
            let next = format!(
                "Link: <http://127.0.0.1:{port}/api/models/acme/tiny/tree/main?cursor={}>; rel=\"next\"\r\n",
                page + 1
            );
            let link = if 2 * page + 2 < self.files.len() { next } else { String::new() };
            return (
                200,
                link,
                json!(self.files.iter().skip(2 * page).take(2).map(entry).collect::<Vec<_>>())
                    .to_string()
                    .into(),
            );
        }
        match path.strip_prefix(&format!("/acme/tiny/resolve/{COMMIT}/")) {
            Some(name) if has_token || !self.gated => {
                bare(302, format!("Location: http://localhost:{port}/storage/{name}\r\n"))
            }
            _ => bare(401, String::new()),
        }
    }
}

struct Mock {
    hub: Arc<Mutex<Hub>>,
    port: u16,
    sandbox: Sandbox,
}

impl Mock {
    fn new() -> Self {
        let (sandbox, listener) =
            (Sandbox::profiled("tiny-llama"), TcpListener::bind("127.0.0.1:0").unwrap());
        let (hub, port) =
            (Arc::new(Mutex::new(Hub::default())), listener.local_addr().unwrap().port());
        sandbox.python("split_model.py", &["model.gguf", "tiny-Q8_0.gguf"]);
        let mut files = vec![
            ("tiny-Q4_K_M.gguf".into(), "model.gguf".into()),
            ("tiny.ripple.json".into(), "model.ripple.json".into()),
        ];
        files.extend(
            (1..=3)
                .map(|part| format!("tiny-Q8_0-0000{part}-of-00003.gguf"))
                .map(|name| (format!("Q8_0/{name}"), name)),
        );
        files.extend(
            ["mmproj-Q4_K_M.gguf", "../../escape-Q2_K.gguf"]
                .map(|name| (name.into(), "text".into())),
        );
        hub.lock().unwrap().files = files
            .into_iter()
            .map(|(name, local): (String, String)| (name, sandbox.read(&local)))
            .collect();

        let shared = hub.clone();
        let serve = move |mut stream: TcpStream| {
            let lines = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty());
            let (request, mut hub) = (lines.collect::<Vec<_>>().join("\n"), shared.lock().unwrap());
            if hub.drops > 0 && request.contains("/storage/") {
                return hub.drops -= 1;
            }
            let (status, headers, body) = hub.answer(&request, port);
            hub.log.push(request);
            let _ = stream.write_all(
                &[
                    format!("HTTP/1.1 {status} X\r\n{headers}Connection: close\r\n\r\n").as_bytes(),
                    &body,
                ]
                .concat(),
            );
        };
        thread::spawn(move || listener.incoming().flatten().for_each(serve));
        Self { hub, port, sandbox }
    }

    fn set(&self, change: impl FnOnce(&mut Hub)) {
        change(&mut self.hub.lock().unwrap());
    }

    fn requests(&self) -> String {
        std::mem::take(&mut self.hub.lock().unwrap().log).join("\n")
    }

    fn run(&self, variables: &str, flags: &str) -> Outcome {
        let setup = format!("export HF_ENDPOINT=http://127.0.0.1:{} {variables}", self.port);
        self.sandbox.run_after(&setup, &format!("show --json {flags}"), "")
    }
}

#[test]
fn a_model_and_its_published_profile_land_in_the_shared_cache() {
    let mock = Mock::new();
    let expected = mock.sandbox.run("show model.gguf --json").json();
    mock.run("", "-hf acme/tiny --offline").fails(1, &["has not been downloaded"]);
    assert_eq!(mock.requests(), "");
    for name in ["acme/tiny", "acme/tiny:q8_0", "acme/old"] {
        let outcome = mock.run("", &format!("-hf {name}"));
        assert!(
            outcome.json() == expected && !outcome.err.contains("no profile"),
            "{}",
            outcome.err
        );
    }
    let (repo, model) =
        ("cache/huggingface/hub/models--acme--tiny", mock.sandbox.read("model.gguf"));
    assert_eq!(mock.sandbox.read(&format!("{repo}/refs/main")), COMMIT.as_bytes());
    assert!(mock.sandbox.read(&format!("{repo}/snapshots/{COMMIT}/tiny-Q4_K_M.gguf")) == model);
    assert!(mock.sandbox.read(&format!("{repo}/blobs/{}", sha256(&model))) == model);
    let projector = mock.sandbox.path(&format!("{repo}/snapshots/{COMMIT}/mmproj-Q4_K_M.gguf"));
    std::fs::remove_file(&projector).unwrap();
    mock.run("", "-hf acme/tiny --no-mmproj").ok();
    assert!(
        !projector.exists() && mock.run("", "-hf acme/tiny").code == Some(0) && projector.exists()
    );

    mock.requests();
    mock.run("", "-hf acme/tiny").ok();
    assert!(!mock.requests().contains("resolve"));
    assert_eq!(mock.run("", "-hf acme/tiny:Q8_0 --offline").json(), expected);
    assert_eq!(mock.requests(), "");
    mock.set(|hub| hub.limited = (1, 999));
    assert!(mock.run("", "-hf acme/tiny").ok().err.contains("downloaded before"));

    // A profile of one's own replaces the link to the published one, and not its blob.
    let published = mock.sandbox.read("model.ripple.json");
    mock.sandbox.run("profile -hf acme/tiny --offline --passages 1").ok();
    assert_eq!(mock.sandbox.read(&format!("{repo}/blobs/{}", sha256(&published))), published);
    assert_ne!(mock.run("", "-hf acme/tiny").json(), expected);
}

#[test]
fn a_broken_download_never_looks_whole_and_resumes() {
    for ignores_ranges in [false, true] {
        let mock = Mock::new();
        mock.set(|hub| (hub.breaks_at, hub.ignores_ranges) = (Some(100_000), ignores_ranges));
        mock.run("", "-hf acme/tiny").fails(1, &["tiny-Q4_K_M.gguf", "resume"]);
        mock.run("", "-hf acme/tiny --offline").fails(1, &["has not been downloaded"]);
        mock.set(|hub| (hub.breaks_at, hub.log) = (None, Vec::new()));
        mock.run("", "-hf acme/tiny").ok();
        assert!(mock.requests().contains("bytes=100000-"));

        mock.set(|hub| hub.corrupts = true);
        mock.run("", "-hf acme/tiny:Q8_0").fails(1, &["arrived damaged"]);
        mock.run("", "-hf acme/tiny:Q8_0 --offline").fails(1, &["has not been downloaded"]);
    }
}

#[test]
fn a_lost_connection_is_tried_again_and_free_space_is_checked_first() {
    let mock = Mock::new();
    mock.set(|hub| hub.inflates = 1 << 60);
    mock.run("", "-hf acme/tiny").fails(1, &["the download needs", "HF_HOME"]);
    assert!(!mock.requests().contains("resolve"));
    mock.set(|hub| (hub.inflates, hub.drops) = (0, 1));
    mock.run("", "-hf acme/tiny").ok();
    assert_eq!(mock.hub.lock().unwrap().drops, 0);
}

#[test]
fn the_hubs_refusals_are_explained() {
    let mock = Mock::new();
    mock.run("", "-hf acme/none").fails(1, &["acme/none", "does not exist"]);
    mock.run("", "-hf acme/tiny:Q2_K").fails(1, &["no Q2_K", "tiny-Q4_K_M.gguf"]);
    mock.run("", "-hf ../tiny").fails(2, &["user/repo"]);
    mock.set(|hub| (hub.gated, hub.limited) = (true, (1, 999)));
    mock.run("", "-hf acme/tiny").fails(1, &["rate limit"]);
    mock.run("", "-hf acme/tiny").fails(1, &["gated", "HF_TOKEN"]);
    mock.set(|hub| hub.limited = (2, 0));
    mock.run("HF_TOKEN=hf_secret", "-hf acme/old").ok();
}

#[test]
fn the_variables_of_the_hubs_other_clients_hold() {
    let mock = Mock::new();
    mock.set(|hub| hub.gated = true);
    mock.sandbox.write("secret", "hf_secret\n");
    mock.run("HF_TOKEN_PATH=secret HF_HOME='~/hf'", "-hf acme/tiny").ok();
    mock.run("HUGGING_FACE_HUB_TOKEN=hf_secret HUGGINGFACE_HUB_CACHE=old", "-hf acme/tiny").ok();
    for folder in ["hf/hub", "old"] {
        assert!(mock.sandbox.path(&format!("{folder}/models--acme--tiny")).is_dir());
    }

    // Without a token, a newer commit is out of reach and the older one serves.
    let repo = mock.sandbox.path("old/models--acme--tiny");
    std::fs::rename(repo.join("snapshots").join(COMMIT), repo.join("snapshots/0ff")).unwrap();
    mock.set(|hub| hub.files.get_mut("tiny-Q4_K_M.gguf").unwrap().push(0));
    mock.sandbox.write("secret", "\n");
    mock.requests();
    let outcome = mock.run("HF_TOKEN_PATH=secret HF_HUB_CACHE=old", "-hf acme/tiny").ok();
    assert!(outcome.err.contains("downloaded before") && !mock.requests().contains("Bearer"));
}
