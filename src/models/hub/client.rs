//! The hub's HTTP API.
//!
//! This is not the `hf-hub` crate. Its 0.5 has no timeouts, checks no hash, and appends to a
//! partial file even when the server ignores the range; its 1.0 brings the whole Xet client.

use std::{
    cell::Cell,
    env,
    fs::File,
    io::{ErrorKind, Read, Seek, SeekFrom, Write},
    thread,
    time::Duration,
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use ureq::{
    Agent, Body,
    config::RedirectAuthHeaders,
    http::Response,
    tls::{RootCerts, TlsConfig},
};

use super::{
    home,
    listing::{self, Listing, RemoteFile},
};
use crate::{
    error::{Error, Result},
    event::{Event, Observer},
};

const PATIENCE: Duration = Duration::from_secs(20);
/// A download is taken up again this often, which is also how a stalled one is noticed.
const STRETCH: Duration = Duration::from_secs(120);
const ATTEMPTS: u64 = 4;
const LONGEST_WAIT: u64 = 60;
const MAX_PAGES: usize = 200;
const MAX_FILES: usize = 200_000;
const PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

pub struct Client {
    agent: Agent,
    endpoint: String,
    token: Option<String>,
    repo: String,
    /// Whether the hub has answered yet. If it has, a failure is worth waiting out.
    was_reached: Cell<bool>,
}

fn is_hash(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_hexdigit())
}

