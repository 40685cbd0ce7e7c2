//! Tensors in host memory that a device's kernels read and write where they lie.
//!
//! CUDA and ROCm can address any pinned memory, and Vulkan imports memory that it is given. Managed
//! memory is never used: more of it than a card has free can hang the card.

use std::{
    ffi::c_void,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use llama_cpp_sys_2 as sys;

use super::{
    device::Placement,
    graph::Graph,
    tensor::{Buffer, I32, Kind, Tensor, row_bytes},
};
use crate::error::{Error, Result};

/// Vulkan imports whole pages, of at most this size. As much is left after each tensor, since CUDA pads some.
const PAGE: usize = 1 << 16;

/// The bytes that this process has mapped.
static MAPPED: AtomicUsize = AtomicUsize::new(0);

unsafe extern "C" {
    fn ripple_buffer_over(
        kind: sys::ggml_backend_buffer_type_t,
        device: sys::ggml_backend_dev_t,
        memory: *mut c_void,
        size: usize,
        is_pinned: bool,
    ) -> sys::ggml_backend_buffer_t;
}

/// Why the device of `placement` is not given mapped memory.
pub fn obstacle(placement: Placement) -> Option<String> {
    let name = placement.name();
    if name.starts_with("RPC") {
        Some("a worker cannot read this machine's memory".into())
    } else if placement.is_cpu() || placement.is_cuda() || name.starts_with("Vulkan") {
        placement.is_integrated().then(|| format!("{name} has no memory of its own"))
    } else {
        Some(format!("{name} has no memory of its own, or cannot read the host's"))
    }
}

/// `N` tensors that start as zeros, as the device sees them and as the host does.
pub struct Mapped<const N: usize> {
    device: Buffer<N>,
    host: Buffer<N>,
    /// Dropped after the two that lie in it.
    memory: Buffer<1>,
}

impl<const N: usize> Mapped<N> {
    /// Fails if the process would then have mapped more than `limit` bytes.
    pub fn new(
        placement: Placement,
        tensors: [(Kind, [usize; 3]); N],
        limit: usize,
    ) -> Result<Self> {
        let failed = |problem: &str| Error::Backend(format!("{} {problem}", placement.name()));
        let mut size = 0;
        let offsets = tensors.map(|(kind, [dims, rows, heads])| {
            let offset = size;
            size += (row_bytes(kind, dims) * rows * heads + PAGE / 2).next_multiple_of(PAGE);
            offset
        });
        if MAPPED.load(Relaxed) + size > limit {
            let mib = limit >> 20;
            return Err(Error::Backend(format!(
                "the rows outgrow --host-budget, which is {mib} MiB"
            )));
        }
        let source = if placement.is_cuda() { placement.pinned() } else { Placement::host() };
        let memory = Buffer::new(source, [(I32, [(size + PAGE) / 4, 1, 1])]).ok();
        // CUDA gives ordinary memory when it can pin no more.
        let memory = memory.filter(|memory| memory.placement() == source);
        let memory = memory.ok_or_else(|| failed("can get no more of the host's memory"))?;
        let start = memory.tensors()[0].host_data();
        let start = start.wrapping_add(start.align_offset(PAGE)).cast::<c_void>();

        let over = |placement: Placement| {
            let (kind, device, is_pinned) =
                (placement.raw(), placement.device(), placement.is_cuda());
            // SAFETY: `memory` has `size` bytes from `start` on, and outlives the buffer, in which
            // each tensor has a range to itself.
            unsafe {
                Buffer::over(
                    ripple_buffer_over(kind, device, start, size, is_pinned),
                    tensors,
                    offsets,
                )
            }
        };
        let both = over(placement).zip(over(Placement::host()));
        let (device, host) = both.ok_or_else(|| failed("cannot address the host's memory"))?;
        let mut arena = Graph::arena(4 * N);
        let g = Graph::new(&mut arena);
        for (kind, shape) in tensors {
            g.push(g.get_rows(g.leaf(kind, shape), g.leaf(I32, [1, shape[2], 1])));
        }
        if placement.lacks(g).is_some() {
            return Err(failed("cannot address so many rows at once"));
        }
        MAPPED.fetch_add(memory.size(), Relaxed);
        Ok(Self { device, host, memory })
    }

    /// For the device's graphs.
    pub fn tensors(&self) -> [Tensor<'_>; N] {
        self.device.tensors()
    }

    /// The same, for the host to read and write between graphs.
    pub fn host_tensors(&self) -> [Tensor<'_>; N] {
        self.host.tensors()
    }

    /// The bytes that are allocated.
    pub fn size(&self) -> usize {
        self.memory.size()
    }
}

impl<const N: usize> Drop for Mapped<N> {
    fn drop(&mut self) {
        MAPPED.fetch_sub(self.size(), Relaxed);
    }
}
