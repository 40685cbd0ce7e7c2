//! Counters for Prometheus. Those that llama-server has too go by its names.

use crate::{CacheUsage, Timings};

#[derive(Default)]
pub struct Metrics {
    /// Of all answers together.
    pub timings: Timings,
    pub processing: usize,
    pub waiting: usize,
    pub cache: Option<CacheUsage>,
    /// How many conversations are idle, and their bytes on disk.
    pub idle: (usize, u64),
}

impl Metrics {
    pub fn count(&mut self, answer: &Timings) {
        self.timings.cache_n += answer.cache_n;
        self.timings
            .add((answer.prompt_n, answer.prompt_ms), (answer.predicted_n, answer.predicted_ms));
    }

    pub fn text(&self) -> String {
        let (all, cache) =
            (&self.timings, |field: fn(&CacheUsage) -> usize| self.cache.as_ref().map_or(0, field));
        #[rustfmt::skip]
        let metrics = [
            ("llamacpp:prompt_tokens_total", all.prompt_n as f64, "Prompt tokens that were read."),
            ("llamacpp:prompt_seconds_total", all.prompt_ms / 1e3, "The time for those."),
            ("llamacpp:prompt_tokens_cached_total", all.cache_n as f64, "Prompt tokens that were reused."),
            ("llamacpp:tokens_predicted_total", all.predicted_n as f64, "Tokens that were generated."),
            ("llamacpp:tokens_predicted_seconds_total", all.predicted_ms / 1e3, "The time for those."),
            ("llamacpp:requests_processing", self.processing as f64, "Requests that are being answered."),
            ("llamacpp:requests_deferred", self.waiting as f64, "Requests in the queue."),
            ("ripple:cache_bytes", cache(|cache| cache.bytes) as f64, "The KV cache, after the last request."),
            ("ripple:stock_cache_bytes", cache(|cache| cache.full_bytes) as f64, "Stock llama.cpp's, for this context."),
            ("ripple:spill_bytes", cache(|cache| cache.spill_bytes) as f64, "The rows in the spill file."),
            ("ripple:idle_conversations", self.idle.0 as f64, "Conversations that wait on disk."),
            ("ripple:idle_bytes", self.idle.1 as f64, "Their size."),
        ];
        let lines = |(name, value, help): (&str, f64, &str)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
        };
        metrics.map(lines).concat()
    }
}
