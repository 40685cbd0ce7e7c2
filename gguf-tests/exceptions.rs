//! A C++ exception within llama.cpp reaches the library's user as an error.
//!
//! This replaces C++'s `operator new` in the tests' program, with one that can be made to throw.

use std::{cell::Cell, ffi::c_void};

use ripple_llama::Error;

use crate::support::*;

thread_local! {
    /// The allocations on this thread that succeed before one throws.
    static ALLOWED: Cell<Option<usize>> = const { Cell::new(None) };
}

unsafe extern "C-unwind" {
    safe fn malloc(size: usize) -> *mut c_void;
    #[link_name = "_ZSt17__throw_bad_allocv"]
    safe fn throw_bad_alloc() -> !;
}

#[unsafe(export_name = "_Znwm")]
extern "C-unwind" fn operator_new(size: usize) -> *mut c_void {
    let allowed = ALLOWED.replace(ALLOWED.get().and_then(|count| count.checked_sub(1)));
    let memory = if allowed == Some(0) { std::ptr::null_mut() } else { malloc(size.max(1)) };
    if memory.is_null() { throw_bad_alloc() } else { memory }
}

#[test]
fn memory_that_runs_out_within_a_token_is_an_error_and_the_session_goes_on() {
    let model = load("tiny-llama");
    let (profile, text) = (quick_profile(&model), tokens(&model, 300));
    for mut session in [stock(&model), evicting(&model, &profile, 100, |_| {})] {
        let expected = read(&mut session, &text);
        for allowed in [0, 5, 20] {
            ALLOWED.set(Some(allowed));
            let outcome = session.step(65);
            assert_eq!(ALLOWED.take(), None);
            assert!(matches!(&outcome, Err(Error::Backend(text)) if text.contains("bad_alloc")));
            assert!(session.tokens().is_empty() && read(&mut session, &text) == expected);
        }
    }
}
