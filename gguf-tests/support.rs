//! The test models, and short ways to run them.

use std::{
    ffi::CString,
    fs,
    io::Write,
    ops::ControlFlow,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
};

use ripple_llama::{
    Attention, Budget, Chat, Event, Model, Profile, ProfileOptions, Sampling, Session, Settings,
    Token, internal, unobserved,
};
use serde_json::Value;
use tempfile::TempDir;

pub const STORES: [Attention; 2] = [Attention::Auto, Attention::Ggml];
pub const BINARY: &str = env!("CARGO_BIN_EXE_ripple-llama");

pub fn path(name: &str) -> PathBuf {
    let folder = std::env::var_os("RIPPLE_LLAMA_MODELS").expect("run the tests with scripts/test");
    Path::new(&folder).join(format!("{name}.gguf"))
}

pub fn load(name: &str) -> Model {
    Model::load(path(name), &Default::default()).unwrap()
}

/// SmolLM2 with F16 weights. Quantized ones round their activations, which hides small faults.
pub fn smollm2_f16() -> Model {
    use llama_cpp_sys_2 as sys;
    let (target, partial) = (path("smollm2-f16"), path("smollm2-f16.part"));
    if !target.exists() {
        load("tiny-llama");
        let [from, to] =
            [&path("smollm2"), &partial].map(|p| CString::new(p.to_str().unwrap()).unwrap());
        // SAFETY: both are C strings, and the parameters are llama.cpp's own.
        let status = unsafe {
            let mut params = sys::llama_model_quantize_default_params();
            (params.ftype, params.allow_requantize) = (sys::LLAMA_FTYPE_MOSTLY_F16, true);
            sys::llama_model_quantize(from.as_ptr(), to.as_ptr(), &params)
        };
        assert_eq!(status, 0);
        fs::rename(partial, &target).unwrap();
    }
    load("smollm2-f16")
}

/// SmolLM2's default profile, measured once for all tests.
pub static SMOLLM2_PROFILE: LazyLock<Profile> = LazyLock::new(|| {
    Profile::measure(&load("smollm2"), &Default::default(), &mut unobserved).unwrap()
});

pub fn quick_options() -> ProfileOptions {
    let mut options = ProfileOptions::default();
    (options.passages, options.prefix, options.threads) = (2, 160, Some(2));
    options
}

pub fn quick_profile(model: &Model) -> Profile {
    Profile::measure(model, &quick_options(), &mut unobserved).unwrap()
}

/// A file of the public reference data. Without that, the test says that it is skipped.
#[allow(clippy::explicit_write, reason = "the test harness would swallow eprintln!")]
pub fn data(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("RIPPLE_LLAMA_DATA");
    if folder.is_none() {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        writeln!(std::io::stderr(), "skipped {test}: RIPPLE_LLAMA_DATA is not set").unwrap();
    }
    folder.map(|folder| Path::new(&folder).join(name))
}

