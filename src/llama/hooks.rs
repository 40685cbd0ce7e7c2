//! The Rust side of `patches/`: llama.cpp calls a context's [`Hooks`] while it works on it.

use std::{cell::Cell, ffi::c_void, ptr};

use llama_cpp_sys_2 as sys;

use super::{
    device::Placement, graph::Graph, layers::Shape, tensor::Tensor, threads::without_unwinding,
};
use crate::error::{Error, Result};

/// A layer whose cache llama.cpp is about to allocate: `llama_kv_hook_layer`.
#[repr(C)]
pub struct Offer {
    buffer_type: sys::ggml_backend_buffer_type_t,
    pub layer: u32,
    pub cells: u32,
    pub heads: u32,
    pub kv_heads: u32,
    pub key_dims: u32,
    /// 0 under multi-head latent attention, where a value is the start of its key.
    pub value_dims: u32,
    pub sliding: bool,
}

impl Offer {
    /// The size of a latent value is only known once the layer attends.
    pub fn shape(&self) -> Shape {
        Shape {
            heads: self.heads as usize,
            kv_heads: self.kv_heads as usize,
            dims: [self.key_dims as usize, self.value_dims as usize],
            is_latent: self.value_dims == 0,
        }
    }

    pub fn placement(&self) -> Placement {
        Placement(self.buffer_type)
    }
}

/// A layer's attention, about to be built.
#[derive(Clone, Copy)]
pub struct Call<'g> {
    pub graph: Graph<'g>,
    pub layer: usize,
    /// `[dims, heads, tokens]`, after RoPE.
    pub queries: Tensor<'g>,
    /// Keys and values, `[dims, kv heads, tokens]`; none if the layer reads another's cache.
    pub new_rows: Option<[Tensor<'g>; 2]>,
    pub sinks: Option<Tensor<'g>>,
    pub scale: f32,
    /// 0 for none.
    pub softcap: f32,
    /// Whether it needs more than a causal mask: ALiBi, say.
    pub biased: bool,
}

impl<'g> Call<'g> {
    /// The same for one of its tokens.
    pub fn of_token(self, token: usize) -> Self {
        let one = |all: Tensor<'g>| {
            let [dims, heads, _] = all.shape();
            self.graph.part(all, [dims, heads, 1], token * all.strides()[2])
        };
        Self {
            queries: one(self.queries),
            new_rows: self.new_rows.map(|rows| rows.map(one)),
            ..self
        }
    }

    /// The same with its queries and rows in host memory, to which they go in one transfer.
    pub fn on_host(self) -> Self {
        let g = self.graph;
        let (all, mut offset) =
            (g.to_host(g.chain(self.queries, self.new_rows.into_iter().flatten())), 0);
        let mut next = |like: Tensor<'g>| {
            let [dims, heads, tokens] = like.shape();
            let view = g.view(all, like.shape(), [dims * 4, dims * heads * 4], offset);
            offset += dims * heads * tokens * 4;
            view
        };
        Self {
            queries: next(self.queries),
            new_rows: self.new_rows.map(|rows| rows.map(next)),
            ..self
        }
    }

    /// An output with no attention behind it, for heads whose values have `dims` dimensions.
    pub fn placeholder(self, dims: usize) -> Tensor<'g> {
        let [_, heads, tokens] = self.queries.shape();
        let rows = self.new_rows.into_iter().flatten();
        self.graph.placeholder([dims * heads, tokens, 1], self.queries, rows)
    }
}

