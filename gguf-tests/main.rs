//! Tests on real and generated GGUF files. `scripts/test` fetches them.

mod architectures;
mod bad_input;
mod bundle;
mod chat;
mod commands;
mod evals;
mod eviction;
mod hub;
mod limits;
mod long_runs;
mod longbench_scores;
mod ollama;
mod profile;
mod recall;
mod reference;
mod saved;
mod schemas;
mod server;
mod stock;
mod support;
mod warm;
mod workers;
