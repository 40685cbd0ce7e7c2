//! Tests on real and generated GGUF files. `scripts/test` fetches them.

mod agents;
mod architectures;
mod bad_input;
mod bundle;
mod call_writer;
mod chat;
mod clients;
mod commands;
#[cfg(target_os = "linux")]
mod disk;
mod document_formats;
mod documents;
mod drafts;
mod evals;
mod eviction;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod exceptions;
mod first_use;
#[cfg(target_os = "linux")]
mod fit;
mod flags;
mod folding;
mod forced;
mod hub;
#[cfg(target_os = "linux")]
mod lasting;
#[cfg(target_os = "linux")]
mod lasting_safety;
mod limits;
mod list;
mod long_runs;
mod longbench_scores;
#[cfg(target_os = "linux")]
mod memory;
mod ollama;
mod overwrite;
mod page;
mod parallel;
mod parts;
mod pictures;
mod profile;
mod quantizing;
mod reasoning;
mod recall;
mod reference;
mod routes;
mod sampling;
mod saved;
mod schemas;
mod server;
mod sparse;
mod stock;
mod streaming;
mod support;
mod tools;
mod transfers;
mod warm;
mod workers;
