//! The test models, and short ways to run them.

mod http;
mod sandbox;
mod scripted;
mod worker;

use std::{
    ffi::CString,
    fs,
    ops::ControlFlow,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use ripple_llama::{
    Attention, Budget, Chat, Event, Model, Profile, ProfileOptions, Sampling, Session, Settings,
    Token, internal, unobserved,
};
use serde_json::Value;

pub use self::{http::*, sandbox::*, scripted::*, worker::*};

/// The kernel, and ggml on the layers' own devices.
pub const STORES: [Attention; 2] = [Attention::Kernel, Attention::Ggml];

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

/// A file of the public reference data. A test that needs it is `#[ignore]`d, and `scripts/test` runs
/// it if the data is there.
pub fn data(name: &str) -> PathBuf {
    let folder = std::env::var_os("RIPPLE_LLAMA_DATA").expect("RIPPLE_LLAMA_DATA is not set");
    Path::new(&folder).join(name)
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
    settings.spill_dir = Some(scratch());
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

/// The one that this process has open in `folder`.
#[cfg(target_os = "linux")]
pub fn empty_the_spill_file(folder: &Path) {
    let mut open = fs::read_dir("/proc/self/fd").unwrap().map(|fd| fd.unwrap().path());
    let file = open.find(|fd| fd.read_link().is_ok_and(|to| to.starts_with(folder)));
    fs::File::create(file.unwrap()).unwrap();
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
