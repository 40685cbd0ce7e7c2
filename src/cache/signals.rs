//! Measuring, on the layers, what a scorer asks for.

use std::ops::Range;

use super::{
    Cache, graph, index, jobs,
    kernel::{Rows, Source, score},
    layer::Layer,
    window::Window,
};
use crate::{
    error::Result,
    llama::threads,
    policy::{
        Position,
        scorers::{Reduce, Score, Signal},
        select::Scored,
    },
};

/// `[kv head][row]`.
pub type Values = Vec<Vec<f32>>;

/// What takes a pass over a layer's keys.
#[derive(Clone, Copy)]
pub(super) enum Measure {
    /// From at most this many of the latest tokens.
    Attention(usize, Reduce),
    KeyCosine,
}

impl Cache {
    /// `signal` for each layer that is `wanted`, by it and its place.
    pub fn signals(
        &mut self,
        signal: Signal,
        wanted: impl Fn(usize, &Layer) -> bool,
    ) -> Result<Vec<Option<Values>>> {
        self.count_received()?;
        let known: fn(&Layer) -> Values = match signal {
            Signal::None => Layer::zeros,
            Signal::Received => |layer| layer.received.clone().unwrap_or_else(|| layer.zeros()),
            Signal::Use => Layer::uses,
            Signal::KeyCosine => {
                return self
                    .measure(|place, layer| wanted(place, layer).then_some(Measure::KeyCosine));
            }
            Signal::Attention { queries, reduce } => {
                let measure = Measure::Attention(queries, reduce);
                return self.measure(|place, layer| wanted(place, layer).then_some(measure));
            }
        };
        let layers = self.layers.iter().enumerate();
        Ok(layers.map(|(place, layer)| wanted(place, layer).then(|| known(layer))).collect())
    }

    /// Adds the latest tokens' attention to what each row has received.
    pub fn count_received(&mut self) -> Result<()> {
        if self.layers.iter().all(|layer| layer.uncounted() == 0) {
            return Ok(());
        }
        let all =
            self.measure(|_, layer| Some(Measure::Attention(layer.uncounted(), Reduce::Sum)))?;
        for (layer, mut sums) in self.layers.iter_mut().zip(all) {
            for (sums, earlier) in sums.iter_mut().flatten().zip(layer.received.iter().flatten()) {
                sums.iter_mut().zip(earlier).for_each(|(sum, earlier)| *sum += earlier);
            }
            layer.received = sums;
        }
        Ok(())
    }

    /// What `ask` gives for each layer and its place. The host does what a device cannot.
    pub(super) fn measure(
        &mut self,
        ask: impl Fn(usize, &Layer) -> Option<Measure>,
    ) -> Result<Vec<Option<Values>>> {
        let asked: Vec<_> =
            self.layers.iter().enumerate().map(|(i, layer)| ask(i, layer)).collect();
        let mut all = self.measure_on_devices(&asked)?;
        let layers = self.layers.iter_mut().zip(asked).zip(&mut all);
        threads::for_each(self.threads, layers, |((layer, measure), values)| {
            if let (Some(measure), None) = (measure, &values) {
                *values = Some(layer.measure_on_host(measure));
            }
            Ok(())
        })?;
        Ok(all)
    }

    fn measure_on_devices(&self, asked: &[Option<Measure>]) -> Result<Vec<Option<Values>>> {
        let (mut all, mut parts) = (vec![None; asked.len()], Vec::new());
        for (place, (layer, measure)) in self.layers.iter().zip(asked).enumerate() {
            if let (Some(measure), Some(_)) = (*measure, &layer.device) {
                all[place] = Some(layer.zeros());
                parts.extend(layer.parts(measure).map(|rows| (layer, (place, measure, rows))));
            }
        }
        jobs::try_run(
            parts,
            |job, layer, (_, measure, rows)| {
                let (kernel, store) = (&layer.kernel, (layer.store.tensors(), rows.end));
                let node = match (*measure, &layer.window) {
                    (Measure::Attention(_, reduce), Some(window)) => {
                        let end = layer.index.end() - (layer.len() - rows.end);
                        let slots: Vec<i32> = window.slots(end, rows.len()).collect();
                        graph::attention(job, kernel, store, (window.tensor(), &slots), reduce)
                    }
                    _ => graph::key_cosines(job, kernel, store),
                };
                job.receive(node)
            },
            |(place, measure, rows), found, results| {
                match (&mut all[place], results) {
                    (Some(values), Some(results)) => {
                        add_part(values, measure, rows, bytemuck::cast_slice(&results[found]));
                    }
                    (values, _) => *values = None,
                }
                Ok(())
            },
        )?;
        Ok(all)
    }
}

/// Counts in what a device `found` for one of a layer's [parts](Layer::parts).
fn add_part(values: &mut Values, measure: Measure, rows: Range<usize>, found: &[f32]) {
    for (values, found) in values.iter_mut().zip(found.chunks(rows.end)) {
        for (value, &found) in values.iter_mut().zip(found) {
            *value = match measure {
                Measure::Attention(_, Reduce::Max) => value.max(found),
                Measure::Attention(_, Reduce::Sum) => *value + found * rows.len() as f32,
                Measure::KeyCosine => found,
            };
        }
    }
}

impl Layer {
    /// `values`, of which `score` has had those of the first `end` tokens.
    pub fn scores(&self, values: &Values, score: Score, end: usize) -> Values {
        let order = |positions: &Vec<Position>| {
            let mut rows = index::in_order(positions);
            rows.retain(|&row| positions[row].index() < end);
            rows
        };
        let orders: Vec<Vec<usize>> = self.index.heads().iter().map(order).collect();
        let of_head = |(head, rows): (usize, &Vec<usize>)| {
            let positions = &self.index.heads()[head];
            let scored =
                |&row: &usize| Scored { position: positions[row], score: values[head][row] };
            rows.iter().map(scored).collect()
        };
        let mut heads: Vec<Vec<Scored>> = orders.iter().enumerate().map(of_head).collect();
        score(&mut heads, end);
        let mut scores = values.clone();
        for ((scores, rows), head) in scores.iter_mut().zip(orders).zip(heads) {
            rows.into_iter().zip(head).for_each(|(row, scored)| scores[row] = scored.score);
        }
        scores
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

    fn zeros(&self) -> Values {
        vec![vec![0.0; self.len()]; self.kernel.shape.kv_heads]
    }

    /// How many of the latest tokens, up to `most`, can score.
    fn queries(&self, most: usize) -> usize {
        self.window.as_ref().map_or(0, |window| most.min(window.len).min(self.index.tail()))
    }

    /// The rows whose queries a device takes at one time, or all rows if it needs none.
    fn parts(&self, measure: Measure) -> impl Iterator<Item = Range<usize>> + use<> {
        let len = self.len();
        let (first, step) = match measure {
            Measure::Attention(most, _) => (len - self.queries(most), graph::QUERIES),
            Measure::KeyCosine => (0, len.max(1)),
        };
        (first..len).step_by(step).map(move |start| start..len.min(start + step))
    }

    fn measure_on_host(&self, measure: Measure) -> Values {
        match (measure, &self.window) {
            (Measure::KeyCosine, _) => self.on_host(|head| score::key_cosines(&self.kernel, head)),
            (Measure::Attention(..), None) => self.zeros(),
            (Measure::Attention(most, reduce), Some(window)) => {
                let count = self.queries(most);
                let data = self.latest_queries(window, count);
                let queries = window.queries(&data, count);
                self.on_host(|head| score::attention(&self.kernel, queries, head, reduce))
            }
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
