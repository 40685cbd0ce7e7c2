//! ggml tensors, and the buffers that own them.

use std::{marker::PhantomData, ptr::NonNull};

use llama_cpp_sys_2 as sys;

use super::device::Placement;
use crate::{error::Result, os};

/// The type of a tensor's elements.
pub type Kind = sys::ggml_type;
pub const F32: Kind = sys::GGML_TYPE_F32;
pub const F16: Kind = sys::GGML_TYPE_F16;
pub const I32: Kind = sys::GGML_TYPE_I32;
pub const Q8_0: Kind = sys::GGML_TYPE_Q8_0;
pub const Q4_0: Kind = sys::GGML_TYPE_Q4_0;
pub const Q1_0: Kind = sys::GGML_TYPE_Q1_0;

/// A tensor that something else owns for `'a`. Its data may be on any device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tensor<'a>(NonNull<sys::ggml_tensor>, PhantomData<&'a ()>);

impl<'a> Tensor<'a> {
    /// # Safety
    /// `raw` is null or a tensor that lives for `'a`.
    pub(super) unsafe fn from_raw(raw: *mut sys::ggml_tensor) -> Option<Self> {
        NonNull::new(raw).map(|raw| Self(raw, PhantomData))
    }

    pub(super) fn raw(self) -> *mut sys::ggml_tensor {
        self.0.as_ptr()
    }

    pub(super) fn fields(&self) -> &sys::ggml_tensor {
        // SAFETY: the tensor lives for `'a`, and only the thread that builds a graph changes it.
        unsafe { self.0.as_ref() }
    }

    /// Tells this tensor from the others of its graph.
    pub fn id(self) -> usize {
        self.raw() as usize
    }

    /// The size of each dimension, innermost first.
    pub fn shape(self) -> [usize; 3] {
        std::array::from_fn(|i| self.fields().ne[i] as usize)
    }

    /// The bytes from one index to the next in each dimension.
    pub fn strides(self) -> [usize; 3] {
        std::array::from_fn(|i| self.fields().nb[i])
    }

    pub fn kind(self) -> Kind {
        self.fields().type_
    }

    /// The bytes from its first element to the end of its last.
    pub fn size(self) -> usize {
        // SAFETY: reads the shape of a live tensor.
        unsafe { sys::ggml_nbytes(self.raw()) }
    }

    /// Whether this is one of the model's tensors, of type `kind`, and not one that the graph computes.
    pub fn is_weight(self, kind: Kind) -> bool {
        self.kind() == kind && !self.fields().buffer.is_null()
    }

    /// A model that is only loaded to be measured has none.
    pub fn has_data(self) -> bool {
        !self.fields().data.is_null()
    }

    pub fn is_contiguous(self) -> bool {
        // SAFETY: reads the shape of a live tensor.
        unsafe { sys::ggml_is_contiguous(self.raw()) }
    }

    /// The input `index` of the operation that makes this tensor.
    pub fn source(self, index: usize) -> Self {
        // SAFETY: a node's sources outlive it.
        unsafe { Self::from_raw(self.fields().src[index]) }.expect("the node has this source")
    }

    /// All of those.
    pub(super) fn sources(self) -> impl Iterator<Item = Self> {
        // SAFETY: a node's sources outlive it.
        self.fields().src.into_iter().filter_map(|raw| unsafe { Self::from_raw(raw) })
    }

    /// Copies data from the device, starting `offset` bytes in.
    pub fn read<T: bytemuck::Pod>(self, offset: usize, out: &mut [T]) {
        let size = self.checked(offset, size_of_val(out));
        // SAFETY: the range is in an allocated tensor, and any bytes are a valid `T`.
        unsafe { sys::ggml_backend_tensor_get(self.raw(), out.as_mut_ptr().cast(), offset, size) }
    }

    /// Copies data to the device, starting `offset` bytes in.
    pub fn write<T: bytemuck::Pod>(self, offset: usize, data: &[T]) {
        let size = self.checked(offset, size_of_val(data));
        // SAFETY: the range is in an allocated tensor.
        unsafe { sys::ggml_backend_tensor_set(self.raw(), data.as_ptr().cast(), offset, size) }
    }

