//! The work on mapped layers between graphs: uploading their sketches, and asking what they attended to.

use std::ops::Range;

use super::{
    graph::{Sampler, lists},
    sketches::DeviceSketches,
};
use crate::{
    cache::{
        jobs,
        layer::Layer,
        signals::{self, Values},
        site::Site,
    },
    error::Result,
    llama::{
        job::Job,
        tensor::{F32, I32},
    },
    policy::{
        recall::BLOCK,
        sampling::{MOST_TOKENS, far_end, sketch_room},
    },
};

/// The far rows that the next token samples, in all heads of `layers`.
pub fn rows_of_a_token(layers: &[Layer]) -> usize {
    let sampling = layers.iter().filter(|layer| layer.can_sample(layer.index.end()));
    sampling.map(|layer| layer.sample_size * layer.kernel.shape.kv_heads).sum()
}

/// Gives each device the whole blocks of sketches that it lacks, in one job.
pub fn upload_sketches(layers: &mut [Layer]) -> Result<()> {
    let whole = |layer: &Layer| layer.sketched() / BLOCK * BLOCK;
    let room = |layer: &Layer| sketch_room(layer.len()).min(layer.store.most_mapped());
    for layer in &mut *layers {
        let wanted = room(layer);
        if layer.device_sketches.take_if(|own| own.room != wanted).is_some() {
            layer.store.generation += 1;
        }
    }
    for place in 0..layers.len() {
        let layer = &layers[place];
        if layer.site == Site::Mapped && layer.device_sketches.is_none() && whole(layer) > 0 {
            let beside = layers.iter().filter(|other| other.placement() == layer.placement());
            let others = beside.flat_map(|other| &other.device_sketches);
            layers[place].device_sketches =
                Some(DeviceSketches::new(&layer.store, layer.kernel.shape, room(layer), others)?);
        }
    }
    let lacks =
        |layer: &&Layer| layer.device_sketches.as_ref().is_some_and(|own| own.len < whole(layer));
    jobs::run(
        layers.iter().filter(lacks).map(|layer| (layer, whole(layer))),
        |job, layer, &end| {
            let heads: Vec<_> = layer.heads().collect();
            let heads: Vec<_> = heads.iter().map(|head| &**head).collect();
            layer.device_sketches.iter().for_each(|own| own.extend(job, &heads, end));
        },
        |_, (), _| {},
    )?;
    for layer in layers {
        let end = whole(layer);
        layer.device_sketches.iter_mut().for_each(|own| own.len = end);
    }
    Ok(())
}

/// Those of the latest `most` tokens of `layer` whose samples can be drawn again.
pub fn latest_sampled(layer: &Layer, most: usize) -> Option<Range<usize>> {
    let end = layer.index.end();
    let tokens = end - signals::queries(layer, most.min(MOST_TOKENS))..end;
    let is_sketched = far_end(tokens.clone().last()?) <= layer.device_sketches.as_ref()?.len;
    (is_sketched && layer.can_sample(tokens.start)).then_some(tokens)
}

/// Has `job` draw the samples of `tokens` again. Returns where their rows will be among the results,
/// and the most attention that each gets from its set.
pub fn ask_attention<'g>(
    job: &mut Job<'g>,
    layer: &'g Layer,
    tokens: Range<usize>,
) -> [Range<usize>; 2] {
    let (Some(sketches), Some(window)) = (&layer.device_sketches, &layer.window) else {
        unreachable!("the tokens are from `latest_sampled`");
    };
    let (g, kernel, count, sketched) = (job.graph, &layer.kernel, tokens.len(), sketches.tensors());
    let (shape, sinks) = (kernel.shape, &kernel.softmax.sinks);
    let slots = Vec::from_iter(window.slots(tokens.end, count)).repeat(shape.heads);
    let padded = g.get_rows(window.tensor(), job.send(I32, [count, shape.heads, 1], &slots));
    let queries = g.swap(g.part(padded, [shape.dims[0], count, shape.heads], 0));
    let lists = lists(tokens, shape.kv_heads, sketched.means.shape()[1]);
    let lists = lists.map(|list| job.send(I32, [list.len(), 1, 1], &list));
    let sinks = (!sinks.is_empty()).then(|| job.send(F32, [shape.heads, 1, 1], sinks));
    let (store, size) = (layer.store.tensors(), layer.sample_size);
    let sample = Sampler { graph: g, kernel, store, sketched, lists, sinks, size }.sample(queries);
    [job.receive(sample.rows), job.receive(g.column_max(sample.weights))]
}

/// The most attention that each row of `layer` got, from what [`ask_attention`] found.
pub fn attention(layer: &Layer, rows: &[u32], weights: &[u32]) -> Values {
    let mut values = signals::zeros(layer);
    let of_head = rows.len() / values.len();
    for (at, (&row, &weight)) in rows.iter().zip(weights).enumerate() {
        if let Some(value) = values[at / of_head].get_mut(row as usize) {
            *value = value.max(f32::from_bits(weight));
        }
    }
    values
}
