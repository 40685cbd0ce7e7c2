//! Adding nodes to a ggml graph, be it llama.cpp's or our own.
//!
//! ggml aborts on shapes that do not fit. The callers derive theirs from the layer's description,
//! which was checked when the model was loaded.

use std::{marker::PhantomData, ptr};

use llama_cpp_sys_2 as sys;

use super::{
    tensor::{Arena, F32, Kind, Tensor, row_bytes, values_in},
    threads::Task,
};

type Scheduler = (sys::ggml_backend_sched_t, sys::ggml_backend_t);

/// A graph that is being built. Shapes are innermost first, as in ggml.
#[derive(Clone, Copy)]
pub struct Graph<'g> {
    context: *mut sys::ggml_context,
    raw: *mut sys::ggml_cgraph,
    /// For llama.cpp's graph: what assigns its nodes to devices, and the CPU among those.
    scheduler: Option<Scheduler>,
    owner: PhantomData<&'g ()>,
}

/// Calls a ggml function that makes a tensor.
macro_rules! node {
    ($graph:expr, $function:ident($($argument:expr),*)) => {
        // SAFETY: the context and the argument tensors live for `'g`, and so does the result.
        unsafe { Tensor::from_raw(sys::$function($graph.context, $($argument),*)) }
            .expect("ggml makes a tensor or aborts")
    };
}

impl<'g> Graph<'g> {
    /// Memory for one graph of our own, of up to `tensors` tensors.
    pub fn arena(tensors: usize) -> Arena {
        // SAFETY: only computes a size.
        Arena::new(tensors, unsafe { sys::ggml_graph_overhead_custom(tensors, false) })
    }

    /// An empty graph in what [`Self::arena`] returned.
    pub fn new(arena: &'g mut Arena) -> Self {
        // SAFETY: the arena has room for the graph, and stays borrowed.
        unsafe {
            sys::ggml_reset(arena.raw());
            let raw = sys::ggml_new_graph_custom(arena.raw(), arena.tensors, false);
            Self::from_raw(arena.raw(), raw, None)
        }
    }

    /// # Safety
    /// All live for `'g`.
    pub(super) unsafe fn from_raw(
        context: *mut sys::ggml_context,
        raw: *mut sys::ggml_cgraph,
        scheduler: Option<Scheduler>,
    ) -> Self {
        Self { context, raw, scheduler, owner: PhantomData }
    }

    pub(super) fn raw(self) -> *mut sys::ggml_cgraph {
        self.raw
    }

    /// Whether this is llama.cpp's graph, and the CPU is its only device.
    pub(super) fn is_for_cpu_alone(self) -> bool {
        // SAFETY: the scheduler outlives its graphs.
        let devices = |(scheduler, _)| unsafe { sys::ggml_backend_sched_get_n_backends(scheduler) };
        self.scheduler.map(devices) == Some(1)
    }

    /// The first and the last of the nodes so far, by their [`Tensor::id`].
    pub fn ends(self) -> [usize; 2] {
        assert!(self.nodes() > 0);
        // SAFETY: the graph is live, and has those nodes.
        [0, -1].map(|index| unsafe { sys::ggml_graph_node(self.raw, index) }.addr())
    }

    pub(super) fn nodes(self) -> usize {
        // SAFETY: the graph is live.
        unsafe { sys::ggml_graph_n_nodes(self.raw) as usize }
    }

    /// Schedules `tensor` and what it depends on, after all that was scheduled before.
    pub fn push(self, tensor: Tensor<'g>) -> Tensor<'g> {
        // SAFETY: both are live.
        unsafe { sys::ggml_build_forward_expand(self.raw, tensor.raw()) };
        tensor
    }

    /// [`Self::push`] for a tensor that is read once the graph has run.
    pub(super) fn output(self, tensor: Tensor<'g>) -> Tensor<'g> {
        // SAFETY: sets a flag of a live tensor.
        unsafe { sys::ggml_set_output(tensor.raw()) };
        self.push(tensor)
    }

    /// A tensor that no operation makes.
    pub fn leaf(self, kind: Kind, [a, b, c]: [usize; 3]) -> Tensor<'g> {
        node!(self, ggml_new_tensor_3d(kind, a as i64, b as i64, c as i64))
    }

    /// An F32 tensor of no particular value that stands in for an operation on some others. It reads
    /// them all: ggml never frees what nothing reads, and would reserve memory for every layer's.
    pub fn placeholder(
        self,
        shape: [usize; 3],
        first: Tensor<'g>,
        others: impl IntoIterator<Item = Tensor<'g>>,
    ) -> Tensor<'g> {
        let sum = |source: Tensor<'g>| node!(self, ggml_sum(source.raw()));
        let total = others.into_iter().map(sum).fold(sum(first), |a, b| self.add_in_place(a, b));
        self.repeat(total, shape)
    }