pub fn json(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

pub fn parse<T: serde::de::DeserializeOwned>(value: &Value) -> T {
    serde_json::from_value(value.clone()).unwrap()
}

/// The first `count` tokens of the built-in text.
pub fn tokens(model: &Model, count: usize) -> Vec<Token> {
    model.tokenize(&internal::built_in_text())[..count].to_vec()
}

/// The first `bytes` bytes of the built-in text, which is ASCII.
pub fn prose(bytes: usize) -> String {
    internal::built_in_text()[..bytes].to_owned()
}

/// The defaults, with at most 2,048 tokens of context, and with `change` made to them.
pub fn settings(model: &Model, change: impl FnOnce(&mut Settings)) -> Settings {
    let mut settings = Settings::default();
    (settings.context, settings.threads) = (Some(model.context_length().min(2048)), Some(2));
    settings.spill_dir = Some(env!("CARGO_TARGET_TMPDIR").into());
    change(&mut settings);
    settings
}

pub fn session(
    model: &Model,
    profile: Option<&Profile>,
    change: impl FnOnce(&mut Settings),
) -> Session {
    Session::new(model, &settings(model, change), profile).unwrap()
}

pub fn stock(model: &Model) -> Session {
    session(model, None, |s| s.stock = true)
}

/// `auto` with a mean of `rows` rows, in chunks of 64.
pub fn evicting(
    model: &Model,
    profile: &Profile,
    rows: usize,
    change: impl FnOnce(&mut Settings),
) -> Session {
    session(model, Some(profile), |s| {
        (s.budget, s.chunk) = (Budget::Rows(rows), 64);
        change(s);
    })
}

pub fn chat(session: Session) -> Chat {
    Chat::new(session, &Default::default()).unwrap()
}

/// Greedy, and exactly `tokens` long.
pub fn exactly(tokens: usize) -> Sampling {
    let mut sampling = Sampling::greedy(tokens);
    sampling.ignore_eos = true;
    sampling
}

/// Reads `prompt`, and returns the logits after it.
pub fn read(session: &mut Session, prompt: &[Token]) -> Vec<f32> {
    session.read(prompt, &mut unobserved).unwrap();
    session.logits().unwrap().to_vec()
}

/// The logits after each of `tokens`, fed one at a time with nothing evicted.
pub fn one_by_one(session: &mut Session, tokens: &[Token]) -> Vec<Vec<f32>> {
    tokens.iter().flat_map(|&token| session.feed(&[token]).unwrap()).collect()
}

/// The share of `a`'s positions that `b` has too, in the same layer and head.
pub fn overlap(a: &[Vec<Vec<usize>>], b: &[Vec<Vec<usize>>]) -> f64 {
    let heads = || a.iter().flatten().zip(b.iter().flatten());
    assert!(a.len() == b.len() && heads().all(|(a, b)| a.len() == b.len()));
    let same: usize =
        heads().map(|(a, b)| a.iter().filter(|at| b.binary_search(at).is_ok()).count()).sum();
    same as f64 / heads().map(|(a, _)| a.len()).sum::<usize>() as f64
}

/// An observer that collects notices.
pub fn noting(notices: &mut Vec<String>) -> impl FnMut(Event<'_>) -> ControlFlow<()> {
    |event| {
        if let Event::Notice(text) = event {
            notices.push(text.into());
        }
        ControlFlow::Continue(())
    }
}

/// A folder to run the binary in. It is the home and the cache folder too.
pub struct Sandbox(TempDir);

pub struct Outcome {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Sandbox {
    /// With the test model `name` as `model.gguf`.
    pub fn with(name: &str) -> Self {
        let sandbox = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        std::os::unix::fs::symlink(path(name), sandbox.path("model.gguf")).unwrap();
        sandbox
    }

    /// With a quick profile beside it too, and 1,000 bytes of text as `text`.
    pub fn profiled(name: &str) -> Self {
        let sandbox = Self::with(name);
        quick_profile(&load(name)).save(sandbox.path("model.ripple.json")).unwrap();
        sandbox.write("text", prose(1000));
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The names in the folder, but for the cache folder.
    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.retain(|name| name != "cache");
        names.sort();
        names
    }

    /// The binary with the arguments in `line`, after the shell has run `setup`.
    pub fn command(&self, setup: &str, line: &str) -> Command {
        let mut command = Command::new("sh");
        command
            .arg("-c")
            .arg(format!("{setup}\nexec \"$0\" {line}"))
            .arg(BINARY)
            .current_dir(self.0.path());
        command.env_clear().env("HOME", self.0.path()).env("XDG_CACHE_HOME", self.path("cache"));
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run_after(&self, setup: &str, line: &str, input: &str) -> Outcome {
        let mut child = self.command(setup, line).spawn().unwrap();
        // A command that fails early never reads it.
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        child.wait_with_output().unwrap().into()
    }

    pub fn run(&self, line: &str) -> Outcome {
        self.run_after("", line, "")
    }

    pub fn pipe(&self, input: &str, line: &str) -> Outcome {
        self.run_after("", line, input)
    }
}

impl From<std::process::Output> for Outcome {
    fn from(output: std::process::Output) -> Self {
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code(), out, err }
    }
}

impl Outcome {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.err);
        self
    }

    #[track_caller]
    pub fn lines(&self) -> Vec<Value> {
        assert_eq!(self.code, Some(0), "{}", self.err);
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        let [only] = self.lines().try_into().unwrap();
        only
    }

    /// Checks the exit code, that stdout is empty, and that the message has all of `words`.
    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) {
        assert_eq!((self.code, self.out.as_str()), (Some(code), ""), "{}", self.err);
        assert!(words.iter().all(|word| self.err.contains(word)), "{words:?} in {}", self.err);
    }
}

impl Sandbox {
    /// Runs one of the scripts in `clients/`.
    #[track_caller]
    pub fn python(&self, script: &str, arguments: &[&str]) -> String {
        let mut command = Command::new(
            std::env::var_os("RIPPLE_LLAMA_PYTHON").expect("run the tests with scripts/test"),
        );
        command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("gguf-tests/clients").join(script));
        let output =
            command.args(arguments).current_dir(self.0.path()).env("NO_PROXY", "*").output();
        Outcome::from(output.unwrap()).ok().out
    }
}

/// A server or a worker on a free port of loopback. It is killed when this is dropped.
pub struct Listening {
    pub process: std::process::Child,
    pub address: String,
}

impl Listening {
    pub fn start(sandbox: &Sandbox, line: &str) -> Self {
        use std::io::BufRead;
        let mut process =
            sandbox.command("", &format!("{line} --port 0 >/dev/null")).spawn().unwrap();
        let lines = std::io::BufReader::new(process.stderr.as_mut().unwrap()).lines();
        let said = lines.map(Result::unwrap).find(|line| line.contains("listening on")).unwrap();
        let address = said.rsplit([' ', '/']).next().unwrap().to_owned();
        assert!(address.starts_with("127.0.0.1:"));
        eventually(|| std::net::TcpStream::connect(&address).is_ok());
        Self { process, address }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Waits for something that another process is about to do.
#[track_caller]
pub fn eventually(mut happened: impl FnMut() -> bool) {
    let wait = || std::thread::sleep(std::time::Duration::from_millis(10));
    assert!((0..6000).any(|_| happened() || (wait(), false).1));
}
