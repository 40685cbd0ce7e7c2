//! Telling from the time that reads take whether they have to wait for the disk.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

/// A read of up to a page that takes longer has gone to the disk, or was interrupted.
pub const SLOW: Duration = Duration::from_micros(25);
/// Two within so many reads are no accident, and the next so many may well go to the disk too.
const CLOSE_READS: usize = 32;
const WARY_READS: usize = 512;

/// It counts time in reads.
#[derive(Default)]
pub struct Coldness {
    suspect_until: AtomicUsize,
    cold_until: AtomicUsize,
}

impl Coldness {
    pub fn reset(&self) {
        [&self.suspect_until, &self.cold_until].iter().for_each(|until| until.store(0, Relaxed));
    }

    pub fn note_slow(&self, read: usize) {
        if read < self.suspect_until.swap(read + CLOSE_READS, Relaxed) || self.is_cold(read) {
            self.cold_until.store(read + WARY_READS, Relaxed);
        }
    }

    pub fn is_cold(&self, read: usize) -> bool {
        read < self.cold_until.load(Relaxed)
    }
}

#[test]
fn one_slow_read_does_not_make_the_file_cold_but_keeps_it_so() {
    let coldness = Coldness::default();
    let is_cold_after = |read| {
        coldness.note_slow(read);
        coldness.is_cold(read + WARY_READS - 1)
    };
    let found = [0, 100, 110, 500, 2000].map(is_cold_after);
    assert_eq!(found, [false, false, true, true, false]);
}
