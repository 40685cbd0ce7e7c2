//! Reading a prompt, a chunk at a time.
//!
//! A prompt's new tokens are read in two parts. The *body* is evicted between its chunks, unless the
//! prefill is exact, and by default sees the evicted rows as they stream from the spill file. The
//! *question* is the last tokens. Those stream too, or, unless the text is folded, recall as generated
//! ones do if that reads less. Then every layer is brought to its budget.

use std::time::{Duration, Instant};

use super::{Phase, Session, plan::Mode};
use crate::{
    cache::batch::Sight,
    error::{Error, Result},
    event::{Event, Observer},
    llama::{Token, context::Outputs},
    policy::{recall, scorers::spans},
};

/// The most tokens in the question, without recall.
pub(super) const QUESTION: usize = 32;
/// The same with recall. What a user asks is often followed by a paragraph on how to answer, and a
/// model that could not see the text while it read the question looks for the wrong thing later.
pub(super) const RECALLING_QUESTION: usize = 256;

/// What it took to read a prompt.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Reading {
    /// The prompt's tokens that were already there.
    pub reused: usize,
    /// Those that were read now.
    pub read: usize,
    /// The time for that, with scoring, eviction and recall.
    pub time: Duration,
}

/// Where the reading of a prompt stands, between two chunks.
pub struct Cursor {
    /// Where its question begins.
    question: usize,
    /// What it has taken so far.
    pub reading: Reading,
}

impl Session {
    /// Makes `prompt` the sequence. Only what it does not share with [`Self::tokens`] is read.
    ///
    /// If the observer stops it, the result is [`Error::Interrupted`], and what has been read so
    /// far stays for the next call.
    pub fn read(&mut self, prompt: &[Token], observer: Observer<'_>) -> Result<Reading> {
        let outcome = self.begin_reading(prompt).and_then(|mut cursor| {
            loop {
                self.report_progress(prompt, observer)?;
                if self.read_chunk(prompt, &mut cursor)? {
                    let _ = self.report_progress(prompt, observer);
                    return Ok(cursor.reading);
                }
            }
        });
        self.tell(observer);
        outcome
    }

    /// Goes back to what `prompt` can go on from. [`Self::read_chunk`] reads the rest.
    pub(crate) fn begin_reading(&mut self, prompt: &[Token]) -> Result<Cursor> {
        if prompt.is_empty() {
            return Err(Error::Invalid("the prompt is empty; give some text".into()));
        }
        self.check_reach(prompt)?;
        self.check_disk(prompt.len(), 0)?;
        self.settle()?;
        self.notice_folding(prompt.len());
        let started = Instant::now();
        self.focus_on(prompt);
        self.cache.spill().inspect(|spill| spill.reset_traffic());
        self.tally = self.tally.take().map(|_| Default::default());
        self.set_budgets(prompt.len(), prompt.len());
        let outcome = self.go_back_for(prompt);
        self.or_clear(outcome)?;
        self.open_spill()?;
        (self.turn_start, self.unweighed) = (self.tokens.len(), 0);
        self.pack_for(prompt.len())?;
        self.reserve_for_prompt(prompt.len())?;
        let reading = Reading { reused: self.turn_start, read: 0, time: started.elapsed() };
        Ok(Cursor { question: self.question_start(prompt.len()), reading })
    }

    /// Returns whether that was the last chunk.
    pub(crate) fn read_chunk(&mut self, prompt: &[Token], cursor: &mut Cursor) -> Result<bool> {
        let started = Instant::now();
        if self.tokens.len() < cursor.question {
            self.read_body(prompt, cursor.question)?;
        } else {
            self.read_question(prompt, cursor.question)?;
        }
        let is_done = self.tokens.len() == prompt.len();
        if is_done {
            self.evict()?;
            self.shrink()?;
        }
        cursor.reading.read = self.tokens.len() - self.turn_start;
        cursor.reading.time += started.elapsed();
        Ok(is_done)
    }

    /// Reads `prompt`, which extends [`Self::tokens`], as a question that came too late for the
    /// last eviction. A method that only appends does just that.
    pub(crate) fn follow_up(
        &mut self,
        prompt: &[Token],
        observer: Observer<'_>,
    ) -> Result<Reading> {
        if self.plan.evicts_while_generating() {
            return self.read(prompt, observer);
        }
        let (started, reused) = (Instant::now(), self.tokens.len());
        self.reserve_for_prompt(prompt.len())?;
        for chunk in prompt[reused..].chunks(self.plan.chunk) {
            self.decode(chunk, Outputs::Last, Phase::Body)?;
        }
        Ok(Reading { reused, read: prompt.len() - reused, time: started.elapsed() })
    }

    /// The question gets a pass of its own only if it may recall, or if a later turn may have to
    /// come back to before it. Otherwise the whole prompt is body, as it is for llama.cpp.
    fn question_start(&self, end: usize) -> usize {
        let length = if self.plan.mode == Mode::Recall && self.will_lack_rows(end) {
            RECALLING_QUESTION
        } else if self.runner.context().is_forgetful() {
            QUESTION
        } else {
            0
        };
        self.turn_start.max(end.saturating_sub(length))
    }

