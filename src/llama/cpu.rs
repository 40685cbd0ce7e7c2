//! Whether this CPU has the instructions that llama.cpp was compiled for.

use crate::error::{Error, Result};

/// Fails where llama.cpp would die of an illegal instruction. Call it before anything else there.
pub fn check() -> Result<()> {
    match lacking()[..] {
        [] => Ok(()),
        ref names => Err(Error::Unsupported(format!(
            "this build needs a CPU with {}, which this one lacks; build ripple-llama from its \
             source on this machine, with RUSTFLAGS=\"-C target-cpu=native\"",
            names.join(", ")
        ))),
    }
}

#[cfg(target_arch = "x86_64")]
fn lacking() -> Vec<&'static str> {
    use llama_cpp_sys_2 as sys;
    // SAFETY: each only returns a constant.
    let features = unsafe {
        [
            ("AVX", sys::ggml_cpu_has_avx(), is_x86_feature_detected!("avx")),
            ("AVX2", sys::ggml_cpu_has_avx2(), is_x86_feature_detected!("avx2")),
            ("AVX-512", sys::ggml_cpu_has_avx512(), is_x86_feature_detected!("avx512f")),
            ("BMI2", sys::ggml_cpu_has_bmi2(), is_x86_feature_detected!("bmi2")),
            ("F16C", sys::ggml_cpu_has_f16c(), is_x86_feature_detected!("f16c")),
            ("FMA", sys::ggml_cpu_has_fma(), is_x86_feature_detected!("fma")),
        ]
    };
    let lacking = features.into_iter().filter(|&(_, needed, present)| needed != 0 && !present);
    lacking.map(|(name, ..)| name).collect()
}

#[cfg(not(target_arch = "x86_64"))]
fn lacking() -> Vec<&'static str> {
    Vec::new()
}
