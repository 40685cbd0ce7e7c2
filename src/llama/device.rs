//! The device that holds a layer, and running small graphs of our own on it.

use std::ptr::NonNull;

use llama_cpp_sys_2 as sys;

use super::{graph::Graph, string, tensor::Tensor};
use crate::error::{Error, Result};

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

    fn device(self) -> sys::ggml_backend_dev_t {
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

    /// Such as `CPU`, `CUDA0` or `RPC0[host:port]`.
    pub fn name(self) -> String {
        // SAFETY: the name lives as long as the buffer type.
        unsafe { string(sys::ggml_backend_buft_name(self.0)) }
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
    super::init();
    let of_type = |kind| -> Vec<_> {
        // SAFETY: the indices are in range, and devices are static.
        unsafe {
            let all = (0..sys::ggml_backend_dev_count()).map(|i| sys::ggml_backend_dev_get(i));
            all.filter(|&device| sys::ggml_backend_dev_type(device) == kind).collect()
        }
    };
    let discrete = of_type(sys::GGML_BACKEND_DEVICE_TYPE_GPU);
    if discrete.is_empty() { of_type(sys::GGML_BACKEND_DEVICE_TYPE_IGPU) } else { discrete }
}

/// Runs graphs on one device, beside llama.cpp's own.
pub struct Device {
    placement: Placement,
    backend: NonNull<sys::ggml_backend>,
    allocator: sys::ggml_gallocr_t,
}

// SAFETY: a back end may be used by any one thread at a time, which `&mut self` ensures.
unsafe impl Send for Device {}

impl Device {
    pub fn open(placement: Placement, threads: usize) -> Result<Self> {
        // SAFETY: the device is static; `Drop` frees what is made here.
        unsafe {
            let backend = sys::ggml_backend_dev_init(placement.device(), std::ptr::null());
            let backend = NonNull::new(backend).ok_or_else(|| {
                Error::Backend(format!("{} could not be opened; try -ngl 0", placement.name()))
            })?;
            if placement.is_cpu() {
                sys::ggml_backend_cpu_set_n_threads(backend.as_ptr(), threads as i32);
            }
            Ok(Self { placement, backend, allocator: sys::ggml_gallocr_new(placement.raw()) })
        }
    }

    /// Fills `inputs` and runs `graph`, whose outputs can then be read until the next run.
    /// Returns false, having done nothing, if the device lacks one of its operations.
    pub fn run(&mut self, graph: Graph<'_>, inputs: &[(Tensor<'_>, &[u8])]) -> Result<bool> {
        if self.placement.lacks(graph).is_some() {
            return Ok(false);
        }
        // SAFETY: the graph is live. It is planned afresh, since ggml would reuse the plan of any
        // graph with as many nodes.
        let allocated = unsafe {
            sys::ggml_gallocr_reserve(self.allocator, graph.raw())
                && sys::ggml_gallocr_alloc_graph(self.allocator, graph.raw())
        };
        if !allocated {
            return Err(self.placement.out_of_memory(1));
        }
        for (tensor, data) in inputs {
            tensor.write(0, data);
        }
        // SAFETY: every tensor of the graph is now allocated on this device.
        match unsafe { sys::ggml_backend_graph_compute(self.backend.as_ptr(), graph.raw()) } {
            sys::GGML_STATUS_SUCCESS => Ok(true),
            _ => Err(Error::Backend(format!("{} failed; try -ngl 0", self.placement.name()))),
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: we own both.
        unsafe {
            sys::ggml_gallocr_free(self.allocator);
            sys::ggml_backend_free(self.backend.as_ptr());
        }
    }
}
