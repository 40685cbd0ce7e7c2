//! Reading a prompt, a chunk at a time.
//!
//! A prompt's new tokens are read in two parts. The *body* is evicted between its chunks, unless the
//! prefill is exact, and by default sees the evicted rows as they stream from the log. The
//! *question* is the last tokens. Those stream too, or, unless the text is folded, recall as generated
//! ones do if that reads less. Then every layer is brought to its budget.

use std::time::{Duration, Instant};

use super::{
    lasting, pictures,
    plan::{Mode, QUESTION, RECALLING_QUESTION},
    rewind,
    sequence::{Phase, Sequence},
};
use crate::{
    cache::{batch::AttentionMode, log::BLOCK_TOKENS, site::Site},
    error::{Error, Result},
    llama::{
        Token,
        context::{Extent, Outputs},
        projector,
    },
    policy::{recall, scorers::spans},
};

/// Enough tokens to read at nearly full speed.
const TRIAL: usize = 64;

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
pub struct PrefillState {
    /// Where its question begins.
    question: usize,
    /// Whether that is after a [stem](Sequence::stem). It then sees all rows, however short it is.
    has_stem: bool,
    /// The most tokens in the next chunk.
    most: usize,
    /// Where the lasting cache is to get checkpoints before that, the next last.
    stops: Vec<usize>,
    /// What it has taken so far.
    pub reading: Reading,
}

impl PrefillState {
    /// Goes back to what `prompt` can go on from.
    pub fn begin(seq: &mut Sequence, prompt: &[Token]) -> Result<Self> {
        let stem = std::mem::take(&mut seq.stem);
        if prompt.is_empty() {
            return Err(Error::Invalid("the prompt is empty; give some text".into()));
        }
        seq.reach().check(prompt.len())?;
        pictures::check_foldable(seq, prompt, prompt.len())?;
        seq.roll_back()?;
        // Without the memory for that, it goes on as it is.
        let _ = seq.runner.shrink(&mut seq.cache);
        seq.runner.states.clear();
        seq.notice_folding(prompt.len());
        let started = Instant::now();
        seq.cache.log.iter().for_each(|log| log.reset_traffic());
        seq.tally = seq.tally.take().map(|_| Default::default());
        seq.set_budgets(prompt.len(), prompt.len());
        let outcome = rewind::go_back_for(seq, prompt);
        seq.or_clear(outcome)?;
        seq.check_disk(prompt.len())?;
        seq.retrieved.aim(&seq.model, seq.plan.reach.fold, prompt);
        (seq.turn_start, seq.unweighed) = (seq.tokens.len(), 0);
        seq.prepare_for(prompt.len(), Site::Device)?;
        reserve_for_prompt(seq, prompt.len())?;
        let has_stem = (seq.turn_start.max(1)..prompt.len()).contains(&stem);
        let question = if has_stem { stem } else { question_start(seq, prompt.len()) };
        let question = pictures::boundary(seq, prompt, question);
        let reading = Reading { reused: seq.turn_start, read: 0, time: started.elapsed() };
        let stops = lasting::stops(seq, &prompt[..question]);
        Ok(Self { question, has_stem, most: usize::MAX, stops, reading })
    }

    /// Makes the next chunk a short one, which soon tells how long the rest will take.
    pub fn start_small(&mut self) {
        self.most = TRIAL;
    }

    /// Reads a chunk. Returns whether that was the last.
    pub fn advance(&mut self, seq: &mut Sequence, prompt: &[Token]) -> Result<bool> {
        let started = Instant::now();
        if seq.tokens.len() < self.question {
            self.read_body(seq, prompt)?;
        } else {
            read_question(seq, prompt, self)?;
        }
        self.most = usize::MAX;
        let is_done = seq.tokens.len() == prompt.len();
        if is_done {
            seq.pictures = Default::default();
            lasting::store_blocks(seq)?;
            // A question that recalled has kept the earlier sample fit, and is not to read more of the log.
            if seq.unweighed > 0 {
                seq.resample()?
            } else {
                seq.evict()?
            }
            seq.shrink()?;
        }
        self.reading.read = seq.tokens.len() - seq.turn_start;
        self.reading.time += started.elapsed();
        Ok(is_done)
    }

    /// The last chunk before the question is not evicted, so that the question may see all of it.
    fn read_body(&mut self, seq: &mut Sequence, prompt: &[Token]) -> Result<()> {
        let start = seq.tokens.len();
        if self.stops.pop_if(|stop| *stop == start).is_some() {
            lasting::store_checkpoint(seq)?;
        }
        let stop = self.stops.last().copied().unwrap_or(self.question);
        let end = stop.min(start + room(seq).min(seq.plan.reach.room(start)).min(self.most));
        let end = pictures::chunk_end(seq, prompt, end);
        if end == self.question {
            rewind::keep_checkpoint(seq, false);
        }
        seq.decode(&prompt[start..end], Outputs::Last, Phase::Body)?;
        lasting::store_blocks(seq)?;
        let evicts = seq.plan.bounded && end < self.question;
        if evicts { evict_between_chunks(seq, prompt) } else { Ok(()) }
    }
}

/// The question gets a pass of its own only if it may recall, or if a later turn may have to
/// come back to before it. Otherwise the whole prompt is body, as it is for llama.cpp.
fn question_start(seq: &Sequence, end: usize) -> usize {
    let length = if seq.plan.mode == Mode::Recall && will_lack_rows(seq, end) {
        RECALLING_QUESTION
    } else if seq.is_forgetful() {
        QUESTION
    } else {
        0
    };
    seq.turn_start.max(end.saturating_sub(length))
}

