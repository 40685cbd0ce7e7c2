//! Which models get their MTP head loaded.

use super::gguf::Header;

/// llama.cpp aborts on a head that it loads and cannot build, so only these get theirs unasked.
const KNOWN: [&str; 3] = ["qwen35", "qwen35moe", "deepseek2"];

/// `asked` is [`ModelOptions::mtp`](super::options::ModelOptions::mtp).
pub fn is_wanted(headers: &[Header], asked: Option<bool>) -> bool {
    let tensors = headers.iter().flat_map(Header::tensors);
    let heads = tensors.filter(|tensor| tensor.name.ends_with(".nextn.eh_proj.weight")).count();
    let is_known =
        headers[0].text(c"general.architecture").is_some_and(|name| KNOWN.contains(&&*name));
    heads > 0 && asked.unwrap_or(is_known && heads == 1)
}

/// Whether the files have a head, and not the layers before it. llama.cpp loads them, and crashes on a token.
pub fn is_only_a_head(headers: &[Header]) -> bool {
    let names = || headers.iter().flat_map(Header::tensors).map(|tensor| tensor.name);
    names().any(|name| name.contains(".nextn.")) && !names().any(|name| name.starts_with("blk.0."))
}
