//! How the bindings built llama.cpp, from CMake's file API, which every generator has.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use super::{Result, path_from_env, read};

pub struct Upstream {
    pub source: PathBuf,
    cache: String,
    /// Each of CMake's targets, with its sources and their flags.
    targets: Vec<Value>,
}

impl Upstream {
    pub fn find() -> Result<Self> {
        let build = path_from_env("DEP_LLAMA_ROOT")?.join("build");
        let cache = read(&build.join("CMakeCache.txt"))?;
        let setting = |name: &str| {
            entry(&cache, name).ok_or_else(|| format!("llama.cpp's CMakeCache.txt lacks {name}"))
        };
        let (source, api) = (setting("CMAKE_HOME_DIRECTORY")?.into(), build.join(".cmake/api/v1"));
        if code_model(&api).is_none() {
            ask(setting("CMAKE_COMMAND")?, &build, &api)?;
        }
        let model = json(&code_model(&api).ok_or("CMake did not describe llama.cpp's build")?)?;
        let configurations = list(&model["configurations"]);
        let release = configurations.iter().find(|one| one["name"] == "Release");
        let targets = release.or(configurations.first()).map_or(&[][..], |c| list(&c["targets"]));
        let targets = strings(targets, "jsonFile").map(|file| json(&api.join("reply").join(file)));
        Ok(Self { source, targets: targets.collect::<Result<_>>()?, cache })
    }

    /// A compiler with the defines, includes and code generation flags that `file` was built with.
    pub fn compiler_for(&self, file: &str) -> Option<cc::Build> {
        let group = self.targets.iter().find_map(|target| {
            let source = list(&target["sources"]).iter().find(|source| source["path"] == file)?;
            target["compileGroups"].get(source["compileGroupIndex"].as_u64()? as usize)
        })?;
        let mut compiler = cc::Build::new();
        compiler.cpp(true).std("c++17").opt_level(3).warnings(false).flag("-w");
        compiler.includes(strings(list(&group["includes"]), "path"));
        for define in strings(list(&group["defines"]), "define") {
            compiler.flag(format!("-D{define}"));
        }
        // These are in the shell's format, but none that we want has a space or a quote.
        let fragments = strings(list(&group["compileCommandFragments"]), "fragment");
        let mut flags = fragments.flat_map(str::split_whitespace);
        while let Some(flag) = flags.next() {
            if ["-Xclang", "-mllvm"].contains(&flag) {
                // The next is not for the driver. CMake sets up precompiled headers this way.
                flags.next();
            } else if shapes_code(flag) {
                compiler.flag(flag);
            }
        }
        Some(compiler)
    }

    /// The names of their files. Each needs only those after it.
    pub fn ggml_archives(&self) -> Vec<&str> {
        let archives = strings(&self.targets, "nameOnDisk");
        let mut names: Vec<_> = archives.filter(|name| name.starts_with("ggml")).collect();
        names.sort_by_key(|name| (name.contains('-'), name.contains("-base")));
        names
    }

    /// LLVM's OpenMP library, if ggml was compiled for that one.
    pub fn llvm_openmp(&self) -> Option<&Path> {
        let uses_it = entry(&self.cache, "GGML_OPENMP_ENABLED")? == "ON";
        entry(&self.cache, "OpenMP_omp_LIBRARY").filter(|_| uses_it).map(Path::new)
    }
}

fn shapes_code(flag: &str) -> bool {
    const PREFIXES: [&str; 8] = ["-D", "-m", "-f", "/D", "/arch:", "/EH", "/utf-8", "/bigobj"];
    PREFIXES.iter().any(|prefix| flag.starts_with(prefix)) && !flag.contains(['"', '\''])
}

/// Has CMake describe a build that it has configured. That compiles nothing.
fn ask(cmake: &str, build: &Path, api: &Path) -> Result<()> {
    let query = api.join("query/client-ripple-llama");
    let output = fs::create_dir_all(&query)
        .and_then(|()| fs::write(query.join("codemodel-v2"), ""))
        .and_then(|()| Command::new(cmake).arg(build).output())
        .map_err(|e| format!("cannot run {cmake} in {}: {e}", build.display()))?;
    if output.status.success() {
        return Ok(());
    }
    let said = String::from_utf8_lossy(&output.stderr);
    Err(format!("CMake failed: {said}; run `cargo clean`, and build again"))
}

fn code_model(api: &Path) -> Option<PathBuf> {
    let mut replies = fs::read_dir(api.join("reply")).ok()?.flatten();
    let is_model =
        |file: &fs::DirEntry| file.file_name().to_string_lossy().starts_with("codemodel-v2");
    replies.find(is_model).map(|file| file.path())
}

/// The value in the line `NAME:TYPE=VALUE`.
fn entry<'a>(cache: &'a str, name: &str) -> Option<&'a str> {
    let rest = cache.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    rest.split_once('=').map(|(_, value)| value)
}

fn json(path: &Path) -> Result<Value> {
    serde_json::from_str(&read(path)?).map_err(|e| format!("{}: {e}", path.display()))
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn strings<'a>(objects: &'a [Value], field: &'a str) -> impl Iterator<Item = &'a str> {
    objects.iter().filter_map(move |object| object[field].as_str())
}