    fn will_lack_rows(&self, end: usize) -> bool {
        self.cache.has_evicted() || self.budgets.iter().any(|&rows| rows < end)
    }

    /// The last chunk before `question` is not evicted, so that the question may see all of it.
    fn read_body(&mut self, prompt: &[Token], question: usize) -> Result<()> {
        let start = self.tokens.len();
        let end = question.min(start + self.room().min(self.plan.reach.room(start)));
        if end == question {
            self.checkpoint();
        }
        self.decode(&prompt[start..end], Outputs::Last, Phase::Body)?;
        if self.plan.bounded && end < question { self.evict_between_chunks(prompt) } else { Ok(()) }
    }

    fn read_question(&mut self, prompt: &[Token], question: usize) -> Result<()> {
        let rest = &prompt[self.tokens.len()..];
        if self.tokens.len() == question {
            self.make_room(self.plan.chunk.min(rest.len()))?;
            self.checkpoint();
            if self.will_lack_rows(prompt.len()) {
                self.settle_windows()?;
            }
            if self.cache.has_evicted() {
                self.back_up()?;
            }
            self.cache.layers.iter_mut().for_each(|layer| layer.set_bookmark());
            // Coming back to the bookmark must give the same uses.
            self.unweighed = 0;
        }
        let sight = self.sight_of_question(prompt.len() - question, prompt.len());
        // Mostly in short batches, since on a device a batch's tokens share the rows that they fetch. And
        // llama.cpp rounds a long one differently once a sliding window has been restored.
        let most = match self.plan.reach.fold_of(prompt.len()) {
            _ if sight == Sight::Recalled || self.model.sliding_window() > 0 => QUESTION,
            Some(fold) => fold.room_with_focus(self.tokens.len()),
            None => rest.len(),
        };
        let chunk = &rest[..rest.len().min(self.plan.chunk).min(most)];
        self.make_room(chunk.len())?;
        self.decode(chunk, Outputs::Last, Phase::Question(sight))
    }

    /// For the last `tokens` of a prompt of `end`. In a folded text they stream however few they
    /// are: the passages in focus are new to the cache, and recall would fetch only bits of them.
    fn sight_of_question(&self, tokens: usize, end: usize) -> Sight {
        let can = self.plan.streams && self.plan.mode == Mode::Recall && self.cache.is_on_kernel();
        let pays = self.plan.reach.fold_of(end).is_some() || recall::streaming_pays(tokens, end);
        if can && pays { Sight::Streamed } else { Sight::Recalled }
    }

    /// Evicts if `tokens` more of the question would not fit, provided that it can recall.
    fn make_room(&mut self, tokens: usize) -> Result<()> {
        let is_full = self.plan.mode == Mode::Recall && self.room() < tokens;
        if is_full { self.evict() } else { Ok(()) }
    }

    fn report_progress(&mut self, prompt: &[Token], observer: Observer<'_>) -> Result<()> {
        self.tell(observer);
        let [done, total] = [self.tokens.len(), prompt.len()].map(|end| end - self.turn_start);
        let flow = observer(Event::Progress { done, total });
        if flow.is_break() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Allocates once what reading up to `end` tokens will need.
    fn reserve_for_prompt(&mut self, end: usize) -> Result<()> {
        let (new, plan) = (end - self.tokens.len(), &self.plan);
        for (layer, budget) in self.cache.layers.iter_mut().zip(&self.budgets) {
            let most = plan.most_while_reading(*budget);
            let needed = most.min(layer.len() + new);
            let ample = most.min(needed + plan.step()).max(plan.room_to_grow(needed, *budget));
            layer.reserve(needed, ample)?;
        }
        Ok(())
    }

    /// The tokens that the next chunk can have. Under a bounded prefill, no layer is to hold more
    /// than its budget and a chunk.
    fn room(&self) -> usize {
        let layers = self.cache.layers.iter().zip(&self.budgets);
        let excess = layers.map(|(layer, &budget)| layer.len().saturating_sub(budget)).max();
        self.plan.chunk.saturating_sub(excess.filter(|_| self.plan.bounded).unwrap_or(0)).max(1)
    }

    /// Without recall, what `auto` evicts now is lost. So the end of the prompt is run as if it
    /// came next, to let it choose.
    fn evict_between_chunks(&mut self, prompt: &[Token]) -> Result<()> {
        if self.plan.mode != Mode::Probe || !self.is_over_budget() {
            return self.evict();
        }
        let end = self.tokens.len();
        let probe = &prompt[end.max(prompt.len().saturating_sub(spans::QUERIES))..];
        let mark = self.mark();
        for chunk in probe.chunks(self.plan.chunk) {
            self.decode(chunk, Outputs::Last, Phase::Body)?;
        }
        self.evict_before_probe(end)?;
        self.return_to(&mark)
    }
}
