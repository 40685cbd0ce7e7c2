//! This program as the process that parses one document.

use std::{alloc::System, ffi::c_int, sync::Arc};

use anyhow::{Result, anyhow};
use cap::Cap;
use ripple_llama::internal::parser;
use signal_hook::{consts, flag};

#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

pub fn main() -> Result<()> {
    // Either limit ends in a signal, which would leave a core dump with the user's text in it.
    let exit_on = |signal: c_int, code: c_int| {
        flag::register_conditional_shutdown(signal, code, Arc::new(true.into()))
    };
    exit_on(consts::SIGABRT, parser::OUT_OF_MEMORY)?;
    #[cfg(unix)]
    {
        use nix::sys::resource::{Resource::RLIMIT_CPU, getrlimit, setrlimit};
        exit_on(consts::SIGXCPU, parser::OUT_OF_TIME)?;
        let (soft, hard) = getrlimit(RLIMIT_CPU)?;
        setrlimit(RLIMIT_CPU, soft.min((parser::MAX_MINUTES * 60).into()), hard)?;
    }
    ALLOCATOR.set_limit(parser::MAX_MEMORY).map_err(|()| anyhow!("cannot limit the memory"))?;
    Ok(parser::main()?)
}
