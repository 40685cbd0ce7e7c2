//! Measuring, on the layers, what a scorer asks for.

use std::ops::Range;

use super::{
    graph, index,
    kernel::{Rows, Source, score},
    layer::Layer,
    window::Window,
};
use crate::policy::{
    Position,
    scorers::{Reduce, Score},
    select::Scored,
};

/// `[kv head][row]`.
pub type Values = Vec<Vec<f32>>;

/// What takes a pass over a layer's keys.
#[derive(Clone, Copy)]
pub enum Measure {
    /// From at most this many of the latest tokens.
    Attention(usize, Reduce),
    KeyCosine,
}

/// `values`, of which `score` has had those of the first `end` tokens.
pub fn scores(layer: &Layer, values: &Values, score: Score, end: usize) -> Values {
    let order = |positions: &Vec<Position>| {
        let mut rows = index::in_order(positions);
        rows.retain(|&row| positions[row].index() < end);
        rows
    };
    let orders: Vec<Vec<usize>> = layer.index.heads().iter().map(order).collect();
    let of_head = |(head, rows): (usize, &Vec<usize>)| {
        let positions = &layer.index.heads()[head];
        let scored = |&row: &usize| Scored { position: positions[row], score: values[head][row] };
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
pub fn uncounted(layer: &Layer) -> usize {
    layer.received.as_ref().map_or(0, |sums| layer.len() - sums[0].len())
}

/// Whether `tokens` more would push queries out of the window before they are counted.
pub fn would_lose_queries(layer: &Layer, tokens: usize) -> bool {
    let capacity = layer.window.as_ref().map_or(0, Window::capacity);
    uncounted(layer) > 0 && uncounted(layer) + tokens > capacity
}

pub fn zeros(layer: &Layer) -> Values {
    vec![vec![0.0; layer.len()]; layer.kernel.shape.kv_heads]
}

/// How many of the latest tokens, up to `most`, can score.
pub fn queries(layer: &Layer, most: usize) -> usize {
    layer.window.as_ref().map_or(0, |window| most.min(window.len).min(layer.index.tail()))
}

/// The rows whose queries a device takes at one time, or all rows if it needs none.
pub fn parts(layer: &Layer, measure: Measure) -> impl Iterator<Item = Range<usize>> + use<> {
    let len = layer.len();
    let (first, step) = match measure {
        Measure::Attention(most, _) => (len - queries(layer, most), graph::QUERIES),
        Measure::KeyCosine => (0, len.max(1)),
    };
    (first..len).step_by(step).map(move |start| start..len.min(start + step))
}

pub fn measure_on_host(layer: &Layer, measure: Measure) -> Values {
    match (measure, &layer.window) {
        (Measure::KeyCosine, _) => on_host(layer, |head| score::key_cosines(&layer.kernel, head)),
        (Measure::Attention(..), None) => zeros(layer),
        (Measure::Attention(most, reduce), Some(window)) => {
            let count = queries(layer, most);
            let data = layer.latest_queries(window, count);
            let queries = window.queries(&data, count);
            on_host(layer, |head| score::attention(&layer.kernel, queries, head, reduce))
        }
    }
}

/// Measures each head with the kernel, on a copy of its rows if they are on another device.
fn on_host(layer: &Layer, measure: impl Fn(Source<'_>) -> Vec<f32>) -> Values {
    let measure = |head: usize, rows: Rows<'_>| measure(Source { head, rows });
    if layer.placement().is_cpu() {
        let heads = layer.store.host_rows(layer.len()).into_iter().enumerate();
        return heads.map(|(head, rows)| measure(head, rows)).collect();
    }
    let copied = |head| measure(head, Rows::of_records(&layer.records(head), layer.kernel.format));
    (0..layer.kernel.shape.kv_heads).map(copied).collect()
}

/// Counts in what a device `found` for one of a layer's [`parts`].
pub fn add_part(values: &mut Values, measure: Measure, rows: Range<usize>, found: &[f32]) {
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
