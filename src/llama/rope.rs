//! How a layer encodes positions, read from the graph that llama.cpp builds for it.
//!
//! There is no list of architectures here either. We follow a layer's queries and keys back to
//! their RoPE nodes, and run such a node on a probe to learn its frequencies. That covers partial
//! rotation, YaRN, LongRoPE and M-RoPE alike.

use std::ptr;

use llama_cpp_sys_2 as sys;

use super::{
    device::Placement,
    hooks::Call,
    tensor::{Buffer, F32, I32, Tensor},
};
use crate::error::Result;

/// Where a RoPE node has its rotated dimensions, its mode, and the first of those dimensions.
const DIMS: usize = 1;
const MODE: usize = 2;
const OFFSET: usize = 15;
/// Where a matrix product has its hint.
const HINT: usize = 1;

/// All that it takes to move a layer's key to another position.
#[derive(Clone, Debug, Default)]
pub struct Rope {
    /// For each pair of dimensions that turn together, their angle for each position. None without RoPE.
    pub angles: Vec<f64>,
    /// The first of those dimensions.
    pub offset: usize,
    /// Whether a pair are neighbours, or else have the same place in the two halves.
    pub is_interleaved: bool,
    /// The size of the Hadamard transform that follows RoPE in a quantized cache; 0 for none.
    pub hadamard: usize,
}

/// What lies between a projection and attention.
#[derive(Clone, Copy)]
enum Found<'g> {
    Nothing,
    /// A RoPE node, and the size of a Hadamard transform after it. Under latent attention, its
    /// dimensions are the last of more.
    Rope(Tensor<'g>, usize),
    /// One that is followed by something that a rotation cannot pass.
    Hidden,
}

fn find(node: Tensor<'_>) -> Found<'_> {
    let fields = node.fields();
    match fields.op {
        sys::GGML_OP_ROPE => Found::Rope(node, 0),
        sys::GGML_OP_MUL_MAT
            if fields.op_params[HINT] == sys::GGML_HINT_SRC0_IS_HADAMARD as i32 =>
        {
            match find(node.source(1)) {
                Found::Rope(rope, 0) => Found::Rope(rope, node.source(0).shape()[0]),
                Found::Rope(..) => Found::Hidden,
                other => other,
            }
        }
        sys::GGML_OP_MUL_MAT | sys::GGML_OP_MUL_MAT_ID | sys::GGML_OP_GET_ROWS => Found::Nothing,
        sys::GGML_OP_RESHAPE | sys::GGML_OP_CONT | sys::GGML_OP_SCALE | sys::GGML_OP_RMS_NORM => {
            find(node.source(0))
        }
        sys::GGML_OP_CONCAT if fields.op_params[0] == 0 => {
            match [0, 1].map(|i| find(node.source(i))) {
                [Found::Nothing, last @ (Found::Nothing | Found::Rope(_, 0))] => last,
                _ => Found::Hidden,
            }
        }
        sys::GGML_OP_MUL if node.source(1).shape()[0] == 1 => find(node.source(0)),
        _ if node.sources().all(|source| matches!(find(source), Found::Nothing)) => Found::Nothing,
        _ => Found::Hidden,
    }
}

impl<'g> Call<'g> {
    /// Those of its queries, and of its keys if it has any.
    fn ropes(self) -> impl Iterator<Item = Found<'g>> {
        [self.queries].into_iter().chain(self.new_rows.map(|[keys, _]| keys)).map(find)
    }

    /// Whether its keys can be moved to other positions, or have none.
    pub fn has_movable_keys(self) -> bool {
        self.ropes().all(|found| match (found, find(self.queries)) {
            (Found::Nothing, Found::Nothing) => true,
            (Found::Rope(node, _), Found::Rope(first, _)) => {
                node.fields().op_params == first.fields().op_params
                    && node.shape()[0] == first.shape()[0]
                    && (node.shape()[0] == self.queries.shape()[0] || self.is_latent())
                    && node.fields().op_params[MODE] != sys::LLAMA_ROPE_TYPE_VISION
            }
            _ => false,
        })
    }

    /// Whether its one key is its value, and then a part that RoPE turns.
    fn is_latent(self) -> bool {
        self.new_rows.is_some_and(|[keys, values]| {
            keys.fields().op == sys::GGML_OP_CONCAT && keys.source(0) == values
        })
    }

    /// The dimensions of a key that come before those of the RoPE `node`.
    fn before(self, node: Tensor<'_>) -> usize {
        if self.is_latent() { self.queries.shape()[0] - node.shape()[0] } else { 0 }
    }

    /// The dimensions that turn together, the fastest first.
    pub fn pairs(self) -> impl Iterator<Item = [usize; 2]> + use<> {
        let (parameters, before) = match find(self.queries) {
            Found::Rope(node, _) => (node.fields().op_params, self.before(node)),
            _ => Default::default(),
        };
        let (half, offset) = (parameters[DIMS] as usize / 2, before + parameters[OFFSET] as usize);
        (0..half).map(move |i| match parameters[MODE] {
            sys::LLAMA_ROPE_TYPE_NORM => [offset + 2 * i, offset + 2 * i + 1],
            _ => [offset + i, offset + half + i],
        })
    }

    /// Its keys must be movable.
    pub fn rope(self) -> Rope {
        let Found::Rope(node, hadamard) = find(self.queries) else { return Rope::default() };
        let (parameters, before) = (node.fields().op_params, self.before(node));
        let mut probe = vec![0.0; node.shape()[0]];
        self.pairs().for_each(|[x, _]| probe[x - before] = 1.0);
        let turned = at_position_one(node, &probe);
        let angle =
            |[x, y]: [usize; 2]| f64::from(turned[y - before]).atan2(turned[x - before].into());
        Rope {
            angles: self.pairs().map(angle).collect(),
            offset: before + parameters[OFFSET] as usize,
            is_interleaved: parameters[MODE] == sys::LLAMA_ROPE_TYPE_NORM,
            hadamard,
        }
    }

    /// Has its RoPE nodes read `positions` in place of llama.cpp's, which they must be shaped like.
    pub(super) fn redirect(self, positions: Tensor<'g>) {
        for found in self.ropes() {
            if let Found::Rope(node, _) = found
                && node.source(1).shape() == positions.shape()
            {
                // SAFETY: the graph is still being built, on this thread, and the shapes agree.
                unsafe { (*node.raw()).src[1] = self.graph.push(positions).raw() };
            }
        }
    }
}

