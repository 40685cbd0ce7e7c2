//! Running llama.cpp's graph from its middle, with what an earlier run had computed by then.

use std::collections::{HashMap, HashSet};

use llama_cpp_sys_2 as sys;

use super::{graph::Graph, tensor::Tensor};

const COMPUTE: i32 = sys::GGML_TENSOR_FLAG_COMPUTE as i32;
const VIEWS: [sys::ggml_op; 4] =
    [sys::GGML_OP_VIEW, sys::GGML_OP_RESHAPE, sys::GGML_OP_PERMUTE, sys::GGML_OP_TRANSPOSE];

/// A graph of llama.cpp's that runs on the CPU alone, and so in one piece.
#[derive(Clone, Copy)]
pub struct Built(*mut sys::ggml_cgraph);

// SAFETY: it is only an address until [`Built::nodes`].
unsafe impl Send for Built {}

impl Built {
    pub fn of(graph: Graph<'_>) -> Option<Self> {
        graph.is_for_cpu_alone().then(|| Self(graph.raw()))
    }

    /// # Safety
    /// The graph lives for `'g`.
    pub unsafe fn nodes<'g>(self) -> Vec<Tensor<'g>> {
        // SAFETY: the caller's promise.
        unsafe {
            let node = |index| Tensor::from_raw(sys::ggml_graph_node(self.0, index));
            (0..sys::ggml_graph_n_nodes(self.0)).filter_map(node).collect()
        }
    }
}

/// All that a graph's nodes from one on take from those before it.
pub struct Cut {
    /// The nodes before it that are computed, and the graph's nodes in all.
    skipped: Vec<usize>,
    nodes: usize,
    /// By the number of their node.
    values: HashMap<usize, Vec<u8>>,
}

impl Cut {
    /// That before the node `at`, while the graph waits there. `None` if the earlier nodes also write
    /// to a cache that the later ones read, as when layers share one.
    pub fn before(nodes: &[Tensor<'_>], at: usize) -> Option<Self> {
        let (earlier, later) = nodes.split_at(at);
        let numbers: HashMap<usize, usize> =
            earlier.iter().map(|node| node.id()).zip(0..).collect();
        let writers = earlier.iter().filter(|node| !VIEWS.contains(&node.fields().op));
        let written: HashSet<usize> = writers.map(|&node| storage(node).id()).collect();
        let mut values = HashMap::new();
        for source in later.iter().flat_map(|node| node.sources()).map(storage) {
            if let Some(&number) = numbers.get(&source.id()) {
                values.entry(number).or_insert_with(|| {
                    let mut bytes = vec![0_u8; source.size()];
                    source.read(0, &mut bytes);
                    bytes
                });
            } else if written.contains(&source.id()) {
                return None;
            }
        }
        let skipped =
            (0..at).filter(|&number| nodes[number].fields().flags & COMPUTE != 0).collect();
        Some(Self { skipped, nodes: nodes.len(), values })
    }

    /// Has a graph of the same shape, which waits before the cut, go on from there.
    pub fn jump(&self, nodes: &[Tensor<'_>]) {
        self.set_computed(nodes, false);
        self.values.iter().for_each(|(&number, bytes)| nodes[number].write(0, bytes));
    }

    /// Makes the graph whole again, once it waits after the cut.
    pub fn mend(&self, nodes: &[Tensor<'_>]) {
        self.set_computed(nodes, true);
    }

    fn set_computed(&self, nodes: &[Tensor<'_>], computed: bool) {
        assert_eq!(nodes.len(), self.nodes);
        for node in self.skipped.iter().map(|&number| nodes[number]) {
            let flags = node.fields().flags & !COMPUTE | if computed { COMPUTE } else { 0 };
            // SAFETY: the node is live, and no thread looks at it while its graph waits.
            unsafe { (*node.raw()).flags = flags };
        }
    }
}

/// The tensor whose memory `tensor` is in.
fn storage(tensor: Tensor<'_>) -> Tensor<'_> {
    // SAFETY: what a tensor views outlives it.
    unsafe { Tensor::from_raw(tensor.fields().view_src) }.unwrap_or(tensor)
}
