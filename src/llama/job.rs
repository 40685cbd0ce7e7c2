//! Running graphs of our own on a device, beside llama.cpp's.
//!
//! A transfer blocks for about as long whatever its size. So a job's inputs lie side by side in one
//! buffer and go up together, and its results come down together.

use std::{ops::Range, ptr::NonNull};

use llama_cpp_sys_2 as sys;

use super::{
    device::Placement,
    graph::Graph,
    tensor::{Arena, Buffer, I32, Kind, Tensor},
};
use crate::error::{Error, Result};

/// A job with this many nodes, or bytes to transfer, should be run before more is added.
const NODES: usize = 2048;
const BYTES: usize = 16 << 20;

unsafe extern "C" {
    fn ripple_graph_compute(
        backend: sys::ggml_backend_t,
        graph: *mut sys::ggml_cgraph,
    ) -> sys::ggml_status;
}

/// A graph, with what it is sent and what it gives back. Offsets are in words of 32 bits.
pub struct Job<'g> {
    pub graph: Graph<'g>,
    alignment: usize,
    sent: Vec<u32>,
    received: usize,
    inputs: Vec<(Tensor<'g>, usize)>,
    outputs: Vec<(Tensor<'g>, usize)>,
}

impl<'g> Job<'g> {
    /// Memory for a job that is [full](Self::is_full), and then some.
    pub fn arena() -> Arena {
        Graph::arena(2 * NODES)
    }

    pub fn new(arena: &'g mut Arena, placement: Placement) -> Self {
        Self {
            graph: Graph::new(arena),
            alignment: placement.alignment() / 4,
            sent: Vec::new(),
            received: 0,
            inputs: Vec::new(),
            outputs: Vec::new(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.graph.nodes() >= NODES || 4 * (self.sent.len() + self.received) >= BYTES
    }

    /// A tensor of 32-bit values that will have `data`.
    pub fn send<T: bytemuck::Pod>(
        &mut self,
        kind: Kind,
        shape: [usize; 3],
        data: &[T],
    ) -> Tensor<'g> {
        let (tensor, start) = (self.graph.leaf(kind, shape), self.sent.len());
        assert_eq!(tensor.size(), size_of_val(data));
        self.sent.resize(start + (tensor.size() / 4).next_multiple_of(self.alignment), 0);
        bytemuck::cast_slice_mut::<_, u8>(&mut self.sent[start..])[..tensor.size()]
            .copy_from_slice(bytemuck::cast_slice(data));
        self.inputs.push((tensor, start));
        tensor
    }

    /// Schedules `node`, which is no view. Returns where its values will be among the results.
    pub fn receive(&mut self, node: Tensor<'g>) -> Range<usize> {
        let (start, words) = (self.received, node.size() / 4);
        self.received += words.next_multiple_of(self.alignment);
        self.outputs.push((self.graph.output(node), start));
        start..start + words
    }
}

/// Runs the jobs of one device.
pub struct Device {
    placement: Placement,
    backend: NonNull<sys::ggml_backend>,
    allocator: sys::ggml_gallocr_t,
    /// A job's inputs, and then its outputs.
    staging: Option<Buffer<1>>,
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
            let allocator = sys::ggml_gallocr_new(placement.raw());
            Ok(Self { placement, backend, allocator, staging: None })
        }
    }

    /// Returns the job's results, or `None`, having done nothing, if the device lacks an operation.
    pub fn run(&mut self, job: Job<'_>) -> Result<Option<Vec<u32>>> {
        if self.placement.lacks(job.graph).is_some() {
            return Ok(None);
        }
        let words = (job.sent.len() + job.received).max(1);
        let staging = match self.staging.take().filter(|kept| kept.tensors()[0].shape()[0] >= words)
        {
            Some(kept) => kept,
            None => Buffer::new(self.placement, [(I32, [words, 1, 1])])?,
        };
        let [whole] = staging.tensors();
        let outputs = job.outputs.iter().map(|&(tensor, start)| (tensor, job.sent.len() + start));
        // SAFETY: the graph is live, and each tensor gets a range of `staging` to itself. The graph is
        // planned afresh, since ggml would reuse the plan of any graph with as many nodes.
        let allocated = unsafe {
            job.inputs.iter().copied().chain(outputs).all(|(tensor, start)| {
                let (buffer, data) = (whole.fields().buffer, whole.fields().data);
                sys::ggml_backend_tensor_alloc(
                    buffer,
                    tensor.raw(),
                    data.wrapping_byte_add(4 * start),
                ) == sys::GGML_STATUS_SUCCESS
            }) && sys::ggml_gallocr_reserve(self.allocator, job.graph.raw())
                && sys::ggml_gallocr_alloc_graph(self.allocator, job.graph.raw())
        };
        if !allocated {
            return Err(self.placement.out_of_memory(1));
        }
        whole.write(0, &job.sent);
        // SAFETY: every tensor of the graph is now allocated on this device.
        let status = unsafe { ripple_graph_compute(self.backend.as_ptr(), job.graph.raw()) };
        if status != sys::GGML_STATUS_SUCCESS {
            return Err(Error::Backend(format!("{} failed; try -ngl 0", self.placement.name())));
        }
        let mut results = vec![0; job.received];
        whole.read(4 * job.sent.len(), &mut results);
        self.staging = (staging.size() <= 2 * BYTES).then_some(staging);
        Ok(Some(results))
    }
}

#[cfg(test)]
impl Device {
    /// What its jobs have needed between their inputs and their outputs.
    pub fn scratch_bytes(&self) -> usize {
        // SAFETY: the allocator is live, and has one buffer.
        unsafe { sys::ggml_gallocr_get_buffer_size(self.allocator, 0) }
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