/// What the RoPE `node` makes of `head` at position 1, on the CPU.
fn at_position_one(node: Tensor<'_>, head: &[f32]) -> Vec<f32> {
    let factors = node.sources().nth(2).map(Tensor::to_vec);
    let mem_size = (64 << 10) + 8 * size_of_val(head);
    // SAFETY: the context has room for four small tensors, a graph and its scratch, and is ours
    // until it is freed. Each tensor is written and read within its size.
    unsafe {
        let mem_buffer = ptr::null_mut();
        let context =
            sys::ggml_init(sys::ggml_init_params { mem_size, mem_buffer, no_alloc: false });
        let tensor = |kind, words: &[u32]| {
            let tensor = sys::ggml_new_tensor_1d(context, kind, words.len() as i64);
            (*tensor).data.cast::<u32>().copy_from_nonoverlapping(words.as_ptr(), words.len());
            tensor
        };
        let input = tensor(F32, bytemuck::cast_slice(head));
        let output = sys::ggml_dup_tensor(context, input);
        ((*output).op, (*output).op_params) = (sys::GGML_OP_ROPE, node.fields().op_params);
        ((*output).src[0], (*output).src[1]) = (input, tensor(I32, &[1, 1, 1, 0]));
        (*output).src[2] =
            factors.map_or(ptr::null_mut(), |f| tensor(F32, bytemuck::cast_slice(&f)));
        let graph = sys::ggml_new_graph_custom(context, 8, false);
        sys::ggml_build_forward_expand(graph, output);
        sys::ggml_graph_compute_with_ctx(context, graph, 1);
        let turned = std::slice::from_raw_parts((*output).data.cast::<f32>(), head.len()).to_vec();
        sys::ggml_free(context);
        turned
    }
}

/// The positions that RoPE is given for a batch in the layers that the hooks claim, where those are
/// not the tokens' own.
#[derive(Default)]
pub(super) struct Positions {
    values: Vec<i32>,
    buffer: Option<Buffer<1>>,
    /// Counts allocations: a graph that was built on an earlier one must not run again.
    pub generation: u64,
}

impl Positions {
    /// Lays `positions` out as llama.cpp does. M-RoPE has four lists, of which text leaves the last 0.
    pub fn set(&mut self, positions: impl Iterator<Item = usize>, is_mrope: bool) -> Result<()> {
        self.values.clear();
        self.values.extend(positions.map(|position| position as i32));
        let tokens = self.values.len();
        if is_mrope {
            (0..2).for_each(|_| self.values.extend_from_within(..tokens));
            self.values.resize(4 * tokens, 0);
        }
        let shape = [self.values.len(), 1, 1];
        if self.tensor().is_none_or(|tensor| tensor.shape() != shape) {
            self.generation += 1;
            self.buffer = Some(Buffer::new(Placement::host(), [(I32, shape)])?);
        }
        self.tensor().inspect(|tensor| tensor.write(0, &self.values));
        Ok(())
    }

    pub fn tensor(&self) -> Option<Tensor<'_>> {
        self.buffer.as_ref().map(|buffer| buffer.tensors()[0])
    }
}