fn will_lack_rows(seq: &Sequence, end: usize) -> bool {
    seq.is_mapped() || seq.cache.has_evicted() || seq.budgets.iter().any(|&rows| rows < end)
}

fn read_question(seq: &mut Sequence, prompt: &[Token], state: &PrefillState) -> Result<()> {
    let (rest, question) = (&prompt[seq.tokens.len()..], state.question);
    if seq.tokens.len() == question {
        make_room(seq, seq.plan.chunk.min(rest.len()))?;
        if seq.cache.has_evicted() {
            seq.flush()?;
        }
        rewind::keep_checkpoint(seq, true);
        // llama.cpp sums a window's rows in the order that coming back gives them, and recall
        // makes much of a small difference in rounding.
        let has_windows = seq.plan.mode == Mode::Recall && seq.model.sliding_window() > 0;
        let last =
            seq.checkpoints.last().filter(|_| has_windows && will_lack_rows(seq, prompt.len()));
        if let Some(windows) = last.and_then(|last| last.forgetful.as_ref()) {
            seq.runner.restore(windows, Extent::Forgetful)?;
        }
        lasting::store_question(seq, prompt)?;
        // Coming back to the bookmark must give the same scores.
        seq.unweighed = 0;
    }
    let tokens = if state.has_stem { RECALLING_QUESTION } else { prompt.len() - question };
    let mode = mode_of_question(seq, tokens, prompt.len());
    // In short batches if it recalls, so that rows are evicted in between. And llama.cpp rounds a long
    // one differently once a sliding window has been restored.
    let most = match seq.plan.reach.fold_of(prompt.len()) {
        _ if mode == AttentionMode::Recalled || seq.model.sliding_window() > 0 => QUESTION,
        Some(fold) => fold.room_while_retrieving(seq.tokens.len()),
        None => rest.len(),
    };
    let end = seq.tokens.len() + rest.len().min(seq.plan.chunk).min(most).min(state.most);
    let chunk = &prompt[seq.tokens.len()..pictures::chunk_end(seq, prompt, end)];
    make_room(seq, chunk.len())?;
    seq.decode(chunk, Outputs::Last, Phase::Question(mode))
}

/// For the last `tokens` of a prompt of `end`. In a folded text they stream however few they
/// are: the retrieved passages are new to the cache, and recall would fetch only bits of them. Mapped
/// rows are as quickly staged for many tokens as for one.
fn mode_of_question(seq: &Sequence, tokens: usize, end: usize) -> AttentionMode {
    let can = seq.plan.streams && seq.plan.mode == Mode::Recall;
    // After stored blocks they are only few by chance, and see what they would have in a first reading.
    let is_after_block = seq.plan.disk.is_some() && (end - tokens).is_multiple_of(BLOCK_TOKENS);
    let tokens = if is_after_block { RECALLING_QUESTION } else { tokens };
    let is_whole = tokens >= RECALLING_QUESTION;
    let pays =
        is_whole || seq.plan.reach.fold_of(end).is_some() || recall::streaming_pays(tokens, end);
    if seq.is_mapped() || (can && pays) { AttentionMode::Streamed } else { AttentionMode::Recalled }
}

/// Evicts if `tokens` more of the question would not fit, provided that it can recall.
fn make_room(seq: &mut Sequence, tokens: usize) -> Result<()> {
    let is_full = seq.plan.mode == Mode::Recall && room(seq) < tokens;
    if is_full { seq.evict() } else { Ok(()) }
}

/// Allocates once what reading up to `end` tokens will need.
pub fn reserve_for_prompt(seq: &mut Sequence, end: usize) -> Result<()> {
    let (new, plan) = (end - seq.tokens.len(), &seq.plan);
    for (layer, budget) in seq.cache.layers.iter_mut().zip(&seq.budgets) {
        let most = plan.most_while_reading(*budget);
        let needed = most.min(layer.len() + new);
        let ample = most.min(needed + plan.step()).max(plan.room_to_grow(needed, *budget));
        layer.reserve(needed, ample)?;
    }
    Ok(())
}

/// The tokens that the next chunk can have. Under a bounded prefill, no layer is to hold more
/// than its budget and a chunk.
fn room(seq: &Sequence) -> usize {
    let layers = seq.cache.layers.iter().zip(&seq.budgets);
    let excess = layers.map(|(layer, &budget)| layer.len().saturating_sub(budget)).max();
    seq.plan.chunk.saturating_sub(excess.filter(|_| seq.plan.bounded).unwrap_or(0)).max(1)
}

/// Without recall, what `auto` evicts now is lost. So the end of the prompt is run as if it
/// came next, to let it choose.
fn evict_between_chunks(seq: &mut Sequence, prompt: &[Token]) -> Result<()> {
    if seq.plan.mode != Mode::Probe || !seq.is_over_budget() {
        return seq.evict();
    }
    let end = seq.tokens.len();
    let probe = &prompt[end.max(prompt.len().saturating_sub(spans::QUERIES))..];
    // A picture's rows can be read only in their own place.
    let probe = probe.rsplit(|&token| projector::is_row(token)).next().unwrap_or_default();
    if probe.is_empty() {
        return seq.evict();
    }
    let before = seq.checkpoint();
    for chunk in probe.chunks(seq.plan.chunk) {
        seq.decode(chunk, Outputs::Last, Phase::Body)?;
    }
    seq.evict_before_probe(end)?;
    seq.return_to(&before)
}