    /// All of a contiguous F32 tensor.
    pub fn to_vec(self) -> Vec<f32> {
        let mut values = vec![0.0; self.size() / size_of::<f32>()];
        self.read(0, &mut values);
        values
    }

    fn checked(self, offset: usize, size: usize) -> usize {
        assert!(self.has_data() && offset + size <= self.size());
        size
    }

    /// The address of the data, which must be in host memory.
    pub fn host_data(self) -> *mut u8 {
        let buffer = self.fields().buffer;
        // SAFETY: a tensor's buffer outlives it.
        assert!(!buffer.is_null() && unsafe { sys::ggml_backend_buffer_is_host(buffer) });
        self.fields().data.cast()
    }

    /// The data, which must be in host memory.
    ///
    /// # Safety
    /// Nothing writes to the tensor while the slice is in use.
    pub unsafe fn host_bytes(self) -> &'a [u8] {
        // SAFETY: `size` bytes are allocated there; the rest is the caller's promise.
        unsafe { std::slice::from_raw_parts(self.host_data(), self.size()) }
    }
}

/// A ggml context that holds the descriptions of tensors, but not their data.
pub struct Arena {
    raw: NonNull<sys::ggml_context>,
    pub(super) tensors: usize,
}

impl Arena {
    /// With room for `tensors` tensors and `extra` bytes.
    pub fn new(tensors: usize, extra: usize) -> Self {
        // SAFETY: ggml allocates the memory itself, and aborts as Rust does when there is none.
        let raw = unsafe {
            let mem_size = tensors * sys::ggml_tensor_overhead() + extra;
            let mem_buffer = std::ptr::null_mut();
            sys::ggml_init(sys::ggml_init_params { mem_size, mem_buffer, no_alloc: true })
        };
        Self { raw: NonNull::new(raw).expect("ggml_init never returns null"), tensors }
    }

    pub(super) fn raw(&self) -> *mut sys::ggml_context {
        self.raw.as_ptr()
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: we own the context, and its tensors borrow from us.
        unsafe { sys::ggml_free(self.raw()) }
    }
}

/// `N` tensors that start as zeros, in one allocation on one device.
pub struct Buffer<const N: usize> {
    raw: NonNull<sys::ggml_backend_buffer>,
    tensors: [*mut sys::ggml_tensor; N],
    _descriptions: Arena,
}

// SAFETY: ggml's buffers are not tied to the thread that made them.
unsafe impl<const N: usize> Send for Buffer<N> {}
// SAFETY: a shared one gives out only its tensors' descriptions, which never change. Their data is the
// device's to guard.
unsafe impl<const N: usize> Sync for Buffer<N> {}

impl<const N: usize> Buffer<N> {
    /// No dimension may be 0, and a row of a quantized type is whole blocks.
    pub fn new(placement: Placement, tensors: [(Kind, [usize; 3]); N]) -> Result<Self> {
        let arena = Arena::new(N, 0);
        // SAFETY: the arena has room for `N` tensors, and outlives the buffer that is made of it.
        unsafe {
            let tensors = tensors.map(|(kind, [a, b, c])| {
                sys::ggml_new_tensor_3d(arena.raw(), kind, a as i64, b as i64, c as i64)
            });
            let raw = sys::ggml_backend_alloc_ctx_tensors_from_buft(arena.raw(), placement.raw());
            let Some(raw) = NonNull::new(raw) else {
                return Err(
                    placement.out_of_memory(tensors.map(|t| sys::ggml_nbytes(t)).iter().sum())
                );
            };
            // Masked rows still reach some kernels, and must not hold NaN.
            sys::ggml_backend_buffer_clear(raw.as_ptr(), 0);
            Ok(Self { raw, tensors, _descriptions: arena })
        }
    }

