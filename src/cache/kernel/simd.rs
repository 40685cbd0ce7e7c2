//! The vector instructions that the kernel needs.
//!
//! All that takes a `Lanes` is `#[inline(always)]` and free of closures, so that it ends up inside
//! the one function that has the instructions enabled.

use pulp::Simd;

use crate::cache::format::BLOCK;

/// The logit of a row that a query cannot see. It is finite, so that differences are never NaN.
pub const NEVER: f32 = -1e30;

/// 16 bytes, repeated to fill any vector. Repeating them at each use would take as long as looking them up.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Table(pub [[u8; 16]; 4]);

/// What `pulp` lacks. Each load reads one vector's worth of elements, which must be in bounds.
pub trait Lanes: Simd {
    unsafe fn load_f16(self, from: *const u8) -> Self::f32s;
    unsafe fn load_i8(self, from: *const u8) -> Self::f32s;
    /// Four bits of each byte, `shift` bits up, less 8.
    unsafe fn load_nibbles(self, from: *const u8, shift: u32) -> Self::f32s;
    fn splat_f16(self, bits: u16) -> Self::f32s;
    /// The sum of each vector's lanes.
    fn sum_each(self, vectors: [Self::f32s; 4]) -> [f32; 4];
    /// Replaces each byte of `indices`, which is below 16, with that entry of `table`.
    #[inline(always)]
    fn look_up(self, table: &Table, mut indices: Self::u32s) -> Self::u32s {
        for byte in bytemuck::bytes_of_mut(&mut indices) {
            *byte = table.0[0][usize::from(*byte & 15)];
        }
        indices
    }
    /// Numbers below 2^23, as floats. With [`Self::HAS_PAIRS`] they can be any signed ones.
    #[inline(always)]
    fn to_floats(self, numbers: Self::u32s) -> Self::f32s {
        let magic = self.splat_f32s(8_388_608.0);
        let sum = self.or_u32s(numbers, self.transmute_u32s_f32s(magic));
        self.sub_f32s(self.transmute_f32s_u32s(sum), magic)
    }
    /// Whether it has [`Self::add_pairs`], which does the work of two multiplications of floats.
    const HAS_PAIRS: bool = false;
    /// Adds to each lane of `sums` the dot product of the two 16-bit integers in that lane of `a` and `b`.
    fn add_pairs(self, _a: Self::u32s, _b: Self::u32s, _sums: Self::u32s) -> Self::u32s {
        unreachable!("callers check `HAS_PAIRS`")
    }
    /// Asks for the cache line at `address`, which need not be valid.
    fn prefetch(self, _address: *const u8) {}
}

/// Work that can be done with any [`Lanes`].
pub trait Job {
    type Output;
    fn run<S: Lanes>(self, simd: S) -> Self::Output;
}

macro_rules! portable_lanes {
    ($simd:ty, $lanes:literal) => {
        impl Lanes for $simd {
            #[inline(always)]
            unsafe fn load_f16(self, from: *const u8) -> Self::f32s {
                // SAFETY: the caller's promise.
                let bits = unsafe { from.cast::<[u16; $lanes]>().read_unaligned() };
                bytemuck::cast(bits.map(|bits| half::f16::from_bits(bits).to_f32()))
            }

            #[inline(always)]
            unsafe fn load_i8(self, from: *const u8) -> Self::f32s {
                // SAFETY: the caller's promise.
                bytemuck::cast(unsafe { from.cast::<[i8; $lanes]>().read() }.map(f32::from))
            }

            #[inline(always)]
            unsafe fn load_nibbles(self, from: *const u8, shift: u32) -> Self::f32s {
                // SAFETY: the caller's promise.
                let bytes = unsafe { from.cast::<[u8; $lanes]>().read() };
                bytemuck::cast(bytes.map(|byte| f32::from(byte >> shift & 15) - 8.0))
            }

            #[inline(always)]
            fn splat_f16(self, bits: u16) -> Self::f32s {
                self.splat_f32s(half::f16::from_bits(bits).to_f32())
            }

            #[inline(always)]
            fn sum_each(self, vectors: [Self::f32s; 4]) -> [f32; 4] {
                vectors.map(|vector| self.reduce_sum_f32s(vector))
            }
        }
    };
}

portable_lanes!(pulp::Scalar128b, 4);
// So that a CPU without AVX-512 can test the scan at that width.
#[cfg(test)]
portable_lanes!(pulp::Scalar512b, 16);

/// One of ggml's encodings of a row.
pub trait Element {
    /// The bytes of [`BLOCK`] values.
    const BLOCK_BYTES: usize;
    /// The vector that starts at `dim`, a multiple of the lanes, in the row at `row`.
    unsafe fn load<S: Lanes>(simd: S, row: *const u8, dim: usize) -> S::f32s;
}

pub struct F16;
/// Blocks of an f16 scale and 32 signed bytes.
pub struct Q8;
/// Blocks of an f16 scale and 16 bytes: 16 values in the low nibbles, then 16 in the high ones.
pub struct Q4;

impl Element for F16 {
    const BLOCK_BYTES: usize = 2 * BLOCK;

    #[inline(always)]
    unsafe fn load<S: Lanes>(simd: S, row: *const u8, dim: usize) -> S::f32s {
        // SAFETY: the caller's promise that the row has this vector.
        unsafe { simd.load_f16(row.add(dim * 2)) }
    }
}

