//! Counters for Prometheus. Those that llama-server has too go by its names.

use crate::engine::{Session, Timings, usage};

#[derive(Default)]
pub struct Metrics {
    /// Of all answers together.
    pub timings: Timings,
    pub processing: usize,
    pub waiting: usize,
    /// Of the conversations in memory: their cache, its part on devices, what stock llama.cpp's would be, and their rows on disk.
    bytes: [usize; 4],
    /// How many of those there are.
    in_memory: usize,
}

impl Metrics {
    pub fn count(&mut self, answer: &Timings) {
        self.timings.cache_n += answer.cache_n;
        self.timings.add(answer);
    }

    pub fn measure<'a>(&mut self, sessions: impl Iterator<Item = &'a Session>) {
        let add = |sums: [usize; 4], more: [usize; 4]| std::array::from_fn(|i| sums[i] + more[i]);
        let seqs = sessions.map(|session| &session.seq);
        (self.bytes, self.in_memory) = seqs.fold(([0; 4], 0), |(sums, count), seq| {
            let bytes = [
                seq.cache.bytes(),
                seq.cache.device_bytes(),
                usage::full_bytes(seq),
                seq.cache.spill_bytes(),
            ];
            (add(sums, bytes), count + usize::from(!seq.tokens.is_empty()))
        });
    }

    /// With so many conversations `known`, and so many bytes in the lasting cache.
    pub fn text(&self, known: usize, stored: u64) -> String {
        let (all, [cache, device, stock, spill]) =
            (&self.timings, self.bytes.map(|bytes| bytes as f64));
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
            ("ripple:device_cache_bytes", device, "The part of that on GPUs and workers."),
            ("ripple:stock_cache_bytes", stock, "Stock llama.cpp's, with this context for each."),
            ("ripple:spill_bytes", spill, "Their rows on disk."),
            ("ripple:idle_conversations", known.saturating_sub(self.in_memory) as f64, "Conversations that wait on disk."),
            ("ripple:idle_bytes", stored as f64, "The size of the lasting cache, which has them."),
        ];
        let lines = |(name, value, help): (&str, f64, &str)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
        };
        metrics.map(lines).concat()
    }
}
