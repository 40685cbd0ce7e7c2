//! Fitting the whole process into `--memory`, or into what is free.

use anyhow::{Result, bail};
use ripple_llama::{
    Budget, CacheType, Model, Settings,
    internal::{Footprint, Scales, memory_at_hand},
};
use serde::Serialize;

use super::terminal::{self, bytes};

/// Smaller ones read a prompt much more slowly.
const LEAST_CHUNK: usize = 128;
const LEAST_CONTEXT: usize = 2048;

pub fn size(text: &str) -> Result<usize, &'static str> {
    match text.parse() {
        Ok(Budget::Bytes(bytes)) => Ok(bytes as usize),
        _ => Err("give a size with its unit, such as 6GiB or 800MiB"),
    }
}

/// What the process may take unasked. A tenth of what is at hand is left to the page cache and to others.
fn free() -> usize {
    memory_at_hand() / 10 * 9
}

/// So many sessions, each with these settings.
#[derive(Clone)]
pub struct Load {
    pub settings: Settings,
    pub sessions: usize,
}

/// What the user has left to us.
#[derive(Clone, Copy)]
pub struct Defaults {
    pub sessions: bool,
    pub chunk: bool,
    pub budget: bool,
}

impl Load {
    /// Lowers what may be lowered until it fits the `ceiling`, or else the memory that is at hand.
    pub fn fit(&mut self, model: &Model, ceiling: Option<usize>, may: Defaults) -> Result<()> {
        let (mut scales, limit) = (Scales::new(model), ceiling.unwrap_or_else(free));
        if ceiling.is_none() && scales.is_ample(&self.settings, self.sessions, limit)? {
            return Ok(());
        }
        let (mut lower, context) = (self.clone(), self.settings.context.is_none());
        let footprint = loop {
            let footprint = scales.weigh(&lower.settings, lower.sessions)?;
            if footprint.total <= limit || !lower.step_down(model, footprint, may, context) {
                break footprint;
            }
        };
        let (needed, allowed) = (parts(footprint), bytes(limit));
        match ceiling {
            Some(_) if footprint.total > limit => bail!(
                "this takes at least {needed}, but --memory is {allowed}; raise that, lower -np, -c or --budget, or take a smaller model"
            ),
            // Weights that are mapped can run from the disk.
            None if footprint.total > limit => {
                terminal::notice(&format_args!(
                    "warning: this takes at least {needed}, and only {allowed} is free"
                ));
                return Ok(());
            }
            Some(_) => {
                lower.settings.host_budget =
                    lower.settings.host_budget.or(Some(limit - footprint.total))
            }
            None => {}
        }
        let changes = lower.flags_beyond(self).join(" ");
        if !changes.is_empty() {
            let within =
                if ceiling.is_some() { "--memory" } else { &format!("the {allowed} that is free") };
            terminal::notice(&format_args!("using {changes}, to stay within {within}"));
        }
        *self = lower;
        Ok(())
    }

    /// Gives up a little of what costs least: first speed, then rows, and last the length of a text.
    fn step_down(
        &mut self,
        model: &Model,
        now: Footprint,
        may: Defaults,
        may_shorten: bool,
    ) -> bool {
        let (settings, context) = (&mut self.settings, model.context_length());
        let context = settings.context.unwrap_or(context);
        match settings.budget {
            _ if may.chunk && settings.chunk >= 4 * LEAST_CHUNK => settings.chunk /= 2,
            _ if may.sessions && self.sessions > 1 => self.sessions -= 1,
            _ if may.chunk && settings.chunk >= 2 * LEAST_CHUNK => settings.chunk /= 2,
            Budget::Share(share) if may.budget && now.can_shrink && share > 0.055 => {
                settings.budget = Budget::Share((100.0 * share - 1.0).round() / 100.0);
            }
            _ if may_shorten && context > LEAST_CONTEXT => {
                settings.context = Some((context - context / 8) / 256 * 256);
            }
            _ => return false,
        }
        true
    }

    fn flags_beyond(&self, other: &Self) -> Vec<String> {
        let flags = |Self { settings, sessions }: &Self| {
            let Settings { chunk, budget, context, .. } = settings;
            let context = context.unwrap_or(0);
            [
                format!("-np {sessions}"),
                format!("-ub {chunk}"),
                format!("--budget {budget}"),
                format!("-c {context}"),
            ]
        };
        flags(self).into_iter().filter(|flag| !flags(other).contains(flag)).collect()
    }
}

fn parts(Footprint { weights, runtime, caches, total, .. }: Footprint) -> String {
    let [weights, runtime, caches, total] = [weights, runtime, caches, total].map(bytes);
    format!("{total} ({weights} of weights, {runtime} to work in, {caches} of cache)")
}

/// What a process takes when its texts fill the context, beside the same with llama.cpp's own cache.
#[derive(Serialize)]
pub struct Totals {
    /// For `chat` or `run`, and for a server with `parallel` requests.
    alone: Footprint,
    served: Footprint,
    parallel: usize,
    /// For one text.
    stock_f16: usize,
    stock_q4_0: Option<usize>,
    /// Whether the first two fit what is `free`.
    pub alone_fits: bool,
    served_fits: bool,
    #[serde(skip)]
    free: usize,
}

impl Totals {
    pub fn new(model: &Model, load: &Load) -> Result<Self> {
        let (mut scales, mut stock) = (Scales::new(model), load.settings.clone());
        let (alone, served) = (scales.weigh(&stock, 1)?, scales.weigh(&stock, load.sessions)?);
        (stock.stock, stock.recall, stock.drafting) = (true, None, Default::default());
        let mut with = |kind| {
            (stock.key_type, stock.value_type) = (kind, kind);
            scales.weigh(&stock, 1).map(|footprint| footprint.total)
        };
        let (stock_f16, stock_q4_0) = (with(CacheType::F16)?, with(CacheType::Q4_0).ok());
        let (parallel, free) = (load.sessions, free());
        let [alone_fits, served_fits] = [alone, served].map(|footprint| footprint.total <= free);
        Ok(Self { alone, served, parallel, stock_f16, stock_q4_0, alone_fits, served_fits, free })
    }

    fn line(&self, what: &str, footprint: Footprint) -> String {
        let verdict = if footprint.total <= self.free { "fits" } else { "does not fit" };
        format!(
            "{what}: up to {}, which {verdict} the {} that is free",
            parts(footprint),
            bytes(self.free)
        )
    }

    pub fn of_one(&self) -> String {
        self.line("memory", self.alone)
    }

    pub fn of_server(&self) -> String {
        self.line(&format!("memory with -np {}", self.parallel), self.served)
    }

    pub fn of_stock(&self) -> String {
        let quantized = self.stock_q4_0.map(|total| format!(", or {} with q4_0", bytes(total)));
        format!(
            "with llama.cpp's own cache, for one text: {}{}",
            bytes(self.stock_f16),
            quantized.unwrap_or_default()
        )
    }
}
