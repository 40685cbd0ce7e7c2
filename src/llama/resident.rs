//! Giving the system back the pages that will not be read again.
//!
//! llama.cpp maps the model's files, and copies many tensors into a layout that suits the CPU, or
//! to a GPU. The pages that it copied from are never read again, but stay resident. Letting go of
//! all mapped pages costs nothing but a soft fault for each one that is still in use.

use std::{
    ffi::c_void,
    path::PathBuf,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::os;

/// The files of a model that is being loaded.
pub struct Mapped {
    files: Vec<String>,
}

impl Mapped {
    pub fn new(files: impl Iterator<Item = PathBuf>) -> Self {
        let files = files.filter_map(|path| Some(path.canonicalize().ok()?.to_str()?.to_owned()));
        Self { files: files.collect() }
    }

    /// Must be held to load or free a model. Otherwise one model's addresses could be unmapped, and
    /// given to something else, between another's reading the list and acting on it.
    pub fn lock() -> MutexGuard<'static, ()> {
        static MAPPING: Mutex<()> = Mutex::new(());
        MAPPING.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// llama.cpp's progress callback, which it calls before each tensor.
    ///
    /// # Safety
    /// `mapped` points to a `Mapped`.
    pub unsafe extern "C" fn on_progress(_: f32, mapped: *mut c_void) -> bool {
        // SAFETY: the caller's promise.
        unsafe { &*mapped.cast::<Self>() }.release();
        true
    }

    /// Does nothing on a system without `/proc`.
    fn release(&self) {
        // The list is read each time, since llama.cpp unmaps parts when it has finished.
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
        for line in maps.lines().filter(|line| self.files.iter().any(|file| line.ends_with(file))) {
            if let Some((start, length)) = read_only_range(line) {
                // SAFETY: the pages of a shared, read-only mapping come back unchanged from the file.
                unsafe { os::discard(start, length) };
            }
        }
    }
}

/// Parses `START-END r--s ...`.
fn read_only_range(line: &str) -> Option<(*mut u8, usize)> {
    let (start, end) = line.split_once(" r--s ")?.0.split_once('-')?;
    let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
    Some((start? as *mut u8, end?.checked_sub(start?)?))
}
