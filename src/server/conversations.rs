//! What is remembered of recent conversations beside their rows: their tokens, and their dates.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use chrono::{DateTime, Local, NaiveDateTime};
use sha2::{Digest, Sha256};

use crate::{
    chat::{
        message::{Message, Role},
        transcript::Transcript,
    },
    disk::{DiskCache, entry::Name},
    engine::sequence::shared,
    error::Error,
    llama::Token,
    os,
};

/// Each has its text and its tokens in memory.
pub const MOST_CONVERSATIONS: usize = 128;
const MOST_DATES: usize = 4096;

#[derive(Default)]
pub struct Conversation {
    pub transcript: Transcript,
    /// The tokens of its last prompt.
    pub prompt: usize,
    pub salt: String,
}

/// In both lists the least recently used comes first.
pub struct Conversations {
    recent: Mutex<VecDeque<Arc<Conversation>>>,
    most: usize,
    /// When each began, by a hash of its first messages.
    dates: Mutex<VecDeque<(Name, NaiveDateTime)>>,
    /// The time for those that begin today. They all get the same, and so can share their start.
    today: Mutex<NaiveDateTime>,
    disk: Option<DiskCache>,
}

impl Conversations {
    pub fn new(most: usize, disk: Option<DiskCache>) -> Self {
        Self {
            recent: Mutex::default(),
            most,
            dates: Mutex::default(),
            today: Mutex::default(),
            disk,
        }
    }

    pub fn all(&self) -> Vec<Arc<Conversation>> {
        lock(&self.recent).iter().cloned().collect()
    }

    /// The one with this `salt` that is best by `measure`, and the latest of equals.
    pub fn best(&self, salt: &str, measure: impl Fn(&Transcript) -> usize) -> Arc<Conversation> {
        let own = self.all().into_iter().filter(|one| one.salt == salt);
        own.max_by_key(|one| measure(&one.transcript)).unwrap_or_default()
    }

    /// It takes the place of any that it has gone on from, or whose last answer it has replaced.
    pub fn remember(&self, new: Conversation) {
        let mut recent = lock(&self.recent);
        recent
            .retain(|old| old.salt != new.salt || shared(old.tokens(), new.tokens()) < old.prompt);
        recent.push_back(new.into());
        let excess = recent.len().saturating_sub(self.most);
        recent.drain(..excess);
    }

    /// When the conversation of these `messages` began: today, unless it has had an answer before.
    pub fn date(&self, salt: &str, messages: &[Message]) -> NaiveDateTime {
        let first = messages.iter().take_while(|message| message.role != Role::Assistant).count();
        let opening =
            Sha256::digest(serde_json::json!(["date", salt, messages[..first]]).to_string());
        let name = Name::from_le_bytes(bytemuck::pod_read_unaligned(&opening[..size_of::<Name>()]));
        let stored = self.disk.as_ref().and_then(|disk| stored_date(disk, name));
        let mut dates = lock(&self.dates);
        let known =
            dates.iter().position(|(other, _)| *other == name).and_then(|at| dates.remove(at));
        let began = known.map(|(_, date)| date).or(stored).filter(|_| first < messages.len());
        let date = began.unwrap_or_else(|| self.today());
        dates.push_back((name, date));
        let excess = dates.len().saturating_sub(MOST_DATES);
        dates.drain(..excess);
        drop(dates);
        if let Some(disk) = self.disk.as_ref().filter(|_| stored != Some(date)) {
            let bytes = date.and_utc().timestamp().to_le_bytes();
            // Without it, the conversation is only read again after a restart.
            let _ = disk.put(name, 0, 8, |out| {
                out.write_all(&bytes).map_err(Error::io("write in", &disk.root))
            });
        }
        date
    }

    fn today(&self) -> NaiveDateTime {
        let (now, mut today) = (Local::now().naive_local(), lock(&self.today));
        if today.date() != now.date() {
            *today = chrono::SubsecRound::trunc_subsecs(now, 0);
        }
        *today
    }
}

impl Conversation {
    pub fn tokens(&self) -> &[Token] {
        &self.transcript.tokens
    }
}

fn stored_date(disk: &DiskCache, name: Name) -> Option<NaiveDateTime> {
    let mut bytes = [0; 8];
    os::read_at(&disk.open(name, 0)?.file, &mut bytes, 0).ok()?;
    DateTime::from_timestamp(i64::from_le_bytes(bytes), 0).map(|date| date.naive_utc())
}

fn lock<T>(lock: &Mutex<T>) -> MutexGuard<'_, T> {
    lock.lock().unwrap_or_else(PoisonError::into_inner)
}
