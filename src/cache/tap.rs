//! Reaching into a running graph through llama.cpp's eval callback, for profiling: noisy values
//! are put in place for one layer's attention alone, and attention outputs are read. The noise
//! changes nothing before that layer, so such a run starts from what the intact one had there.

use std::ops::Range;

use super::layer::Layer;
use crate::llama::{
    cut::{Built, Cut},
    graph::Graph,
    tensor::{self, Tensor},
};

/// A layer's nodes in the last graph.
#[derive(Clone, Copy, Default)]
struct Nodes {
    /// The last before its attention.
    before: usize,
    /// After this the store has the batch's rows, and nothing has attended to it yet.
    written: usize,
    output: usize,
    /// Its own attention, unless later layers share its cache.
    last_reader: usize,
}

/// Some rows of one layer, as they are and with noise in their values. Both are by head.
pub struct Perturbation {
    place: usize,
    first: usize,
    intact: Vec<Vec<u8>>,
    noisy: Vec<Vec<u8>>,
}

impl Perturbation {
    /// Lets `disturb` change a copy of each value in `rows` of `layers[place]`.
    pub fn new(
        layers: &[Layer],
        place: usize,
        rows: Range<usize>,
        mut disturb: impl FnMut(&mut [f32]),
    ) -> Self {
        let (layer, size) = (&layers[place], layers[place].record_bytes());
        let (value, [_, field]) = (layer.format().0[1], layer.format().fields());
        let mut intact = vec![vec![0; rows.len() * size]; layer.kernel.shape.kv_heads];
        intact
            .iter_mut()
            .enumerate()
            .for_each(|(head, records)| layer.read_rows(head, rows.start, records));

        let (mut noisy, mut values) = (intact.clone(), vec![0.0; value.dims]);
        for record in noisy.iter_mut().flat_map(|records| records.chunks_exact_mut(size)) {
            tensor::dequantize(value.cache_type.kind(), &record[field.clone()], &mut values);
            disturb(&mut values);
            let limit = half::f16::MAX.to_f32();
            values.iter_mut().for_each(|value| *value = value.clamp(-limit, limit));
            tensor::quantize(value.cache_type.kind(), &values, &mut record[field.clone()]);
        }
        Self { place, first: rows.start, intact, noisy }
    }

    fn put(&self, records: &[Vec<u8>], layers: &mut [Layer]) {
        for (head, records) in records.iter().enumerate() {
            layers[self.place].write_rows(head, self.first, records);
        }
    }
}

#[derive(Default)]
pub struct Tap {
    nodes: Vec<Nodes>,
    /// The last graph, if it can be cut, and its first node.
    graph: Option<(Built, usize)>,
    /// While this is set, an intact run fills it with a cut before each layer, and a perturbed run of
    /// the same tokens starts from its layer's.
    pub cuts: Option<Vec<Option<Cut>>>,
    /// Applies to each graph that runs while it is set.
    pub perturbation: Option<Perturbation>,
    /// While this is set, each layer's attention output is appended to its entry. Under a
    /// perturbation, only that layer's is.
    pub outputs: Option<Vec<Vec<f32>>>,
}

impl Tap {
    /// Call before a layer adds its own attention to `graph`.
    pub(super) fn note_start(&mut self, place: usize, graph: Graph<'_>) {
        let [first, last] = graph.ends();
        self.nodes.resize(self.nodes.len().max(place + 1), Nodes::default());
        (self.nodes[place].before, self.graph) =
            (last, Built::of(graph).map(|built| (built, first)));
    }

    pub(super) fn note_written(&mut self, place: usize, node: Tensor<'_>) {
        self.nodes[place].written = node.id();
    }

    pub(super) fn note_read(&mut self, place: usize, node: Tensor<'_>, by_owner: bool) {
        self.nodes[place].last_reader = node.id();
        if by_owner {
            self.nodes[place].output = node.id();
        }
    }

    pub(super) fn watches(&self, node: Tensor<'_>) -> bool {
        let is_cut = |(_, first): (Built, usize)| match self.perturbation {
            Some(_) => node.id() == first,
            None => self.nodes.iter().any(|nodes| nodes.before == node.id()),
        };
        if self.cuts.is_some() && self.graph.is_some_and(is_cut) {
            return true;
        }
        match self.perturbation.as_ref().map(|perturbation| self.nodes[perturbation.place]) {
            Some(nodes) => [nodes.written, nodes.output, nodes.last_reader].contains(&node.id()),
            None => {
                self.outputs.is_some() && self.nodes.iter().any(|nodes| nodes.output == node.id())
            }
        }
    }

    fn cut_or_jump(&mut self, node: Tensor<'_>) {
        let (Some(cuts), Some((graph, first))) = (&mut self.cuts, self.graph) else { return };
        // SAFETY: the graph that these hooks saw last is the one that waits after `node`.
        let all = unsafe { graph.nodes() };
        if let Some(Perturbation { place, .. }) = self.perturbation {
            match &cuts[place] {
                Some(cut) if node.id() == first => cut.jump(&all),
                Some(cut) if node.id() == self.nodes[place].written => cut.mend(&all),
                _ => {}
            }
        } else if let Some(place) = self.nodes.iter().position(|nodes| nodes.before == node.id()) {
            let last = all.iter().position(|&other| other == node);
            cuts[place] = last.and_then(|last| Cut::before(&all, last + 1));
        }
    }

    pub(super) fn computed(&mut self, node: Tensor<'_>, layers: &mut [Layer]) {
        self.cut_or_jump(node);
        let place = self.nodes.iter().position(|nodes| nodes.output == node.id());
        if let (Some(outputs), Some(place)) = (&mut self.outputs, place) {
            outputs[place].extend(node.to_vec());
        }
        if let Some(perturbation) = &self.perturbation {
            let nodes = self.nodes[perturbation.place];
            if node.id() == nodes.written {
                perturbation.put(&perturbation.noisy, layers);
            } else if node.id() == nodes.last_reader {
                perturbation.put(&perturbation.intact, layers);
            }
        }
    }
}
