//! Putting a session aside for as long as the process lives, in a file that has no name.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
};

use super::{Saved, container::Reader};
use crate::{
    engine::Session,
    error::{Error, Result},
    event::Observer,
    files,
    llama::{Token, context::Extent},
};

/// A session's state, of which only the tokens are in memory.
pub struct Parked {
    file: File,
    pub tokens: Vec<Token>,
    pub bytes: u64,
}

impl Session {
    /// Where it is parked: beside the spill file.
    pub(crate) fn parking_folder(&self) -> &Path {
        &self.plan.spill_folder
    }

    /// About the most that [`Self::park`] would write.
    pub(crate) fn parking_bytes(&self) -> u64 {
        let usage = self.usage();
        // Stock allocates for the whole context, and saves only what it has used.
        let held = match self.plan.stock {
            true => usage.bytes / self.plan.context * self.tokens.len(),
            false => usage.bytes,
        };
        (held + usage.spill_bytes) as u64
    }

    pub(crate) fn park(&mut self) -> Result<Parked> {
        let folder = self.parking_folder().to_owned();
        let failed = Error::io("write in", &folder);
        let file = files::unnamed_in(&folder).map_err(&failed)?;
        let mut out = BufWriter::new(&file);
        self.write_state((&mut out, &folder), Extent::WithPassed, serde_json::Value::Null)?;
        out.flush().map_err(&failed)?;
        drop(out);
        let bytes = file.metadata().map_err(&failed)?.len();
        Ok(Parked { file, tokens: self.tokens.clone(), bytes })
    }

    /// Replaces the session with `parked`, which can be resumed again.
    pub(crate) fn resume(&mut self, parked: &Parked, observer: Observer<'_>) -> Result<()> {
        let folder = self.parking_folder();
        let file = parked.file.try_clone().map_err(Error::io("read in", folder))?;
        self.restore(Saved::read(Reader::of(file, folder)?, &self.model)?, observer)
    }
}
