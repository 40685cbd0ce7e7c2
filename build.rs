//! Applies `patches/` to llama.cpp without touching the bindings' copy of it, and adds the RPC
//! back end, which the bindings leave out, and our C interface to its chat templates.
//!
//! Each patched file is compiled here with the flags of its original, and linked whole. It defines
//! every symbol of that original, so the linker never takes the one in the bindings' archive. That
//! is sound while no class layout changes, which is why a patch may add a header but not edit one.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::ExitCode,
    thread,
};

type Result<T> = std::result::Result<T, String>;

const SHIM: &str = "src/llama/chat/shim.cpp";

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<()> {
    println!("cargo::rerun-if-changed=patches");
    println!("cargo::rerun-if-changed={SHIM}");
    let upstream = Upstream::find()?;
    let out = path_from_env("OUT_DIR")?;

    let patches = fs::read_dir("patches").map_err(|e| format!("cannot list patches/: {e}"))?;
    let mut patches: Vec<PathBuf> = patches.flatten().map(|entry| entry.path()).collect();
    patches.retain(|path| path.extension().is_some_and(|e| e == "patch"));
    patches.sort();

    let mut compilers = Vec::new();
    for patch in patches {
        let (target, patched) = apply(&patch, &upstream.source, &out)?;
        // A file that upstream does not compile for this machine is not wanted from us either.
        if let Some(mut compiler) = upstream.compiler_for(&target) {
            compiler.include(&out).file(patched);
            compilers.push(compiler);
        }
    }
    let like = |file: &str| {
        let lacking = || format!("llama.cpp's compile_commands.json lacks {file}");
        upstream.compiler_for(file).ok_or_else(lacking)
    };
    let (mut rpc, mut shim) = (like("ggml/src/ggml-backend.cpp")?, like("common/chat.cpp")?);
    let folder = upstream.source.join("ggml/src/ggml-rpc");
    rpc.include(&folder).files([out.join("ggml-rpc.cpp"), folder.join("transport.cpp")]);
    shim.include(&out).file(SHIM);
    compilers.extend([rpc, shim]);

    // In as many lanes as cargo allows jobs.
    let jobs: usize = env::var("NUM_JOBS").ok().and_then(|jobs| jobs.parse().ok()).unwrap_or(1);
    let compile = |lane: usize| -> Result<Vec<_>> {
        let own = compilers.iter().skip(lane).step_by(jobs);
        own.map(|one| one.try_compile_intermediates().map_err(|e| e.to_string())).collect()
    };
    let lanes = thread::scope(|scope| {
        let lanes: Vec<_> = (0..jobs).map(|lane| scope.spawn(move || compile(lane))).collect();
        lanes.into_iter().map(|lane| lane.join()).collect::<Vec<_>>()
    });
    let mut archive = cc::Build::new();
    for objects in lanes {
        archive.objects(objects.map_err(|_| "a compiler's thread panicked")??.concat());
    }
    archive.cpp(true).link_lib_modifier("+whole-archive");
    archive.try_compile("llama-patched").map_err(|e| e.to_string())
}

/// The llama.cpp tree that the bindings were built from, and how.
struct Upstream {
    source: PathBuf,
    commands: Vec<serde_json::Value>,
}

impl Upstream {
    fn find() -> Result<Self> {
        let build = path_from_env("DEP_LLAMA_ROOT")?.join("build");
        let source = read(&build.join("CMakeCache.txt"))?
            .lines()
            .find_map(|line| line.strip_prefix("CMAKE_HOME_DIRECTORY:INTERNAL="))
            .map(PathBuf::from)
            .ok_or("llama.cpp's CMakeCache.txt does not name its source")?;
        let commands = serde_json::from_str(&read(&build.join("compile_commands.json"))?)
            .map_err(|e| format!("llama.cpp's compile_commands.json: {e}"))?;
        Ok(Self { source, commands })
    }

    /// A compiler with the defines, includes and code generation flags that `file` was built with.
    fn compiler_for(&self, file: &str) -> Option<cc::Build> {
        let is_file = |path: &str| Path::new(path).ends_with(file);
        let entry =
            self.commands.iter().find(|entry| entry["file"].as_str().is_some_and(is_file))?;
        let mut compiler = cc::Build::new();
        compiler.cpp(true).std("c++17").opt_level(3).warnings(false).flag("-w");
        // Only for quoted names, since one of its folders has a `string.h`.
        compiler.flag("-iquote").flag(self.source.join(file).parent()?);
        for flag in shlex::split(entry["command"].as_str()?)? {
            if ["-D", "-I", "-m", "-f"].iter().any(|prefix| flag.starts_with(prefix)) {
                compiler.flag(flag);
            }
        }
        Some(compiler)
    }
}

/// Writes the file that `patch_file` changes or adds into `out`. Returns its path in llama.cpp,
/// and where it was written.
fn apply(patch_file: &Path, llama: &Path, out: &Path) -> Result<(String, PathBuf)> {
    let name = patch_file.display();
    let text = read(patch_file)?;
    let patch = diffy::Patch::from_str(&text).map_err(|e| format!("{name}: {e}"))?;
    let target = patch
        .modified()
        .and_then(|path| path.strip_prefix("b/"))
        .ok_or_else(|| format!("{name} has no `+++ b/FILE` line"))?;
    let original = match patch.original() {
        Some("/dev/null") => String::new(),
        _ if target.ends_with(".h") => return Err(format!("{name} edits the header {target}")),
        _ => read(&llama.join(target))?,
    };
    let patched = diffy::apply(&original, &patch)
        .map_err(|e| format!("{name} does not apply to llama.cpp's {target}: {e}"))?;
    let path = out.join(Path::new(target).file_name().unwrap_or_default());
    fs::write(&path, patched).map_err(|e| format!("cannot write {}: {e}", path.display()))?;
    Ok((target.to_owned(), path))
}

fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path)
        .map(|text| text.replace("\r\n", "\n"))
        .map_err(|e| format!("cannot read {}: {e}", path.display()))
}

fn path_from_env(name: &str) -> Result<PathBuf> {
    env::var_os(name).map(PathBuf::from).ok_or_else(|| format!("cargo did not set {name}"))
}