    /// A view with `strides` in bytes for its second and third dimensions.
    pub fn view(
        self,
        of: Tensor<'g>,
        shape: [usize; 3],
        strides: [usize; 2],
        offset: usize,
    ) -> Tensor<'g> {
        let [a, b, c] = shape.map(|size| size as i64);
        node!(self, ggml_view_3d(of.raw(), a, b, c, strides[0], strides[1], offset))
    }

    /// A block of `of`, with its strides, that starts `offset` bytes in.
    pub fn part(self, of: Tensor<'g>, shape: [usize; 3], offset: usize) -> Tensor<'g> {
        self.view(of, shape, [of.strides()[1], of.strides()[2]], offset)
    }

    /// The bytes of `of`, whose rows are contiguous, as values of `kind`. As F32, rows of any type
    /// are moved without being converted.
    pub fn reinterpret(self, of: Tensor<'g>, kind: Kind) -> Tensor<'g> {
        let bytes = row_bytes(of.kind(), of.shape()[0]);
        let values = values_in(kind, bytes as u64);
        assert_eq!(row_bytes(kind, values as usize), bytes);
        let view = self.part(of, of.shape(), 0);
        // SAFETY: the view is ours alone, and covers the same bytes afterwards.
        let (fields, size) = unsafe { (&mut *view.raw(), sys::ggml_type_size(kind)) };
        (fields.type_, fields.ne[0], fields.nb[0]) = (kind, values as i64, size);
        view
    }

    pub fn reshape(self, of: Tensor<'g>, [a, b, c]: [usize; 3]) -> Tensor<'g> {
        node!(self, ggml_reshape_3d(of.raw(), a as i64, b as i64, c as i64))
    }

    /// Swaps the second and third dimensions: tokens and heads.
    pub fn swap(self, of: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_permute(of.raw(), 0, 2, 1, 3))
    }

    pub fn contiguous(self, of: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_cont(of.raw()))
    }

    /// `of`, or a copy if it is not contiguous.
    pub fn packed(self, of: Tensor<'g>) -> Tensor<'g> {
        if of.is_contiguous() { of } else { self.contiguous(of) }
    }

    /// A copy of `of` in host memory.
    pub fn to_host(self, of: Tensor<'g>) -> Tensor<'g> {
        self.on_cpu(self.contiguous(of))
    }

    pub fn transpose(self, of: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_transpose(of.raw()))
    }

    pub fn repeat(self, of: Tensor<'g>, [a, b, c]: [usize; 3]) -> Tensor<'g> {
        node!(self, ggml_repeat_4d(of.raw(), a as i64, b as i64, c as i64, 1))
    }

    /// Each row of `first`, followed by that of `second`.
    pub fn join(self, first: Tensor<'g>, second: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_concat(first.raw(), second.raw(), 0))
    }

    /// The rows of `first`, and then those of `second`.
    pub fn stack(self, first: Tensor<'g>, second: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_concat(first.raw(), second.raw(), 1))
    }

    /// All values of `first`, and then those of `others`, in one row.
    pub fn chain(
        self,
        first: Tensor<'g>,
        others: impl IntoIterator<Item = Tensor<'g>>,
    ) -> Tensor<'g> {
        let flat =
            |of: Tensor<'g>| self.reshape(self.packed(of), [of.shape().iter().product(), 1, 1]);
        others.into_iter().map(flat).fold(flat(first), |all, next| self.join(all, next))
    }

    pub fn copy(self, from: Tensor<'g>, to: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_cpy(from.raw(), to.raw()))
    }

    pub fn get_rows(self, of: Tensor<'g>, rows: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_get_rows(of.raw(), rows.raw()))
    }

    pub fn set_rows(self, of: Tensor<'g>, values: Tensor<'g>, rows: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_set_rows(of.raw(), values.raw(), rows.raw()))
    }

    /// The dot product of every row of `a` with every row of `b`.
    pub fn dot(self, a: Tensor<'g>, b: Tensor<'g>) -> Tensor<'g> {
        let product = node!(self, ggml_mul_mat(a.raw(), b.raw()));
        // SAFETY: sets a parameter of a live tensor.
        unsafe { sys::ggml_prec_set_acc(product.raw(), sys::GGML_PREC_F32) };
        product
    }

    /// `addend` is repeated along any dimension in which it is smaller, as is `factor` below.
    pub fn add(self, to: Tensor<'g>, addend: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_add(to.raw(), addend.raw()))
    }

    pub fn multiply(self, of: Tensor<'g>, factor: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_mul(of.raw(), factor.raw()))
    }

    pub fn add_in_place(self, to: Tensor<'g>, addend: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_add_inplace(to.raw(), addend.raw()))
    }

    /// `whole`, once `change` has been made to a part of it. ggml never frees a tensor that has a view
    /// which nothing reads, and the result reads that one.
    pub fn after(self, change: Tensor<'g>, whole: Tensor<'g>) -> Tensor<'g> {
        let view = self.part(whole, whole.shape(), 0);
        // SAFETY: the view is ours alone. Its source only orders it; its data is found through `view_src`.
        unsafe { (*view.raw()).src[0] = change.raw() };
        view
    }

    pub fn scale(self, of: Tensor<'g>, factor: f32) -> Tensor<'g> {
        node!(self, ggml_scale(of.raw(), factor))
    }

    /// The natural logarithm, of `least` more than each value.
    pub fn log(self, of: Tensor<'g>, least: f32) -> Tensor<'g> {
        let raised: Tensor<'g> = node!(self, ggml_scale_bias(of.raw(), 1.0, least));
        node!(self, ggml_log(raised.raw()))
    }

    pub fn relu(self, of: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_relu(of.raw()))
    }

    /// The places of the `count` largest values of each row, in any order.
    pub fn top_k(self, of: Tensor<'g>, count: usize) -> Tensor<'g> {
        node!(self, ggml_top_k(of.raw(), count as i32))
    }

    pub fn tanh(self, of: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_tanh(of.raw()))
    }

    /// Scales each row to length 1.
    pub fn normalise(self, of: Tensor<'g>) -> Tensor<'g> {
        node!(self, ggml_l2_norm(of.raw(), 1e-12))
    }

    pub fn softmax(self, of: Tensor<'g>, scale: f32, sinks: Option<Tensor<'g>>) -> Tensor<'g> {
        let weights = node!(self, ggml_soft_max_ext(of.raw(), ptr::null_mut(), scale, 0.0));
        // SAFETY: sets a source of a live tensor; null means none.
        unsafe { sys::ggml_soft_max_add_sinks(weights.raw(), or_null(sinks)) };
        weights
    }

    /// The largest value of each column.
    pub fn column_max(self, of: Tensor<'g>) -> Tensor<'g> {
        self.pool(of, sys::GGML_OP_POOL_MAX)
    }

    /// The mean of each column.
    pub fn column_mean(self, of: Tensor<'g>) -> Tensor<'g> {
        self.pool(of, sys::GGML_OP_POOL_AVG)
    }

    fn pool(self, of: Tensor<'g>, op: sys::ggml_op_pool) -> Tensor<'g> {
        let rows = of.shape()[1] as i32;
        node!(self, ggml_pool_2d(of.raw(), op, 1, rows, 1, rows, 0.0, 0.0))
    }

    /// Flash attention over `[q, k, v, mask]`, set up as llama.cpp sets it up.
    pub fn flash_attention(
        self,
        [q, k, v, mask]: [Tensor<'g>; 4],
        sinks: Option<Tensor<'g>>,
        scale: f32,
        softcap: f32,
    ) -> Tensor<'g> {
        let [q, k, v, mask] = [q, k, v, mask].map(Tensor::raw);
        let result = node!(self, ggml_flash_attn_ext(q, k, v, mask, scale, 0.0, softcap));
        // SAFETY: sets a source and a parameter of a live tensor; null means no sinks.
        unsafe {
            sys::ggml_flash_attn_ext_add_sinks(result.raw(), or_null(sinks));
            sys::ggml_prec_set_acc(result.raw(), sys::GGML_PREC_F32);
        }
        result
    }

    /// An F32 tensor that `task` fills on all of the CPU's threads. ggml brings `sources` to the
    /// host first.
    ///
    /// # Safety
    /// `task` stays alive for as long as the graph may run.
    pub unsafe fn custom(
        self,
        shape: [usize; 3],
        sources: &[Tensor<'g>],
        task: &Task,
    ) -> Tensor<'g> {
        let [a, b, c] = shape.map(|size| size as i64);
        let mut sources: Vec<_> = sources.iter().map(|source| source.raw()).collect();
        let (count, sources) = (sources.len() as i32, sources.as_mut_ptr());
        let (entry, data) = task.entry();
        // Left to itself, the scheduler would send the node to a worker, which claims to support
        // everything, and would call our address there.
        self.on_cpu(node!(self, ggml_custom_4d(F32, a, b, c, 1, sources, count, entry, -1, data)))
    }

    fn on_cpu(self, node: Tensor<'g>) -> Tensor<'g> {
        if let Some((scheduler, cpu)) = self.scheduler {
            // SAFETY: all three are live.
            unsafe { sys::ggml_backend_sched_set_tensor_backend(scheduler, node.raw(), cpu) };
        }
        node
    }
}

fn or_null(tensor: Option<Tensor<'_>>) -> *mut sys::ggml_tensor {
    tensor.map_or(ptr::null_mut(), Tensor::raw)
}
