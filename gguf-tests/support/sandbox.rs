//! Running the binary in a folder of its own.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use super::{load, path, prose, quick_profile};

/// The program. The GPU kit runs these tests on another machine, and so names it, and the next.
pub fn binary() -> String {
    std::env::var("RIPPLE_LLAMA_BINARY").unwrap_or(env!("CARGO_BIN_EXE_ripple-llama").into())
}

/// A folder on disk for the tests' own files.
pub fn scratch() -> PathBuf {
    std::env::var_os("RIPPLE_LLAMA_SCRATCH").unwrap_or(env!("CARGO_TARGET_TMPDIR").into()).into()
}

/// A folder to run the binary in. It is the home and the cache folder too.
pub struct Sandbox(TempDir);

pub struct Outcome {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Sandbox {
    pub fn empty() -> Self {
        Self(tempfile::tempdir_in(scratch()).unwrap())
    }

    /// With the test model `name` as `model.gguf`.
    pub fn with(name: &str) -> Self {
        let sandbox = Self::empty();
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

    /// The files of the lasting cache, in order.
    pub fn entries(&self) -> Vec<PathBuf> {
        let within = |folder: PathBuf| {
            fs::read_dir(folder).into_iter().flatten().map(|one| one.unwrap().path())
        };
        let mut files: Vec<_> =
            within(self.path("cache/ripple-llama/ripple-kv")).flat_map(within).collect();
        files.sort();
        files
    }

    /// The binary with the arguments in `line`, after the shell has run `setup`.
    pub fn command(&self, setup: &str, line: &str) -> Command {
        let mut command = Command::new(if setup.contains("mount ") { "unshare" } else { "sh" });
        // What it mounts is then its own, and takes no privileges.
        if setup.contains("mount ") {
            command.args(["--map-root-user", "--mount", "sh"]);
        }
        command
            .arg("-c")
            .arg(format!("{setup}\nexec \"$0\" {line}"))
            .arg(binary())
            .current_dir(self.0.path());
        command.env_clear().env("HOME", self.0.path()).env("XDG_CACHE_HOME", self.path("cache"));
        let finds_gpus = |name: &str| {
            ["GGML_", "VK_", "CUDA_", "HIP_", "MESA_", "LD_LIBRARY_PATH"]
                .iter()
                .any(|start| name.starts_with(start))
        };
        command.envs(std::env::vars().filter(|(name, _)| finds_gpus(name)));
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
    /// What it said until it listened.
    pub greeting: Vec<String>,
    /// Its stderr from then on, which is read all the while so that it never fills.
    pub log: std::sync::Mutex<std::sync::mpsc::Receiver<String>>,
}

impl Listening {
    pub fn start(sandbox: &Sandbox, line: &str) -> Self {
        Self::start_after(sandbox, "", line)
    }

    pub fn start_after(sandbox: &Sandbox, setup: &str, line: &str) -> Self {
        use std::io::BufRead;
        let mut process =
            sandbox.command(setup, &format!("{line} --port 0 >/dev/null")).spawn().unwrap();
        let lines = std::io::BufReader::new(process.stderr.take().unwrap()).lines();
        let (sender, log) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            lines.map(Result::unwrap).try_for_each(|line| sender.send(line))
        });
        let mut greeting = Vec::new();
        let mut lines = log.iter().inspect(|line| greeting.push(line.clone()));
        let said = lines.find(|line| line.contains("listening on")).unwrap();
        let address = said.rsplit([' ', '/']).next().unwrap().to_owned();
        assert!(address.starts_with("127.0.0.1:"));
        eventually(|| std::net::TcpStream::connect(&address).is_ok());
        Self { process, address, greeting, log: log.into() }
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

/// The memory that a process has resident, in KiB.
#[cfg(target_os = "linux")]
pub fn resident(process: &std::process::Child) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    status.split("VmRSS:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}