impl Element for Q8 {
    const BLOCK_BYTES: usize = 2 + BLOCK;

    #[inline(always)]
    unsafe fn load<S: Lanes>(simd: S, row: *const u8, dim: usize) -> S::f32s {
        // SAFETY: the caller's promise that the row has this vector; it lies within one block.
        unsafe {
            let block = row.add(dim / BLOCK * Self::BLOCK_BYTES);
            let scale = simd.splat_f16(block.cast::<u16>().read_unaligned());
            simd.mul_f32s(scale, simd.load_i8(block.add(2 + dim % BLOCK)))
        }
    }
}

impl Element for Q4 {
    const BLOCK_BYTES: usize = 2 + BLOCK / 2;

    #[inline(always)]
    unsafe fn load<S: Lanes>(simd: S, row: *const u8, dim: usize) -> S::f32s {
        const HALF: usize = BLOCK / 2;
        // SAFETY: the caller's promise that the row has this vector; it lies within half a block.
        unsafe {
            let block = row.add(dim / BLOCK * Self::BLOCK_BYTES);
            let scale = simd.splat_f16(block.cast::<u16>().read_unaligned());
            let shift = (dim % BLOCK / HALF * 4) as u32;
            simd.mul_f32s(scale, simd.load_nibbles(block.add(2 + dim % HALF), shift))
        }
    }
}

/// Evaluates `$body` with `$element` naming the [`Element`] of a cache type.
macro_rules! with_element {
    ($cache_type:expr, $element:ident => $body:expr) => {{
        use $crate::cache::{format::CacheType, kernel::simd};
        match $cache_type {
            CacheType::F16 => {
                type $element = simd::F16;
                $body
            }
            CacheType::Q8_0 => {
                type $element = simd::Q8;
                $body
            }
            CacheType::Q4_0 => {
                type $element = simd::Q4;
                $body
            }
        }
    }};
}
pub(super) use with_element;

/// Calls `$function`, whose last parameter `G` gets as many of the `$left` queries as the registers
/// hold, and returns that number.
macro_rules! some_queries {
    ($left:expr, $function:ident::<$simd:ty $(, $element:ty)?>($($argument:expr),*)) => {{
        let most = if <$simd>::REGISTER_COUNT >= 32 { 4 } else { 3 };
        let count = if $left == 4 && most == 3 { 2 } else { most.min($left) };
        match count {
            1 => $function::<$simd, $($element,)? 1>($($argument),*),
            2 => $function::<$simd, $($element,)? 2>($($argument),*),
            3 => $function::<$simd, $($element,)? 3>($($argument),*),
            _ => $function::<$simd, $($element,)? 4>($($argument),*),
        }
        count
    }};
}
pub(super) use some_queries;

/// 2 to the power of `x`, to 7 digits, for `x` up to 100. It levels off at 2^-100 and not at 0,
/// which keeps subnormal numbers, and their slowness, out of the products.
#[inline(always)]
pub fn exp2<S: Lanes>(simd: S, x: S::f32s) -> S::f32s {
    // Adding this leaves the nearest integer, plus the exponent's bias, in the lowest bits.
    let magic = simd.splat_f32s(12_582_912.0 + 127.0);
    let x = simd.max_f32s(simd.splat_f32s(-100.0), x);
    let rounded = simd.add_f32s(x, magic);
    let fraction = simd.sub_f32s(x, simd.sub_f32s(rounded, magic));
    // A fit to 2^x from -1/2 to 1/2.
    let mut power = simd.splat_f32s(0.001_326_472_7);
    #[allow(clippy::approx_constant, reason = "the fit comes near ln 2, but is not it")]
    for coefficient in [0.009_671_513, 0.055_507_336, 0.240_222_42, 0.693_147, 1.0] {
        power = simd.mul_add_e_f32s(power, fraction, simd.splat_f32s(coefficient));
    }
    let exponent =
        simd.wrapping_dyn_shl_u32s(simd.transmute_u32s_f32s(rounded), simd.splat_u32s(23));
    simd.mul_f32s(power, simd.transmute_f32s_u32s(exponent))
}

/// `limit * tanh(y)`, where `x` is `2 * y` in bits.
#[inline(always)]
pub fn cap<S: Lanes>(simd: S, x: S::f32s, limit: f32) -> S::f32s {
    let power = exp2(simd, simd.min_f32s(simd.splat_f32s(100.0), x));
    let one = simd.splat_f32s(1.0);
    let tanh = simd.div_f32s(simd.sub_f32s(power, one), simd.add_f32s(power, one));
    simd.mul_f32s(tanh, simd.splat_f32s(limit))
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Line([f32; 16]);

/// Floats that start on a cache line, so that no vector straddles two.
#[derive(Default)]
pub struct Floats(Vec<Line>);

impl Floats {
    pub fn zeros(len: usize) -> Self {
        Self(bytemuck::zeroed_vec(len.div_ceil(16)))
    }

    /// `len` floats, with whatever they held before.
    pub fn take(&mut self, len: usize) -> &mut [f32] {
        if self.0.len() * 16 < len {
            *self = Self::zeros(len + len / 4);
        }
        &mut self[..len]
    }
}

impl std::ops::Deref for Floats {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        bytemuck::cast_slice(&self.0)
    }
}

impl std::ops::DerefMut for Floats {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        bytemuck::cast_slice_mut(&mut self.0)
    }
}
