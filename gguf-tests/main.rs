//! Tests on real and generated GGUF files. `scripts/test` fetches them.

mod architectures;
mod bad_input;
mod chat;
mod commands;
mod evals;
mod eviction;
mod longbench_scores;
mod profile;
mod recall;
mod reference;
mod saved;
mod stock;
mod support;
mod workers;
