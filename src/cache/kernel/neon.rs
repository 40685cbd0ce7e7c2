//! [`Lanes`] for ARM's NEON.
//!
//! The `unsafe` blocks are sound because a `Neon` proves that the CPU has its instructions, and
//! because callers of the loads vouch for the bounds.

#![allow(clippy::undocumented_unsafe_blocks)]

use std::arch::{aarch64::*, asm};

use bytemuck::cast;
use pulp::aarch64::Neon;

use super::simd::{Lanes, Table};

impl Lanes for Neon {
    #[inline(always)]
    unsafe fn load_f16(self, from: *const u8) -> Self::f32s {
        cast(unsafe { widen(vreinterpret_u16_u8(vld1_u8(from))) })
    }

    #[inline(always)]
    unsafe fn load_i8(self, from: *const u8) -> Self::f32s {
        cast(unsafe { to_floats(vreinterpret_s8_u8(four_bytes(from))) })
    }

    #[inline(always)]
    unsafe fn load_nibbles(self, from: *const u8, shift: u32) -> Self::f32s {
        unsafe {
            let shifted = vshl_u8(four_bytes(from), vdup_n_s8(-(shift as i8)));
            let nibbles = vreinterpret_s8_u8(vand_u8(shifted, vdup_n_u8(15)));
            cast(to_floats(vsub_s8(nibbles, vdup_n_s8(8))))
        }
    }

    #[inline(always)]
    fn splat_f16(self, bits: u16) -> Self::f32s {
        cast(unsafe { widen(vdup_n_u16(bits)) })
    }

    #[inline(always)]
    fn sum_each(self, vectors: [Self::f32s; 4]) -> [f32; 4] {
        let [a, b, c, d]: [float32x4_t; 4] = cast(vectors);
        cast(unsafe { vpaddq_f32(vpaddq_f32(a, b), vpaddq_f32(c, d)) })
    }

    #[inline(always)]
    fn look_up(self, table: &Table, indices: Self::u32s) -> Self::u32s {
        cast(unsafe { vqtbl1q_u8(cast(table.0[0]), cast(indices)) })
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        unsafe {
            asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
        }
    }
}

/// From f16. The intrinsic for this needs a later Rust than we do.
#[inline(always)]
unsafe fn widen(halves: uint16x4_t) -> float32x4_t {
    let floats;
    unsafe {
        asm!("fcvtl {0:v}.4s, {1:v}.4h", lateout(vreg) floats, in(vreg) halves, options(pure, nomem, nostack));
    }
    floats
}

/// In the first four lanes.
#[inline(always)]
unsafe fn four_bytes(from: *const u8) -> uint8x8_t {
    unsafe { vreinterpret_u8_u32(vdup_n_u32(from.cast::<u32>().read_unaligned())) }
}

/// Of the first four lanes.
#[inline(always)]
unsafe fn to_floats(bytes: int8x8_t) -> float32x4_t {
    unsafe { vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(bytes)))) }
}
