//! The device that holds a layer.

use llama_cpp_sys_2 as sys;

use super::{graph::Graph, string};
use crate::error::Error;

/// The kind of memory that llama.cpp chose for a layer's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement(pub(super) sys::ggml_backend_buffer_type_t);

// SAFETY: buffer types are immutable, and live until the process ends.
unsafe impl Send for Placement {}
// SAFETY: as above.
unsafe impl Sync for Placement {}

impl Placement {
    /// Ordinary memory.
    pub fn host() -> Self {
        super::init();
        // SAFETY: returns a static.
        Self(unsafe { sys::ggml_backend_cpu_buffer_type() })
    }

    pub(super) fn raw(self) -> sys::ggml_backend_buffer_type_t {
        self.0
    }

    pub(super) fn device(self) -> sys::ggml_backend_dev_t {
        // SAFETY: devices are static. The CPU's own buffer type names none.
        unsafe {
            match sys::ggml_backend_buft_get_device(self.0) {
                none if none.is_null() => {
                    sys::ggml_backend_dev_by_type(sys::GGML_BACKEND_DEVICE_TYPE_CPU)
                }
                device => device,
            }
        }
    }

    /// Whether this is the memory of this machine's CPU.
    pub fn is_cpu(self) -> bool {
        // SAFETY: devices are static.
        unsafe { sys::ggml_backend_dev_type(self.device()) == sys::GGML_BACKEND_DEVICE_TYPE_CPU }
    }

    /// Whether it is a GPU that shares the host's memory.
    pub fn is_integrated(self) -> bool {
        // SAFETY: devices are static.
        unsafe { sys::ggml_backend_dev_type(self.device()) == sys::GGML_BACKEND_DEVICE_TYPE_IGPU }
    }

    /// Whether it is CUDA's, or ROCm's, which runs the same code.
    pub fn is_cuda(self) -> bool {
        ["CUDA", "ROCm"].iter().any(|name| self.name().starts_with(name))
    }

    /// The host memory that its device pins. Only a GPU has any.
    pub(super) fn pinned(self) -> Self {
        // SAFETY: devices and their buffer types are static.
        Self(unsafe { sys::ggml_backend_dev_host_buffer_type(self.device()) })
    }

    /// All the memory that its device has, in bytes.
    pub fn total_bytes(self) -> usize {
        self.memory()[1]
    }

    /// Its free bytes, and all. Only on Windows does the host say that any are in use.
    pub fn memory(self) -> [usize; 2] {
        let (mut free, mut total) = (0, 0);
        // SAFETY: devices are static, and both numbers outlive the call.
        unsafe { sys::ggml_backend_dev_memory(self.device(), &mut free, &mut total) };
        [free, total]
    }

    /// Whether its flash attention is known to work well on any number of rows. CUDA's wants them
    /// padded, and a worker does not say what it is.
    pub fn takes_any_length(self) -> bool {
        self.is_cpu() || self.name().starts_with("Vulkan")
    }

    /// Such as `CPU`, `CUDA0` or `RPC0[host:port]`.
    pub fn name(self) -> String {
        // SAFETY: the name lives as long as the buffer type.
        unsafe { string(sys::ggml_backend_buft_name(self.0)) }
    }

    /// The bytes that the start of a tensor must be a multiple of.
    pub fn alignment(self) -> usize {
        // SAFETY: buffer types are static.
        unsafe { sys::ggml_backend_buft_get_alignment(self.0) }.max(64)
    }

    /// The name of the first operation in `graph` that this device cannot run.
    pub fn lacks(self, graph: Graph<'_>) -> Option<String> {
        // SAFETY: the graph and its nodes are live, and operations have static names.
        unsafe {
            (0..sys::ggml_graph_n_nodes(graph.raw()))
                .map(|index| sys::ggml_graph_node(graph.raw(), index))
                .find(|&node| !sys::ggml_backend_dev_supports_op(self.device(), node))
                .map(|node| string(sys::ggml_op_desc(node)))
        }
    }

    pub(super) fn out_of_memory(self, bytes: usize) -> Error {
        Error::Backend(format!(
            "{} is out of memory: {} MiB more were needed; lower --budget, -c, -ub or -ngl",
            self.name(),
            bytes.div_ceil(1 << 20)
        ))
    }
}

/// The GPUs of this machine: the discrete ones, or else those built into the processor.
pub(super) fn gpus() -> Vec<sys::ggml_backend_dev_t> {
    let discrete = of_type(sys::GGML_BACKEND_DEVICE_TYPE_GPU);
    if discrete.is_empty() { of_type(sys::GGML_BACKEND_DEVICE_TYPE_IGPU) } else { discrete }
}

/// Those of both kinds.
pub(super) fn all_gpus() -> Vec<sys::ggml_backend_dev_t> {
    [sys::GGML_BACKEND_DEVICE_TYPE_GPU, sys::GGML_BACKEND_DEVICE_TYPE_IGPU].map(of_type).concat()
}

fn of_type(kind: sys::ggml_backend_dev_type) -> Vec<sys::ggml_backend_dev_t> {
    super::init();
    // SAFETY: the indices are in range, and devices are static.
    unsafe {
        let all = (0..sys::ggml_backend_dev_count()).map(|i| sys::ggml_backend_dev_get(i));
        all.filter(|&device| sys::ggml_backend_dev_type(device) == kind).collect()
    }
}