/// Takes over the cache and the attention of some layers of one context.
///
/// # Safety
/// llama.cpp keeps the graph that was built last, and runs it again for hooks of the same identity
/// while [`Self::can_reuse`] says so. All that [`Self::attend`] put in it must live until then.
pub unsafe trait Hooks {
    /// Appends what tells these hooks from all others that put anything in a graph.
    fn identify(&self, _identity: &mut Vec<u64>) {}
    /// Whether llama.cpp is to build the graph that it would without hooks.
    fn is_stock(&self) -> bool {
        false
    }
    /// Whether this layer's cache is ours.
    fn claim(&mut self, offer: &Offer) -> bool;
    /// The bytes that a claimed layer will take, for a context that is only created to be measured.
    fn estimate(&self, _layer: usize) -> usize {
        0
    }
    /// Whether the cache of `source`, which `layer` reads too, is ours.
    fn share(&mut self, layer: usize, source: usize) -> bool;
    /// The attention's output, `[dims * heads, tokens]`, or `None` for a layer that is not ours.
    /// Graphs are also built only to be measured, so this must not change what is cached.
    fn attend<'g>(&'g mut self, call: Call<'g>) -> Option<Tensor<'g>>;
    /// Whether the last graph still fits.
    fn can_reuse(&self) -> bool;
    /// The eval callback's question: should the graph pause after `node`?
    fn watches(&self, _node: Tensor<'_>) -> bool {
        false
    }
    /// The eval callback: `node` has been computed.
    fn computed(&mut self, _node: Tensor<'_>) {}
}

/// `llama_kv_hook_attn`.
#[repr(C)]
struct RawCall {
    context: *mut sys::ggml_context,
    graph: *mut sys::ggml_cgraph,
    scheduler: sys::ggml_backend_sched_t,
    cpu: sys::ggml_backend_t,
    tensors: [*mut sys::ggml_tensor; 4],
    layer: u32,
    scale: f32,
    softcap: f32,
    biased: bool,
}

/// `llama_kv_hooks`.
#[repr(C)]
struct Table {
    user: *mut c_void,
    claim: unsafe extern "C" fn(*mut c_void, *const Offer) -> bool,
    estimate: unsafe extern "C" fn(*mut c_void, u32) -> usize,
    share: unsafe extern "C" fn(*mut c_void, u32, u32) -> bool,
    attend: unsafe extern "C" fn(*mut c_void, *const RawCall) -> *mut sys::ggml_tensor,
    can_reuse: unsafe extern "C" fn(*mut c_void) -> bool,
    tokens_only: bool,
    positions: *const i32,
}

unsafe extern "C" {
    fn llama_kv_hooks_set(hooks: *const Table);
}

/// What is particular to one call.
#[derive(Default)]
pub(super) struct Overrides<'a> {
    /// Whether these hooks built the graph that llama.cpp has.
    pub built_last_graph: bool,
    /// The positions that RoPE reads in the layers that the hooks claim.
    pub written_at: Option<Tensor<'a>>,
    /// Unless it is empty, those that the graph gets in place of the batch's, which are as many.
    pub positions: &'a [i32],
}

/// The hooks of a context that is all llama.cpp's.
pub struct Unhooked;

// SAFETY: claims nothing, and puts nothing in a graph.
unsafe impl Hooks for Unhooked {
    fn is_stock(&self) -> bool {
        true
    }

    fn claim(&mut self, _: &Offer) -> bool {
        false
    }

    fn share(&mut self, _: usize, _: usize) -> bool {
        false
    }

    fn attend<'g>(&'g mut self, _: Call<'g>) -> Option<Tensor<'g>> {
        None
    }

    fn can_reuse(&self) -> bool {
        true
    }
}

struct State<'a> {
    hooks: &'a mut dyn Hooks,
    built_last_graph: bool,
    written_at: Option<Tensor<'a>>,
    failure: Option<Error>,
}

thread_local! {
    /// The state of the call that this thread is in. The eval callback's own data cannot change.
    static CURRENT: Cell<*mut c_void> = const { Cell::new(ptr::null_mut()) };
}

