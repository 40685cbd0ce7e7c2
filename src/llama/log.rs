//! llama.cpp's log: quiet unless asked for, but its reasons for a failure are kept.

use std::{
    cell::RefCell,
    ffi::{c_char, c_void},
    io::Write,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use llama_cpp_sys_2 as sys;

const MOST_WARNINGS: usize = 1000;

static VERBOSE: AtomicBool = AtomicBool::new(false);
static ON_ABORT: OnceLock<fn(&str) -> !> = OnceLock::new();

thread_local! {
    /// The first error since [`forget`]. Those after it only say that their callee failed.
    static REASON: RefCell<Option<String>> = const { RefCell::new(None) };
    /// The warnings since then. llama.cpp goes on after some things that a user has to know of.
    static WARNINGS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Sends llama.cpp's log to stderr, or stops doing so.
pub fn set_verbose(verbose: bool) {
    VERBOSE.store(verbose, Ordering::Relaxed);
}

/// Calls `handler` with llama.cpp's message where it would abort the process, as it does when a
/// worker is lost. It cannot go on from there, so the handler must exit.
pub fn on_abort(handler: fn(&str) -> !) {
    unsafe extern "C" fn aborted(message: *const c_char) {
        // SAFETY: ggml passes a C string.
        let message = unsafe { super::string(message) };
        if let Some(handler) = ON_ABORT.get() {
            handler(&super::rpc::explain_abort(&message));
        }
    }
    if ON_ABORT.set(handler).is_ok() {
        // SAFETY: stores a pointer to a static function.
        unsafe { sys::ggml_set_abort_callback(Some(aborted)) };
    }
}

pub(super) fn install() {
    unsafe extern "C" fn log(level: sys::ggml_log_level, text: *const c_char, _: *mut c_void) {
        // SAFETY: llama.cpp passes a C string.
        let text = unsafe { super::string(text) };
        if VERBOSE.load(Ordering::Relaxed) && level != sys::GGML_LOG_LEVEL_DEBUG {
            let _ = std::io::stderr().write_all(text.as_bytes());
        }
        if level == sys::GGML_LOG_LEVEL_WARN {
            let _ = WARNINGS.try_with(|warnings| {
                let mut warnings = warnings.borrow_mut();
                warnings.truncate(MOST_WARNINGS - 1);
                warnings.push(text);
            });
        } else if level == sys::GGML_LOG_LEVEL_ERROR {
            let _ = REASON.try_with(|reason| reason.borrow_mut().get_or_insert(text).len());
        }
    }
    // SAFETY: stores a pointer to a static function, which ignores the user data.
    unsafe {
        sys::llama_log_set(Some(log), std::ptr::null_mut());
        sys::mtmd_log_set(Some(log), std::ptr::null_mut());
    }
}

/// Adds a line of ours.
pub(super) fn say(line: std::fmt::Arguments<'_>) {
    if VERBOSE.load(Ordering::Relaxed) {
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}

/// llama.cpp's `common` has a log of its own, which goes straight to the terminal.
pub(super) fn silence_common() {
    unsafe extern "C" {
        safe fn ripple_silence_common_log();
    }
    ripple_silence_common_log();
}

/// The first warning on this thread that has these `words`, from them on.
pub(super) fn warning(words: &str) -> Option<String> {
    let from_words = |line: &String| Some(line[line.find(words)?..].trim().to_owned());
    WARNINGS.with_borrow(|warnings| warnings.iter().find_map(from_words))
}

/// Call before something that may fail.
pub(super) fn forget() {
    REASON.take();
    WARNINGS.take();
}

/// Why the last call on this thread failed, without the name of the C++ function that said so.
pub(super) fn reason() -> String {
    let Some(line) = REASON.take() else { return "llama.cpp gave no reason".into() };
    match line.trim().split_once(": ") {
        Some((function, rest)) if !function.contains(' ') => rest.into(),
        _ => line.trim().into(),
    }
}