/// Whether there was a connection, and it was lost.
fn was_cut(error: &ureq::Error) -> bool {
    let kinds =
        [ErrorKind::ConnectionReset, ErrorKind::ConnectionAborted, ErrorKind::UnexpectedEof];
    matches!(error, ureq::Error::Io(cause) if kinds.contains(&cause.kind()))
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

impl Client {
    pub fn new(repo: &str) -> Self {
        let set = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
        let endpoint = set("MODEL_ENDPOINT")
            .or_else(|| set("HF_ENDPOINT"))
            .unwrap_or("https://huggingface.co".into());
        let token = set("HF_TOKEN").or_else(|| set("HUGGING_FACE_HUB_TOKEN"));
        let token = token.or_else(home::stored_token).filter(|token| !token.trim().is_empty());
        let config = Agent::config_builder()
            .http_status_as_error(false)
            // A renamed repository redirects within the hub; a file redirects to storage elsewhere.
            .redirect_auth_headers(RedirectAuthHeaders::SameHost)
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build())
            .user_agent(concat!("ripple-llama/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(Some(PATIENCE))
            .timeout_send_request(Some(PATIENCE))
            .timeout_per_call(Some(STRETCH));
        let (endpoint, token) =
            (endpoint.trim_end_matches('/').into(), token.map(|token| token.trim().into()));
        Self {
            agent: config.build().into(),
            endpoint,
            token,
            repo: repo.into(),
            was_reached: Cell::new(false),
        }
    }

    /// The files of the main branch.
    pub fn list(&self) -> Result<Listing> {
        #[derive(Deserialize)]
        struct Revision {
            sha: String,
        }
        let api = format!("{}/api/models/{}", self.endpoint, self.repo);
        let Revision { sha: commit } = self.parse(self.get(&format!("{api}/revision/main"), 0)?)?;
        if !is_hash(&commit) {
            return Err(self.nonsense());
        }
        let (mut files, mut next) =
            (Vec::new(), Some(format!("{api}/tree/{commit}?recursive=true")));
        let mut pages = 0;
        while let Some(url) = next {
            pages += 1;
            if pages > MAX_PAGES || files.len() > MAX_FILES {
                return Err(Error::Hub(format!(
                    "{} has too many files to list; download the model, and give its path",
                    self.repo
                )));
            }
            let response = self.get(&url, 0)?;
            let link = header(&response, "link")
                .and_then(|links| links.split(',').find(|link| link.contains("rel=\"next\"")));
            // Only the query is taken, so that a mirror's pages come from the mirror, and the token
            // goes nowhere else.
            let query = link.and_then(|link| Some(link.split_once('?')?.1.split_once('>')?.0));
            next = query.map(|query| format!("{api}/tree/{commit}?{query}"));
            files.extend(self.parse::<Vec<RemoteFile>>(response)?);
        }
        files.retain(|file| file.kind == "file" && listing::is_safe(&file.path));
        Ok(Listing { commit, files })
    }

    /// Appends what `part` lacks of `file`.
    pub fn download(
        &self,
        file: &RemoteFile,
        commit: &str,
        part: &mut File,
        observer: Observer<'_>,
    ) -> Result<()> {
        if !is_hash(file.hash()) {
            // The hub hides the hashes of a gated repository from those without access.
            return Err(self.refusal(403));
        }
        let url = format!(
            "{}/{}/resolve/{commit}/{}",
            self.endpoint,
            self.repo,
            utf8_percent_encode(&file.path, PATH)
        );
        let unwritable = |cause| {
            Error::Hub(format!(
                "cannot store {}: {cause}; free some disk, or set HF_HOME",
                file.path
            ))
        };
        let (mut done, mut buffer) =
            (part.seek(SeekFrom::End(0)).map_err(unwritable)?, vec![0; 1 << 16]);
        let (mut furthest, mut failures) = (done, 0);
        let _ = observer(Event::Notice(&format!(
            "downloading {} ({})",
            file.path,
            indicatif::HumanBytes(file.size)
        )));
        while done < file.size {
            let response = self.get(&url, done)?;
            if response.status() != 206 {
                part.set_len(0).and_then(|()| part.rewind()).map_err(unwritable)?;
                done = 0;
            }
            let mut body = response.into_body().into_reader().take(file.size - done);
            while let Ok(count @ 1..) = body.read(&mut buffer) {
                part.write_all(&buffer[..count]).map_err(unwritable)?;
                done += count as u64;
                if observer(Event::Progress { done: done as usize, total: file.size as usize })
                    .is_break()
                {
                    return Err(Error::Interrupted);
                }
            }
            (furthest, failures) =
                if done > furthest { (done, 0) } else { (furthest, failures + 1) };
            if failures == ATTEMPTS {
                let problem =
                    format!("the download of {} keeps breaking off at {done} bytes", file.path);
                return Err(Error::Hub(format!("{problem}; run this again to resume it")));
            }
        }
        Ok(())
    }

    /// The body from byte `from` on, after waiting out a short rate limit or outage.
    fn get(&self, url: &str, from: u64) -> Result<Response<Body>> {
        let mut attempt = 0;
        loop {
            let mut request = self.agent.get(url);
            if let Some(token) = &self.token {
                request = request.header("Authorization", format!("Bearer {token}"));
            }
            if from > 0 {
                request = request.header("Range", format!("bytes={from}-"));
            }
            attempt += 1;
            let response = match request.call() {
                Ok(response) => response,
                Err(cause) if attempt < ATTEMPTS && (self.was_reached.get() || was_cut(&cause)) => {
                    thread::sleep(Duration::from_secs(attempt));
                    continue;
                }
                Err(cause) => {
                    let way_out = "check the network, or HF_ENDPOINT";
                    return Err(Error::Hub(format!(
                        "cannot reach {} ({cause}); {way_out}",
                        self.endpoint
                    )));
                }
            };
            self.was_reached.set(true);
            // The hub's own header is `RateLimit: "api";r=0;t=SECONDS`.
            let asked = header(&response, "retry-after")
                .or_else(|| Some(header(&response, "ratelimit")?.rsplit_once("t=")?.1));
            let wait = asked.and_then(|seconds| seconds.parse().ok()).unwrap_or(attempt);
            match response.status().as_u16() {
                200 | 206 => return Ok(response),
                429 | 500..=504 if attempt < ATTEMPTS && wait <= LONGEST_WAIT => {
                    thread::sleep(Duration::from_secs(wait))
                }
                status => return Err(self.refusal(status)),
            }
        }
    }

    fn parse<T: DeserializeOwned>(&self, response: Response<Body>) -> Result<T> {
        let body = response.into_body().read_to_vec().map_err(|_| self.nonsense())?;
        serde_json::from_slice(&body).map_err(|_| self.nonsense())
    }

    fn nonsense(&self) -> Error {
        Error::Hub(format!("{} does not answer as the hub does; check HF_ENDPOINT", self.endpoint))
    }

    fn refusal(&self, status: u16) -> Error {
        let repo = &self.repo;
        Error::Hub(match status {
            401 | 403 => format!(
                "{repo} is gated or private, or does not exist; accept its terms on the hub, and set HF_TOKEN"
            ),
            404 => format!("{repo} was not found on the hub; check its name"),
            429 => format!("the hub's rate limit holds {repo} back; try later, or set HF_TOKEN"),
            _ => format!("the hub answered {status} for {repo}; try later"),
        })
    }
}
