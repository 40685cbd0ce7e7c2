//! Measuring, on a layer, what a scorer asks for.

use super::{
    graph,
    kernel::{Rows, Source, score},
    layer::Layer,
    window::Window,
};
use crate::{
    error::Result,
    policy::{
        Position,
        scorers::{Reduce, Signal},
        select::Scored,
    },
};

/// `[kv head][row]`.
type Values = Vec<Vec<f32>>;

impl Layer {
    /// `signal` for the rows held, as `[kv head][token]` in the order of the text.
    pub fn signal(&mut self, signal: Signal) -> Result<Vec<Vec<Scored>>> {
        let values = match signal {
            Signal::None => self.zeros(),
            Signal::Attention { queries, reduce } => self.attention(queries, reduce)?,
            Signal::Received => {
                self.count_received()?;
                self.received.clone().unwrap_or_else(|| self.zeros())
            }
            Signal::KeyCosine => self.key_cosines()?,
            Signal::Use => self.uses(),
        };
        let in_order = |(positions, values): (&Vec<Position>, Vec<f32>)| {
            let key =
                |(at, value): (&Position, f32)| u64::from(at.0) << 32 | u64::from(value.to_bits());
            let mut keys: Vec<u64> = positions.iter().zip(values).map(key).collect();
            keys.sort_unstable();
            let scored = |key: u64| Scored {
                position: Position((key >> 32) as u32),
                score: f32::from_bits(key as u32),
            };
            keys.into_iter().map(scored).collect()
        };
        Ok(self.index.heads().iter().zip(values).map(in_order).collect())
    }

    /// The latest tokens whose attention is not yet in `received`.
    fn uncounted(&self) -> usize {
        self.received.as_ref().map_or(0, |sums| self.len() - sums[0].len())
    }

    /// Whether `tokens` more would push queries out of the window before they are counted.
    pub(super) fn would_lose_queries(&self, tokens: usize) -> bool {
        let capacity = self.window.as_ref().map_or(0, Window::capacity);
        self.uncounted() > 0 && self.uncounted() + tokens > capacity
    }

    /// Adds the latest tokens' attention to what each row has received.
    pub fn count_received(&mut self) -> Result<()> {
        if self.uncounted() > 0 {
            let mut sums = self.attention(self.uncounted(), Reduce::Sum)?;
            for (sums, earlier) in sums.iter_mut().zip(self.received.iter().flatten()) {
                sums.iter_mut().zip(earlier).for_each(|(sum, earlier)| *sum += earlier);
            }
            self.received = Some(sums);
        }
        Ok(())
    }

    fn zeros(&self) -> Values {
        vec![vec![0.0; self.len()]; self.kernel.shape.kv_heads]
    }

    pub(super) fn attention(&self, queries: usize, reduce: Reduce) -> Result<Values> {
        let Some(window) = &self.window else { return Ok(self.zeros()) };
        let (end, count) = (self.index.end(), queries.min(window.len).min(self.index.tail()));
        if let Some(mut device) = self.device() {
            let slots: Vec<i32> = window.slots(end, count).collect();
            let (rows, queries) =
                ((self.store.tensors(), self.len()), (window.tensor(), &slots[..]));
            if let Some(values) =
                graph::attention(&mut device, &self.kernel, rows, queries, reduce)?
            {
                return Ok(values);
            }
        }
        let data = window.to_host(end, count);
        Ok(self.on_host(|source| {
            score::attention(&self.kernel, window.queries(&data, count), source, reduce)
        }))
    }

    fn key_cosines(&self) -> Result<Values> {
        let rows = (self.store.tensors(), self.len());
        match self.device().map(|mut device| graph::key_cosines(&mut device, &self.kernel, rows)) {
            Some(Ok(Some(values))) => Ok(values),
            Some(Err(error)) => Err(error),
            _ => Ok(self.on_host(|source| score::key_cosines(&self.kernel, source))),
        }
    }

    /// Measures each head with the kernel, on a copy of its rows if they are on another device.
    fn on_host(&self, measure: impl Fn(Source<'_>) -> Vec<f32>) -> Values {
        let measure = |head: usize, rows: Rows<'_>| measure(Source { head, rows });
        if self.placement.is_cpu() {
            let heads = self.store.host_rows(self.len()).into_iter().enumerate();
            return heads.map(|(head, rows)| measure(head, rows)).collect();
        }
        let copied =
            |head| measure(head, Rows::of_records(&self.records(head), self.kernel.format));
        (0..self.kernel.shape.kv_heads).map(copied).collect()
    }
}
