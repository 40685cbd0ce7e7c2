//! A document is parsed in a process of its own. A small file can stand for a huge text in more ways
//! than can be counted beforehand, and a process that runs out of memory or stack cannot go on.

use std::{
    io::{self, Read, Write},
    path::PathBuf,
    process::{Command, Stdio},
    sync::OnceLock,
};

use super::{Parsed, ReadAs, Text, damaged, guarded};

/// The only argument of such a process.
pub const ARGUMENT: &str = "--parse-document";
/// The most that it may allocate.
pub const MAX_MEMORY: usize = 1 << 30;
/// The most processor time that it may take.
pub const MAX_MINUTES: u16 = 5;
/// Its exit code at the limit on memory.
pub const OUT_OF_MEMORY: i32 = 3;
/// Its exit code at the limit on time.
pub const OUT_OF_TIME: i32 = 4;

/// A program that calls [`main`] when it gets [`ARGUMENT`]. While this is unset, documents are parsed here.
pub static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// Parses standard input, and writes the result to standard output.
pub fn main() -> io::Result<()> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    let text = guarded(|| super::parse(&bytes, ReadAs::Document));
    io::stdout().write_all(&serde_json::to_vec(&text)?)
}

/// Has [`PROGRAM`] parse `bytes`, if there is one.
pub(super) fn parse(bytes: &[u8]) -> Option<Parsed<Text>> {
    let program = PROGRAM.get()?;
    let mut command = Command::new(program);
    command.arg(ARGUMENT).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let output = command.spawn().and_then(|mut child| {
        // If it ends before it has taken all, its status says why.
        let _ = child.stdin.as_mut().map(|input| input.write_all(bytes));
        child.wait_with_output()
    });
    Some(match output {
        Ok(output) if output.status.success() => {
            serde_json::from_slice(&output.stdout).unwrap_or_else(|cause| Err(damaged(cause)))
        }
        Ok(output) if output.status.code() == Some(OUT_OF_MEMORY) => Err(format!(
            "needs more memory to be read than is free, or than the {} GiB that a document may take; split it",
            MAX_MEMORY >> 30
        )),
        Ok(output) if output.status.code() == Some(OUT_OF_TIME) => Err(format!(
            "takes too long to be read (a document may take {MAX_MINUTES} minutes); split it"
        )),
        Ok(output) => Err(format!(
            "was not read, since its reader was stopped ({}); try again",
            output.status
        )),
        Err(cause) => Err(format!(
            "was not read, since {} did not start ({cause}); restart ripple-llama",
            program.display()
        )),
    })
}
