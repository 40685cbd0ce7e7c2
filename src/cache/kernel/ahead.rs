//! Asking for memory before it is read.
//!
//! One token reads each byte of the cache once, in three short passes for each head, and so waits for
//! memory. The hardware's own guess stops at each page, and does not know of the next pass.

/// Where the pass after the present one starts, if that is known. Nothing is read through it.
#[derive(Clone, Copy, Default)]
pub struct NextPass(Option<usize>);

impl NextPass {
    pub fn at(start: *const u8) -> Self {
        Self(Some(start.addr()))
    }

    /// What to add to an address that is being read, to get the one that is read `distance` bytes
    /// later. The pass is at `place`, with so many bytes `left`.
    #[inline(always)]
    pub fn lead(self, place: *const u8, left: usize, distance: usize) -> usize {
        match self.0 {
            _ if left > distance => distance,
            Some(start) => start.wrapping_add(distance - left).wrapping_sub(place.addr()),
            None => 0,
        }
    }
}