/// Runs `work`, in which llama.cpp may create a context, or build and run a graph.
pub(super) fn during<T>(
    hooks: &mut dyn Hooks,
    Overrides { built_last_graph, written_at, positions }: Overrides<'_>,
    work: impl FnOnce() -> T,
) -> Result<T> {
    let tokens_only = !hooks.is_stock();
    let mut state = State { hooks, built_last_graph, written_at, failure: None };
    let table = Table {
        user: (&raw mut state).cast(),
        claim,
        estimate,
        share,
        attend,
        can_reuse,
        tokens_only,
        positions: if positions.is_empty() { ptr::null() } else { positions.as_ptr() },
    };
    CURRENT.set(table.user);
    // SAFETY: the table is withdrawn before it is dropped; `work` calls C and cannot unwind.
    let result = unsafe {
        llama_kv_hooks_set(&table);
        let result = work();
        llama_kv_hooks_set(ptr::null());
        result
    };
    CURRENT.set(ptr::null_mut());
    state.failure.map_or(Ok(result), Err)
}

/// # Safety
/// `user` is null, or the state of a call of `during` that this thread is in.
unsafe fn enter<T>(user: *mut c_void, work: impl FnOnce(&mut State<'_>) -> T) -> Option<T> {
    // SAFETY: the caller's promise; hooks do not call llama.cpp, so they never nest.
    let state = unsafe { user.cast::<State<'_>>().as_mut() }?;
    without_unwinding(|| work(state)).map_err(|e| state.failure = Some(e)).ok()
}

unsafe extern "C" fn claim(user: *mut c_void, offer: *const Offer) -> bool {
    // SAFETY: the patch passes the table's `user` and a live offer.
    unsafe { enter(user, |state| state.hooks.claim(&*offer)) }.unwrap_or(false)
}

unsafe extern "C" fn estimate(user: *mut c_void, layer: u32) -> usize {
    // SAFETY: the patch passes the table's `user`.
    unsafe { enter(user, |state| state.hooks.estimate(layer as usize)) }.unwrap_or(0)
}

unsafe extern "C" fn share(user: *mut c_void, layer: u32, source: u32) -> bool {
    let ask = |state: &mut State<'_>| state.hooks.share(layer as usize, source as usize);
    // SAFETY: the patch passes the table's `user`.
    unsafe { enter(user, ask) }.unwrap_or(true)
}

unsafe extern "C" fn can_reuse(user: *mut c_void) -> bool {
    // SAFETY: the patch passes the table's `user`.
    unsafe { enter(user, |state| state.built_last_graph && state.hooks.can_reuse()) }
        .unwrap_or(false)
}

unsafe extern "C" fn attend(user: *mut c_void, raw: *const RawCall) -> *mut sys::ggml_tensor {
    // SAFETY: the patch passes the table's `user`, and a call whose graph and tensors are live.
    unsafe {
        let raw = &*raw;
        let [Some(queries), keys, values, sinks] = raw.tensors.map(|t| Tensor::from_raw(t)) else {
            return ptr::null_mut();
        };
        let call = Call {
            graph: Graph::from_raw(raw.context, raw.graph, Some((raw.scheduler, raw.cpu))),
            layer: raw.layer as usize,
            queries,
            new_rows: keys.zip(values).map(<[_; 2]>::from),
            sinks,
            scale: raw.scale,
            softcap: raw.softcap,
            biased: raw.biased,
        };
        let build = |state: &mut State<'_>| {
            let Some(output) = state.hooks.attend(call) else { return ptr::null_mut() };
            state.written_at.inspect(|&positions| call.redirect(positions));
            output.raw()
        };
        // After a panic llama.cpp must not go looking for a cache that it never allocated.
        enter(user, build)
            .unwrap_or_else(|| call.placeholder(values.unwrap_or(queries).shape()[0]).raw())
    }
}

/// The eval callback.
pub(super) unsafe extern "C" fn evaluated(
    node: *mut sys::ggml_tensor,
    ask: bool,
    _: *mut c_void,
) -> bool {
    let user = CURRENT.get();
    // SAFETY: ggml passes a node of the running graph.
    unsafe {
        let Some(node) = Tensor::from_raw(node) else { return !ask };
        if ask {
            return enter(user, |state| state.hooks.watches(node)).unwrap_or(false);
        }
        enter(user, |state| state.hooks.computed(node));
        true
    }
}
