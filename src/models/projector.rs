//! Finding the projector that goes with a model. Another model's may load, and would show it nonsense.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use regex::Regex;

use crate::llama::gguf::Header;

/// The words of a file's name that do not tell one model from another.
static ASIDE: LazyLock<Regex> = LazyLock::new(|| {
    let words = r"\b(mmproj|model|gguf|ud|i1|(i|t)?q\d\w*|b?fp?16|fp?32|mxfp4\w*|\d{5}-of-\d{5})\b|[^a-z0-9]";
    Regex::new(words).expect("it is valid")
});

fn file_name(path: &str) -> String {
    path.rsplit('/').next().unwrap_or(path).to_lowercase()
}

fn family(path: &str) -> String {
    ASIDE.replace_all(&file_name(path), "").into()
}

/// The one among `files` that is named after `model`, or else after none, if no other model is there.
pub fn choose<'a>(model: &str, files: &'a [String]) -> Option<&'a str> {
    let ggufs = files.iter().map(String::as_str).filter(|file| file_name(file).ends_with(".gguf"));
    let (own, projectors) =
        (family(model), ggufs.clone().filter(|file| file_name(file).contains("mmproj")));
    let is_alone = ggufs.filter(|file| super::hub::is_model(file)).all(|file| family(file) == own);
    let fitting =
        projectors.filter(|file| family(file) == own || (is_alone && family(file).is_empty()));
    // f32 is twice the size for nothing.
    fitting.min_by_key(|file| {
        (family(file) != own, file_name(file).contains("32."), file.len(), *file)
    })
}

/// The one in the folder of `model`, or above a folder that is named after a quantization. A damaged
/// one is passed over, so that it keeps no text from being answered.
pub fn beside(model: &Path) -> Option<PathBuf> {
    let (name, folder) = (model.file_name()?.to_str()?, model.parent()?);
    let is_quantization =
        folder.file_name().is_some_and(|name| family(&name.to_string_lossy()).is_empty());
    folder.ancestors().take(1 + usize::from(is_quantization)).find_map(|folder| {
        let entries = fs::read_dir(Path::new(".").join(folder)).ok()?.flatten();
        let files: Vec<String> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        choose(name, &files).map(|file| folder.join(file)).filter(|path| Header::open(path).is_ok())
    })
}

#[test]
fn only_a_projector_that_must_be_the_models_is_taken() {
    let found = |files: &str| {
        let files: Vec<String> = files.split(' ').map(String::from).collect();
        choose(&files[0], &files).unwrap_or_default().to_owned()
    };
    let one = "Qwen3.5-9B-UD-Q4_K_XL.gguf BF16/Qwen3.5-9B-BF16-00001-of-00002.gguf";
    assert_eq!(
        found(&format!("{one} mmproj-BF16.gguf mmproj-F32.gguf mmproj-F16.gguf")),
        "mmproj-F16.gguf"
    );
    assert_eq!(found(&format!("{one} Qwen3.5-4B-Q8_0.gguf mmproj-model-f16.gguf")), "");
    assert_eq!(found(&format!("{one} mmproj-Qwen3.5-4B-f16.gguf")), "");
    let own = "Qwen3.5-9B.mmproj-Q8_0.gguf";
    assert_eq!(found(&format!("{one} other.gguf mmproj-F16.gguf {own}")), own);
}
