//! Tests on real and generated GGUF files. `scripts/test` fetches them.

mod architectures;
mod bad_input;
mod bundle;
mod chat;
mod commands;
mod evals;
mod eviction;
mod longbench_scores;
mod profile;
mod recall;
mod reference;
mod saved;
mod server;
mod sources;
mod stock;
mod support;
mod workers;
