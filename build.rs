//! Applies `patches/` to llama.cpp without touching the bindings' copy of it, and adds the RPC
//! back end, which the bindings leave out, and our C interfaces to its C++.
//!
//! Each patched file is compiled here with the flags of its original, and linked whole. It defines
//! every symbol of that original, so the linker never takes the one in the bindings' archive. That
//! is sound while no class layout changes, which is why a patch may add a header but not edit one.

#[path = "build/upstream.rs"]
mod upstream;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::ExitCode,
    thread,
};

use upstream::Upstream;

type Result<T> = std::result::Result<T, String>;

const SHIMS: [&str; 3] =
    ["src/llama/shim.cpp", "src/llama/chat/shim.cpp", "src/llama/schema/object.cpp"];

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
    SHIMS.iter().for_each(|shim| println!("cargo::rerun-if-changed={shim}"));
    println!("cargo::rerun-if-env-changed=DOCS_RS");
    // Documentation and a type check link nothing.
    if env::var_os("DOCS_RS").is_some() {
        return Ok(());
    }
    let upstream = Upstream::find()?;
    let out = path_from_env("OUT_DIR")?;
    // For the test that compares our flags with llama.cpp's.
    println!("cargo::rustc-env=LLAMA_CPP_SOURCE={}", upstream.source.display());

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
        let lacking = || format!("the bindings' build of llama.cpp lacks {file}");
        upstream.compiler_for(file).ok_or_else(lacking)
    };
    let (mut rpc, mut shim) = (like("ggml/src/ggml-backend.cpp")?, like("common/chat.cpp")?);
    let folder = upstream.source.join("ggml/src/ggml-rpc");
    rpc.include(&folder).files([out.join("ggml-rpc.cpp"), folder.join("transport.cpp")]);
    shim.include(&out).include(upstream.source.join("ggml/src")).files(SHIMS);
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
    archive.try_compile("llama-patched").map_err(|e| e.to_string())?;
    link_system_libraries(&upstream);
    Ok(())
}

/// Those that the bindings do not name.
fn link_system_libraries(upstream: &Upstream) {
    // They name GCC's OpenMP, whichever compiler built ggml.
    if let Some(folder) = upstream.llvm_openmp().and_then(Path::parent) {
        println!("cargo::rustc-link-search=native={}", folder.display());
        println!("cargo::rustc-link-lib=omp");
    }
    if env::var_os("CARGO_CFG_WINDOWS").is_some() {
        let is_msvc = env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|name| name == "msvc");
        // They look for `libggml.a`, and MinGW's is `ggml.a`. What is linked as a `dylib` comes after
        // all of their archives, and so must ggml's OpenMP.
        for name in upstream.ggml_archives().into_iter().chain(["libgomp.a"]).filter(|_| !is_msvc) {
            println!("cargo::rustc-link-lib=dylib:+verbatim={name}");
        }
        println!("cargo::rustc-link-lib=ws2_32");
        println!("cargo::rustc-link-lib=advapi32");
        // Our limits on the depth of templates and grammars are for Unix's stack of 8 MiB.
        let flag = if is_msvc { "/STACK:" } else { "-Wl,--stack," };
        println!("cargo::rustc-link-arg-bins={flag}{}", 8 << 20);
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
    let folder = llama.join(target).with_file_name("");
    let patched: String = patched.lines().map(|line| moved(line, &folder) + "\n").collect();
    fs::write(&path, patched).map_err(|e| format!("cannot write {}: {e}", path.display()))?;
    Ok((target.to_owned(), path))
}

/// `line` for a file that has left `folder`. The folder cannot go on the include path instead,
/// since one of them has a `string.h`.
fn moved(line: &str, folder: &Path) -> String {
    let name = line.strip_prefix("#include \"").and_then(|rest| rest.split('"').next());
    match name.map(|name| folder.join(name)).filter(|header| header.is_file()) {
        Some(header) => format!("#include \"{}\"", header.display()),
        None => line.to_owned(),
    }
}

fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path)
        .map(|text| text.replace("\r\n", "\n"))
        .map_err(|e| format!("cannot read {}: {e}", path.display()))
}

fn path_from_env(name: &str) -> Result<PathBuf> {
    env::var_os(name).map(PathBuf::from).ok_or_else(|| format!("cargo did not set {name}"))
}
