//! Counting what makes a device slow. `patches/0012` does the counting.

use serde::{Deserialize, Serialize};

/// What ggml has done in this process. A transfer is a copy to or from memory that is not the host's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Transfers to a device.
    pub uploads: usize,
    /// The bytes in those.
    pub uploaded_bytes: usize,
    /// Transfers from a device.
    pub downloads: usize,
    /// The bytes in those.
    pub downloaded_bytes: usize,
    /// The parts of llama.cpp's graphs that have run, each on one device.
    pub splits: usize,
    /// The graphs that llama.cpp has built, and not reused.
    pub graphs: usize,
}

unsafe extern "C" {
    fn ggml_backend_get_counts(out: *mut [usize; 6]);
}

impl Counts {
    /// What `work` returns, and what was counted on any thread while it ran.
    pub fn during<T>(work: impl FnOnce() -> T) -> (T, Self) {
        let (before, result, after) = (totals(), work(), totals());
        let [uploads, uploaded_bytes, downloads, downloaded_bytes, splits, graphs] =
            std::array::from_fn(|i| after[i] - before[i]);
        (result, Self { uploads, uploaded_bytes, downloads, downloaded_bytes, splits, graphs })
    }
}

fn totals() -> [usize; 6] {
    let mut totals = [0; 6];
    // SAFETY: it writes that many numbers.
    unsafe { ggml_backend_get_counts(&mut totals) };
    totals
}
