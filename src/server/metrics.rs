//! Counters for Prometheus. Those that llama-server has too go by its names.

use crate::engine::{Session, Timings};

#[derive(Default)]
pub struct Metrics {
    /// Of all answers together.
    pub timings: Timings,
    pub processing: usize,
    pub waiting: usize,
    /// Of the conversations in memory: their cache, what stock llama.cpp's would be, and their spill files.
    bytes: [usize; 3],
    /// How many conversations are idle, and their bytes on disk.
    pub idle: (usize, u64),
}

impl Metrics {
    pub fn count(&mut self, answer: &Timings) {
        self.timings.cache_n += answer.cache_n;
        self.timings.add(answer);
    }

    pub fn measure<'a>(&mut self, sessions: impl Iterator<Item = &'a Session>) {
        let add = |sums: [usize; 3], more: [usize; 3]| std::array::from_fn(|i| sums[i] + more[i]);
        self.bytes = sessions.map(Session::bytes).fold([0; 3], add);
    }

    pub fn text(&self) -> String {
        let (all, [cache, stock, spill]) = (&self.timings, self.bytes.map(|bytes| bytes as f64));
        #[rustfmt::skip]
        let metrics = [
            ("llamacpp:prompt_tokens_total", all.prompt_n as f64, "Prompt tokens that were read."),
            ("llamacpp:prompt_seconds_total", all.prompt_ms / 1e3, "The time for those."),
            ("llamacpp:prompt_tokens_cached_total", all.cache_n as f64, "Prompt tokens that were reused."),
            ("llamacpp:tokens_predicted_total", all.predicted_n as f64, "Tokens that were generated."),
            ("llamacpp:tokens_predicted_seconds_total", all.predicted_ms / 1e3, "The time for those."),
            ("llamacpp:requests_processing", self.processing as f64, "Requests that are being answered."),
            ("llamacpp:requests_deferred", self.waiting as f64, "Requests in the queue."),
            ("ripple:cache_bytes", cache, "The KV cache of the conversations in memory."),
            ("ripple:stock_cache_bytes", stock, "Stock llama.cpp's, with this context for each."),
            ("ripple:spill_bytes", spill, "The rows in their spill files."),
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
