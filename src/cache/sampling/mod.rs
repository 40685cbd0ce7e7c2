//! Recall inside ggml's graph, for a device that can address the host's memory.
//!
//! All rows are in [mapped](crate::llama::mapped) memory, and only their [`sketches`] are on the device.
//! Each token picks its own rows there, by the rules in [`crate::policy::sampling`]. The host is never
//! asked, and nothing is kept between tokens.

pub mod graph;
pub mod layers;
pub mod sketches;
pub mod support;
#[cfg(test)]
mod tests;