    /// Takes over `raw`, with `tensors` at these `offsets`. `None` if it is null.
    ///
    /// # Safety
    /// `raw` has room for each, and its memory outlives the result.
    pub(super) unsafe fn over(
        raw: sys::ggml_backend_buffer_t,
        tensors: [(Kind, [usize; 3]); N],
        offsets: [usize; N],
    ) -> Option<Self> {
        let (raw, arena) = (NonNull::new(raw)?, Arena::new(N, 0));
        // SAFETY: the arena has room for `N` tensors; the rest is the caller's promise.
        let tensors = std::array::from_fn(|i| unsafe {
            let (kind, [a, b, c]) = tensors[i];
            let tensor = sys::ggml_new_tensor_3d(arena.raw(), kind, a as i64, b as i64, c as i64);
            let data =
                sys::ggml_backend_buffer_get_base(raw.as_ptr()).wrapping_byte_add(offsets[i]);
            sys::ggml_backend_tensor_alloc(raw.as_ptr(), tensor, data);
            tensor
        });
        Some(Self { raw, tensors, _descriptions: arena })
    }

    pub(super) fn placement(&self) -> Placement {
        // SAFETY: the buffer is live.
        Placement(unsafe { sys::ggml_backend_buffer_get_type(self.raw.as_ptr()) })
    }

    pub fn tensors(&self) -> [Tensor<'_>; N] {
        // SAFETY: they live as long as `self`.
        self.tensors.map(|raw| unsafe { Tensor::from_raw(raw) }.expect("made in `new`"))
    }

    /// The bytes that are allocated.
    pub fn size(&self) -> usize {
        // SAFETY: the buffer is live.
        unsafe { sys::ggml_backend_buffer_get_size(self.raw.as_ptr()) }
    }
}

impl<const N: usize> Drop for Buffer<N> {
    fn drop(&mut self) {
        let raw = self.raw.as_ptr();
        // SAFETY: we own the buffer, and its tensors borrow from us.
        unsafe {
            if sys::ggml_backend_buffer_get_type(raw) == sys::ggml_backend_cpu_buffer_type() {
                // The allocator would keep the pages, and a store that shrinks would make the process grow.
                os::discard(sys::ggml_backend_buffer_get_base(raw).cast(), self.size());
            }
            sys::ggml_backend_buffer_free(raw);
        }
    }
}

/// The bytes of `values` values, which are whole blocks.
pub fn row_bytes(kind: Kind, values: usize) -> usize {
    // SAFETY: only computes a size, of a type that ggml gave us.
    unsafe { sys::ggml_row_size(kind, values as i64) }
}

/// The values in `bytes` bytes.
pub fn values_in(kind: Kind, bytes: u64) -> u64 {
    // SAFETY: as above.
    unsafe { bytes / sys::ggml_type_size(kind).max(1) as u64 * sys::ggml_blck_size(kind) as u64 }
}

/// Turns the bytes of one row of type `kind` into floats. A type that is no number gives zeros.
pub fn dequantize(kind: Kind, row: &[u8], out: &mut [f32]) {
    assert_eq!(row.len(), row_bytes(kind, out.len()));
    // SAFETY: the traits are static, and the lengths have been checked.
    unsafe {
        match (*sys::ggml_get_type_traits(kind)).to_float {
            Some(convert) => convert(row.as_ptr().cast(), out.as_mut_ptr(), out.len() as i64),
            None if kind == F32 => bytemuck::cast_slice_mut(out).copy_from_slice(row),
            None => out.fill(0.0),
        }
    }
}

/// The inverse of [`dequantize`], as the CPU's graphs do it.
pub fn quantize(kind: Kind, values: &[f32], row: &mut [u8]) {
    // SAFETY: the lengths are checked, and every cache type has `from_float`.
    unsafe {
        assert_eq!(row.len(), row_bytes(kind, values.len()));
        let convert = (*sys::ggml_get_type_traits_cpu(kind)).from_float.expect("a cache type");
        convert(values.as_ptr(), row.as_mut_ptr().cast(), values.len() as i64);
    }
}
