//! Choosing the vector instructions at run time.

use super::simd::Job;

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    /// Plain Rust. It is there so that recall works on any machine.
    Portable,
}

impl Isa {
    /// Those whose vectors divide the head sizes `dims`, best first.
    pub fn all_for(dims: [usize; 2]) -> Vec<Self> {
        let mut all = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("f16c") {
            all.extend(pulp::x86::V4::try_new().map(|simd| (Self::Avx512(simd), 16)));
            all.extend(pulp::x86::V3::try_new().map(|simd| (Self::Avx2(simd), 8)));
        }
        #[cfg(target_arch = "aarch64")]
        all.extend(pulp::aarch64::Neon::try_new().map(|simd| (Self::Neon(simd), 4)));
        all.push((Self::Portable, 4));
        all.retain(|(_, lanes)| dims.iter().all(|dims| dims.is_multiple_of(*lanes)));
        all.into_iter().map(|(isa, _)| isa).collect()
    }

    /// The best for `dims`, which are multiples of 4. `RIPPLE_LLAMA_ISA` can name a lesser one.
    pub fn best_for(dims: [usize; 2]) -> Self {
        let all = Self::all_for(dims);
        let wanted = std::env::var("RIPPLE_LLAMA_ISA").unwrap_or_default();
        *all.iter().find(|isa| isa.name() == wanted).unwrap_or(&all[0])
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            Self::Portable => "portable",
        }
    }

    pub fn run<J: Job>(self, job: J) -> J::Output {
        match self {
            // SAFETY: `pulp`'s token proves its instructions, and `all_for` checked F16C.
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => unsafe { super::x86::with_avx512(simd, job) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(simd) => unsafe { super::x86::with_avx2(simd, job) },
            // Every such target has NEON enabled throughout.
            #[cfg(target_arch = "aarch64")]
            Self::Neon(simd) => job.run(simd),
            Self::Portable => job.run(pulp::Scalar128b),
        }
    }
}
