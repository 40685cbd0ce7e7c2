//! Linux and macOS.

use std::{
    ffi::{OsString, c_void},
    fs::{self, DirBuilder, File, Permissions},
    io,
    os::{
        fd::AsFd,
        unix::{
            ffi::OsStringExt,
            fs::{
                DirBuilderExt, FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt,
            },
            process::CommandExt,
        },
    },
    path::{Path, PathBuf},
    process::Command,
    ptr::NonNull,
};

use atomic_write_file::AtomicWriteFile;
#[cfg(target_os = "linux")]
use nix::fcntl::{PosixFadviseAdvice::*, posix_fadvise};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        mman::{MmapAdvise, madvise},
        resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit},
    },
    unistd::{SysconfVar, geteuid, sysconf},
};

/// Fills `bytes`. Threads may do this side by side.
pub fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(bytes, offset)
}

pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// Starts to read these bytes into the system's cache, and does not wait.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn will_need(file: &File, offset: u64, bytes: usize) {
    // A length of 0 would mean the rest of the file. Advice that is not taken only costs time.
    #[cfg(target_os = "linux")]
    if bytes > 0 {
        let _ = posix_fadvise(file, offset as _, bytes as _, POSIX_FADV_WILLNEED);
    }
}

/// Takes `file` out of the system's cache, so that reading it goes to the disk.
#[cfg(target_os = "linux")]
pub fn uncache(file: &File) -> io::Result<()> {
    use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
    if fstatfs(file)?.filesystem_type() == TMPFS_MAGIC {
        return Err(io::Error::other(
            "that folder is kept in memory; name another with --spill-dir",
        ));
    }
    file.sync_data()?;
    Ok(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED)?)
}

#[cfg(not(target_os = "linux"))]
pub fn uncache(_: &File) -> io::Result<()> {
    Err(io::Error::other("only Linux can do that; leave out --cold"))
}

/// Keeps the system from reading far past each small read.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn advise_random(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM);
}

/// Makes `folder` and those above it, for their owner alone.
pub fn create_private_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Fails unless `folder` is this user's own, and no link. Others lose any access that they had to it.
pub fn check_private_folder(folder: &Path) -> io::Result<()> {
    let about = fs::symlink_metadata(folder)?;
    if !about.is_dir() || about.uid() != geteuid().as_raw() {
        return Err(io::Error::other("it is a link, or another user's"));
    } else if about.mode() & 0o077 != 0 {
        fs::set_permissions(folder, Permissions::from_mode(0o700))?;
    }
    Ok(())
}

/// Opens `path` to read and write. If it is new, it is for its owner alone.
pub fn create_private_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Lets the process have as many files open as the system allows.
pub fn allow_many_files() {
    if let Ok((now, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // macOS reports no limit, and refuses more than its `OPEN_MAX`.
        let wanted = if cfg!(target_os = "macos") { most.min(10_240) } else { most };
        let _ = setrlimit(Resource::RLIMIT_NOFILE, wanted.max(now), most);
    }
}

pub fn make_private(file: &File) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(0o600))
}

/// Opens the file that is to replace `path`.
pub fn open_replacement(path: &Path, is_private: bool) -> io::Result<AtomicWriteFile> {
    AtomicWriteFile::options().mode(if is_private { 0o600 } else { 0o666 }).open(path)
}

/// `target` is a file, and has `/` between its parts.
pub fn symlink(target: &str, link: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(target, link)
}

/// A folder for large temporary files. Unlike `/tmp`, it is not kept in RAM.
pub fn scratch_folder() -> PathBuf {
    "/var/tmp".into()
}

/// The path that has these `as_encoded_bytes`.
pub fn path_of(bytes: Vec<u8>) -> Option<PathBuf> {
    Some(OsString::from_vec(bytes).into())
}

/// The paths in a line, quoted as a terminal does when files are dropped on it.
pub fn split_paths(line: &str) -> Option<Vec<String>> {
    shlex::split(line)
}

/// Whether something has been piped in, and not read. It does not wait for any.
pub fn has_unread_input() -> bool {
    let stdin = io::stdin();
    let kind = stdin.as_fd().try_clone_to_owned().and_then(|copy| File::from(copy).metadata());
    let mut polled = [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)];
    kind.is_ok_and(|kind| kind.file_type().is_fifo() || kind.len() > 0)
        && !io::IsTerminal::is_terminal(&stdin)
        && poll(&mut polled, PollTimeout::ZERO).is_ok()
        && polled[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN))
}

/// The most memory that this process has had resident, in bytes.
pub fn peak_rss() -> usize {
    // On Linux `getrusage` would count the parent's peak too, which survives `exec`.
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    match line.and_then(|line| line.trim_end_matches("kB").trim().parse::<usize>().ok()) {
        Some(kilobytes) => kilobytes * 1024,
        None => getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.max_rss() as usize),
    }
}

/// Gives the system the whole pages among `size` bytes.
///
/// # Safety
/// The bytes are the caller's and are not read again, or they are a read-only mapping of a file.
pub unsafe fn discard(start: *mut u8, size: usize) {
    let Ok(Some(page)) = sysconf(SysconfVar::PAGE_SIZE).map(|page| page.map(|page| page as usize))
    else {
        return;
    };
    let skipped = start.addr().next_multiple_of(page) - start.addr();
    let length = size.saturating_sub(skipped) / page * page;
    if let Some(first) = NonNull::new(start.wrapping_add(skipped)).filter(|_| length > 0) {
        // SAFETY: the pages lie within the caller's bytes.
        let _ = unsafe { madvise(first.cast::<c_void>(), length, MmapAdvise::MADV_DONTNEED) };
    }
}

/// Starts this program afresh in this process, with one more variable. It returns only if it cannot.
pub fn restart_with(name: &str, value: &str) {
    if let Ok(program) = std::env::current_exe() {
        let _ = Command::new(program).args(std::env::args_os().skip(1)).env(name, value).exec();
    }
}
