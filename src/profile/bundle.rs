//! Writing a copy of a model that carries its profile in its metadata.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use super::places::KEY;
use crate::{
    error::{Error, Result},
    event::{Event, Observer},
    files::{self, Access},
    llama::{gguf::Header, model::Model, split},
};

/// The bytes that are copied between two reports of progress.
const PIECE: u64 = 16 << 20;

/// Writes a copy of `model` with `profile` in its metadata, and returns its files.
pub fn write(
    model: &Model,
    profile: &str,
    output: &Path,
    observer: Observer<'_>,
) -> Result<Vec<PathBuf>> {
    let headers = Header::open_all(model.path())?;
    let targets = part_names(output, headers.len());
    if let Some(taken) = targets.iter().find(|target| target.symlink_metadata().is_ok()) {
        return Err(Error::file(taken, "exists, and is never written over; name a new file"));
    }
    let size = |header: &Header| header.path.metadata().map_or(0, |file| file.len());
    let total = headers.iter().map(size).sum::<u64>() as usize;
    let mut done = 0;
    let mut progress = |bytes: u64| {
        done += bytes as usize;
        if observer(Event::Progress { done, total }).is_break() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    };

    // The first part is the one that is opened, so it comes last: without it nothing looks whole.
    for (index, (header, target)) in headers.into_iter().zip(&targets).enumerate().rev() {
        let profile = (index == 0).then_some(profile);
        let written = files::write_atomically(target, Access::Shared, |out| {
            copy(header, profile, out, target, &mut progress)
        });
        if let Err(error) = written {
            targets[index + 1..].iter().for_each(|part| drop(std::fs::remove_file(part)));
            return Err(error);
        }
    }
    Ok(targets)
}

fn part_names(output: &Path, count: usize) -> Vec<PathBuf> {
    let part =
        |number| output.with_file_name(split::part_name(&split::stem(output), number, count));
    if count == 1 { vec![output.to_owned()] } else { (1..=count).map(part).collect() }
}

/// Copies one file, with `profile` in its header if there is one. The tensors go through unchanged.
fn copy(
    header: Header,
    profile: Option<&str>,
    out: &mut dyn Write,
    target: &Path,
    progress: &mut dyn FnMut(u64) -> Result<()>,
) -> Result<()> {
    let (unreadable, unwritable) = (Error::io("read", &header.path), Error::io("write", target));
    let mut source = File::open(&header.path).map_err(&unreadable)?;
    if let Some(profile) = profile {
        source.seek(io::SeekFrom::Start(header.data_offset())).map_err(&unreadable)?;
        out.write_all(&header.with_text(KEY, profile)).map_err(&unwritable)?;
    }
    loop {
        match io::copy(&mut (&source).take(PIECE), out).map_err(&unwritable)? {
            0 => return Ok(()),
            bytes => progress(bytes)?,
        }
    }
}
