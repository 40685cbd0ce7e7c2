//! Tests on real and generated GGUF files. `scripts/test` fetches them.

mod architectures;
mod bad_input;
mod bundle;
mod chat;
mod clients;
mod commands;
mod documents;
mod drafts;
mod evals;
mod eviction;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod exceptions;
mod first_use;
#[cfg(target_os = "linux")]
mod fit;
mod folding;
mod forced;
mod hub;
mod limits;
mod long_runs;
mod longbench_scores;
mod ollama;
mod parallel;
mod profile;
mod recall;
mod reference;
mod saved;
mod schemas;
mod server;
mod stock;
mod streaming;
mod support;
mod tools;
mod transfers;
mod warm;
mod workers;
