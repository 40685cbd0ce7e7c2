//! Reading a prompt once for several methods.
//!
//! Most published methods read a prompt with the whole cache, and then choose rows by its last
//! tokens at most. All that comes before those is the same work for each.

use std::{
    fs::File,
    io::{BufReader, BufWriter, Seek, Write},
    time::Instant,
};

use crate::{
    cache::format::CacheType,
    engine::{
        Reading, Session,
        plan::Plan,
        prefill::reserve_for_prompt,
        saved::{
            container::{Reader, Writer},
            header::Header,
            load::Saved,
            write::State,
        },
        sequence::Phase,
    },
    error::{Error, Result},
    event::Observer,
    files,
    llama::{
        Token,
        context::{Extent, Outputs},
    },
    policy::scorers::{Signal, snapkv::WINDOW},
};

/// The whole cache of a prompt's start, for sessions that have one model.
#[derive(Default)]
pub struct SharedStart(Option<(Vec<Token>, [CacheType; 2], File)>);

impl SharedStart {
    /// [`Session::read`] from the start. Where the method allows, all but the end of `prompt` is taken
    /// from here, or left here for the next session. The result is the same either way.
    pub fn read(
        &mut self,
        session: &mut Session,
        prompt: &[Token],
        observer: Observer<'_>,
    ) -> Result<Reading> {
        session.seq.reach().check(prompt.len())?;
        let first = self.begin(session, prompt, observer)?;
        let rest = session.read(prompt, observer)?;
        let read = first.read + rest.read;
        Ok(Reading { reused: prompt.len() - read, read, time: first.time + rest.time })
    }

    /// Leaves `session` with as much of `prompt` as can be shared, which may be nothing.
    pub fn begin(
        &mut self,
        session: &mut Session,
        prompt: &[Token],
        observer: Observer<'_>,
    ) -> Result<Reading> {
        session.clear()?;
        let (start, types) =
            (&prompt[..prompt.len().saturating_sub(WINDOW)], session.seq.plan.types);
        if !can_share(&session.seq.plan) || start.is_empty() {
            return Ok(Reading::default());
        } else if let Some((.., file)) =
            self.0.as_ref().filter(|own| own.0 == start && own.1 == types)
        {
            return load(session, file, observer).map(|()| Reading::default());
        }
        let reading = follow_up(session, start, observer)?;
        // Without room on the disk, the next session just reads it again.
        self.0 = None;
        self.0 = saved(session).map(|file| (start.to_vec(), types, file));
        Ok(reading)
    }
}

/// In a file without a name, of which a run that is killed leaves nothing.
fn saved(Session { seq }: &Session) -> Option<File> {
    let file = files::unnamed_in(&seq.plan.spill_folder).ok()?;
    let header = Header { tokens: seq.tokens.clone(), ..Header::of(seq) };
    let llama = seq.runner.snapshot(Extent::WithPassed);
    let (state, mut out) =
        (State { header, llama, first: 0, has_checkpoints: true }, BufWriter::new(&file));
    state.write(seq, &mut Writer::new(&mut out, &seq.plan.spill_folder)).ok()?;
    out.flush().ok()?;
    drop(out);
    Some(file)
}

fn load(Session { seq }: &mut Session, mut file: &File, observer: Observer<'_>) -> Result<()> {
    let (folder, failed) = (&seq.plan.spill_folder, Error::io("read in", &seq.plan.spill_folder));
    let size = file.rewind().and_then(|()| file.metadata()).map_err(&failed)?.len();
    let contents = BufReader::new(file.try_clone().map_err(&failed)?);
    Saved::read(Reader::new(contents, size, folder), &seq.model)?.import(seq, observer)
}

pub(super) fn can_share(plan: &Plan) -> bool {
    let by_the_end = match plan.scorer().map_or(Signal::None, |scorer| scorer.signal) {
        Signal::None | Signal::KeyCosine => true,
        Signal::Attention { queries, .. } => queries <= WINDOW,
        Signal::Received | Signal::Recent => false,
    };
    by_the_end && !plan.stock && !plan.evicts_while_generating()
}

/// Reads `prompt`, which extends the session's tokens, as a question that came too late for the
/// last eviction. A method that only appends does just that.
pub fn follow_up(
    session: &mut Session,
    prompt: &[Token],
    observer: Observer<'_>,
) -> Result<Reading> {
    if session.seq.plan.evicts_while_generating() {
        return session.read(prompt, observer);
    }
    let (started, reused, seq) = (Instant::now(), session.tokens().len(), &mut session.seq);
    reserve_for_prompt(seq, prompt.len())?;
    for chunk in prompt[reused..].chunks(seq.plan.chunk) {
        seq.decode(chunk, Outputs::Last, Phase::Body)?;
    }
    Ok(Reading { reused, read: prompt.len() - reused, time: started.elapsed() })
}
