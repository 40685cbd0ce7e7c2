//! Windows. `unix.rs` says what each function is for.
//!
//! A file gets the access rights of its folder, which under a user's profile are that user's alone.

#![allow(missing_docs)]

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::windows::{
        fs::FileExt,
        io::{AsHandle, AsRawHandle},
    },
    path::{Path, PathBuf},
    ptr::null_mut,
};

use atomic_write_file::AtomicWriteFile;
use windows_sys::Win32::{
    Storage::FileSystem::{FILE_TYPE_DISK, FILE_TYPE_PIPE, GetFileType},
    System::{
        Pipes::PeekNamedPipe,
        ProcessStatus::{K32GetProcessMemoryInfo, PROCESS_MEMORY_COUNTERS},
        Threading::GetCurrentProcess,
    },
};

pub fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    repeat(bytes.len(), ErrorKind::UnexpectedEof, |done| {
        file.seek_read(&mut bytes[done..], offset + done as u64)
    })
}

pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    repeat(bytes.len(), ErrorKind::WriteZero, |done| {
        file.seek_write(&bytes[done..], offset + done as u64)
    })
}

/// Calls `step` with the bytes that are done, until that is `all`.
fn repeat(
    all: usize,
    stalled: ErrorKind,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < all {
        match step(done)? {
            0 => return Err(stalled.into()),
            bytes => done += bytes,
        }
    }
    Ok(())
}

/// Windows takes no such advice for a file that is open.
pub fn will_need(_: &File, _: u64, _: usize) {}

/// Nor this.
pub fn uncache(_: &File) -> io::Result<()> {
    Err(io::Error::other("only Linux can do that; leave out --cold"))
}

pub fn advise_random(_: &File) {}

pub fn create_private_folder(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)
}

pub fn check_private_folder(folder: &Path) -> io::Result<()> {
    fs::metadata(folder).map(drop)
}

pub fn create_private_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

pub fn allow_many_files() {}

pub fn make_private(_: &File) -> io::Result<()> {
    Ok(())
}

pub fn open_replacement(path: &Path, _: bool) -> io::Result<AtomicWriteFile> {
    AtomicWriteFile::open(path)
}

/// Fails unless the user is an administrator, or has turned on developer mode.
pub fn symlink(target: &str, link: &Path) -> io::Result<()> {
    std::os::windows::fs::symlink_file(target.replace('/', "\\"), link)?;
    // Wine reports success, and makes none.
    fs::symlink_metadata(link).map(drop)
}

pub fn scratch_folder() -> PathBuf {
    std::env::temp_dir()
}

pub fn path_of(bytes: Vec<u8>) -> Option<PathBuf> {
    String::from_utf8(bytes).ok().map(PathBuf::from)
}

/// Only `"` quotes here, and no name can have one.
pub fn split_paths(line: &str) -> Option<Vec<String>> {
    let parts: Vec<&str> = line.split('"').collect();
    let paths = |pair: &[&str]| -> Vec<String> {
        pair[0].split_whitespace().chain(pair.get(1).copied()).map(String::from).collect()
    };
    (parts.len() % 2 == 1).then(|| parts.chunks(2).flat_map(paths).collect())
}

pub fn has_unread_input() -> bool {
    let (stdin, mut waiting) = (io::stdin(), 0);
    let handle = stdin.as_raw_handle();
    // SAFETY: neither call keeps the handle, and both fail on one that is not valid.
    unsafe {
        match GetFileType(handle) {
            FILE_TYPE_PIPE => {
                PeekNamedPipe(handle, null_mut(), 0, null_mut(), &mut waiting, null_mut());
                waiting > 0
            }
            FILE_TYPE_DISK => (stdin.as_handle().try_clone_to_owned())
                .and_then(|copy| File::from(copy).metadata())
                .is_ok_and(|file| file.len() > 0),
            _ => false,
        }
    }
}

pub fn peak_rss() -> usize {
    let mut counters = PROCESS_MEMORY_COUNTERS::default();
    let size = size_of_val(&counters) as u32;
    // SAFETY: writes at most `size` bytes. After a failure they are still 0.
    unsafe { K32GetProcessMemoryInfo(GetCurrentProcess(), &mut counters, size) };
    counters.PeakWorkingSetSize
}

/// The heap gives a large block back by itself.
///
/// # Safety
/// As on Unix.
pub unsafe fn discard(_: *mut u8, _: usize) {}

/// A process cannot be replaced here.
pub fn restart_with(_: &str, _: &str) {}
