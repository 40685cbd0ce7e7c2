//! [`Lanes`] for AVX-512 and AVX2.
//!
//! The `unsafe` blocks are sound because a `V4` or `V3` proves that the CPU has its instructions,
//! because [`Isa`](super::Isa) checks F16C, and because callers of the loads vouch for the bounds.

#![allow(clippy::undocumented_unsafe_blocks)]

use std::arch::x86_64::*;

use bytemuck::cast;
use pulp::x86::{V3, V4};

use super::simd::{Job, Lanes, Table};

#[target_feature(enable = "avx512f,avx512bw,avx512cd,avx512dq,avx512vl,avx2,fma,f16c")]
pub fn with_avx512<J: Job>(simd: V4, job: J) -> J::Output {
    job.run(simd)
}

#[target_feature(enable = "avx2,fma,f16c")]
pub fn with_avx2<J: Job>(simd: V3, job: J) -> J::Output {
    job.run(simd)
}

impl Lanes for V4 {
    const HAS_PAIRS: bool = true;

    /// With VNNI, the compiler makes this one instruction.
    #[inline(always)]
    fn add_pairs(self, a: Self::u32s, b: Self::u32s, sums: Self::u32s) -> Self::u32s {
        cast(unsafe { _mm512_add_epi32(cast(sums), _mm512_madd_epi16(cast(a), cast(b))) })
    }

    #[inline(always)]
    unsafe fn load_f16(self, from: *const u8) -> Self::f32s {
        cast(unsafe { _mm512_cvtph_ps(_mm256_loadu_si256(from.cast())) })
    }

    #[inline(always)]
    unsafe fn load_i8(self, from: *const u8) -> Self::f32s {
        cast(unsafe { _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(_mm_loadu_si128(from.cast()))) })
    }

    #[inline(always)]
    unsafe fn load_nibbles(self, from: *const u8, shift: u32) -> Self::f32s {
        const VALUES: [f32; 16] =
            [-8., -7., -6., -5., -4., -3., -2., -1., 0., 1., 2., 3., 4., 5., 6., 7.];
        unsafe {
            let bytes = _mm512_cvtepu8_epi32(_mm_loadu_si128(from.cast()));
            let nibbles = _mm512_srlv_epi32(bytes, _mm512_set1_epi32(shift as i32));
            cast(_mm512_permutexvar_ps(nibbles, cast(VALUES)))
        }
    }

    #[inline(always)]
    fn splat_f16(self, bits: u16) -> Self::f32s {
        cast(unsafe { _mm512_cvtph_ps(_mm256_set1_epi16(bits as i16)) })
    }

    #[inline(always)]
    fn sum_each(self, vectors: [Self::f32s; 4]) -> [f32; 4] {
        let [a, b, c, d]: [__m512; 4] = cast(vectors);
        unsafe {
            let ab = _mm512_add_ps(_mm512_unpacklo_ps(a, b), _mm512_unpackhi_ps(a, b));
            let cd = _mm512_add_ps(_mm512_unpacklo_ps(c, d), _mm512_unpackhi_ps(c, d));
            let all =
                _mm512_add_ps(_mm512_shuffle_ps::<0x44>(ab, cd), _mm512_shuffle_ps::<0xEE>(ab, cd));
            add_halves(_mm256_add_ps(_mm512_castps512_ps256(all), _mm512_extractf32x8_ps::<1>(all)))
        }
    }

    #[inline(always)]
    fn look_up(self, table: &Table, indices: Self::u32s) -> Self::u32s {
        cast(unsafe { _mm512_shuffle_epi8(cast(table.0), cast(indices)) })
    }

    #[inline(always)]
    fn to_floats(self, numbers: Self::u32s) -> Self::f32s {
        cast(unsafe { _mm512_cvtepi32_ps(cast(numbers)) })
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
    }
}

impl Lanes for V3 {
    const HAS_PAIRS: bool = true;

    /// With VNNI, the compiler makes this one instruction.
    #[inline(always)]
    fn add_pairs(self, a: Self::u32s, b: Self::u32s, sums: Self::u32s) -> Self::u32s {
        cast(unsafe { _mm256_add_epi32(cast(sums), _mm256_madd_epi16(cast(a), cast(b))) })
    }

    #[inline(always)]
    unsafe fn load_f16(self, from: *const u8) -> Self::f32s {
        cast(unsafe { _mm256_cvtph_ps(_mm_loadu_si128(from.cast())) })
    }

    #[inline(always)]
    unsafe fn load_i8(self, from: *const u8) -> Self::f32s {
        cast(unsafe { _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64(from.cast()))) })
    }

    #[inline(always)]
    unsafe fn load_nibbles(self, from: *const u8, shift: u32) -> Self::f32s {
        unsafe {
            let bytes = _mm256_cvtepu8_epi32(_mm_loadl_epi64(from.cast()));
            let shifted = _mm256_srlv_epi32(bytes, _mm256_set1_epi32(shift as i32));
            let nibbles = _mm256_and_si256(shifted, _mm256_set1_epi32(15));
            cast(_mm256_cvtepi32_ps(_mm256_sub_epi32(nibbles, _mm256_set1_epi32(8))))
        }
    }

    #[inline(always)]
    fn splat_f16(self, bits: u16) -> Self::f32s {
        cast(unsafe { _mm256_cvtph_ps(_mm_set1_epi16(bits as i16)) })
    }

    #[inline(always)]
    fn sum_each(self, vectors: [Self::f32s; 4]) -> [f32; 4] {
        let [a, b, c, d]: [__m256; 4] = cast(vectors);
        unsafe { add_halves(_mm256_hadd_ps(_mm256_hadd_ps(a, b), _mm256_hadd_ps(c, d))) }
    }

    #[inline(always)]
    fn look_up(self, table: &Table, indices: Self::u32s) -> Self::u32s {
        cast(unsafe { _mm256_shuffle_epi8(cast([table.0[0], table.0[1]]), cast(indices)) })
    }

    #[inline(always)]
    fn to_floats(self, numbers: Self::u32s) -> Self::f32s {
        cast(unsafe { _mm256_cvtepi32_ps(cast(numbers)) })
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
    }
}

#[inline(always)]
unsafe fn add_halves(vector: __m256) -> [f32; 4] {
    cast(unsafe { _mm_add_ps(_mm256_castps256_ps128(vector), _mm256_extractf128_ps::<1>(vector)) })
}
