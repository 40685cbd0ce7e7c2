//! One step of the model: a batch of tokens in, and logits out.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::guesser::States;
use crate::{
    cache::{Cache, group::Group},
    error::Result,
    llama::{
        context::{Context, Extent, Outputs, Params, Run, Seat, Snapshot},
        model::Model,
    },
};

/// A sequence's way to the model. Its llama.cpp context may be shared with other sequences.
pub struct Runner {
    context: Arc<Mutex<Context>>,
    seat: Seat,
    /// A copy of those of its last batch, each as long as the vocabulary.
    logits: Vec<f32>,
    vocabulary: usize,
    /// Those of its latest tokens, if an MTP head reads them.
    pub states: States,
}

/// A sequence that is to get one more token.
pub struct Member<'a> {
    pub runner: &'a mut Runner,
    pub cache: &'a mut Cache,
    pub run: Run<'a>,
}

impl Runner {
    pub fn new(model: &Model, params: &Params, cache: &mut Cache) -> Result<Self> {
        let context = Context::new(&model.weights, params, cache)?;
        Ok(Self::seated(model, Arc::new(Mutex::new(context)), Seat::default()))
    }

    fn seated(model: &Model, context: Arc<Mutex<Context>>, seat: Seat) -> Self {
        let (vocabulary, states) = (model.vocab().size(), States::new(model.weights.input_width()));
        Self { context, seat, logits: Vec::new(), vocabulary, states }
    }

    /// A way to the same context for the sequence of `cache`, if that has room for one more.
    pub fn share(&self, model: &Model, cache: &mut Cache) -> Result<Option<Self>> {
        let seat = self.context().take_seat(&mut Group(vec![cache]))?;
        Ok(seat.map(|seat| Self::seated(model, self.context.clone(), seat)))
    }

    /// Frees what the context has for sequences that have gone.
    pub fn shrink(&mut self, cache: &mut Cache) -> Result<()> {
        self.context().shrink(&mut Group(vec![cache]))
    }

    pub fn shares_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.context, &other.context)
    }

    pub fn context(&self) -> MutexGuard<'_, Context> {
        lock(&self.context)
    }

    /// Those of the last batch's outputs, in order.
    pub fn logits(&self) -> impl DoubleEndedIterator<Item = &[f32]> {
        self.logits.chunks_exact(self.vocabulary)
    }

    pub fn forget_logits(&mut self) {
        self.logits.clear();
    }

    /// Adds the logits of `run` to those that it has.
    pub fn run(&mut self, cache: &mut Cache, run: Run<'_>, outputs: Outputs) -> Result<()> {
        let mut context = lock(&self.context);
        context.decode(cache, &[(self.seat, run)], outputs)?;
        context.logits().for_each(|logits| self.logits.extend_from_slice(logits));
        self.states.put(run.position, context.states());
        Ok(())
    }

    /// Runs a token of each of `members`, which share a context, in one batch.
    pub fn run_together(members: &mut [Member<'_>]) -> Result<()> {
        let Some(shared) = members.first().map(|first| first.runner.context.clone()) else {
            return Ok(());
        };
        let (mut context, mut caches, mut runs) = (lock(&shared), Vec::new(), Vec::new());
        for Member { runner, cache, run } in members.iter_mut() {
            runner.logits.clear();
            caches.push(&mut **cache);
            runs.push((runner.seat, *run));
        }
        context.decode(&mut Group(caches), &runs, Outputs::Last)?;
        let (states, width) = (context.states(), context.states().len() / members.len());
        for (nth, (member, logits)) in members.iter_mut().zip(context.logits()).enumerate() {
            member.runner.logits.extend_from_slice(logits);
            member.runner.states.put(member.run.position, &states[nth * width..][..width]);
        }
        Ok(())
    }

    /// Whether [`Self::truncate`] can go back to `tokens` tokens.
    pub fn can_truncate(&self, tokens: usize) -> bool {
        self.context().can_truncate(self.seat, tokens)
    }

    /// Makes llama.cpp forget all but the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) -> Result<()> {
        self.logits.clear();
        self.context().truncate(self.seat, tokens)
    }

    /// The same for the last `count` tokens of a batch, which all had logits. The others keep theirs.
    pub fn take_back(&mut self, tokens: usize, count: usize) -> Result<()> {
        self.logits.truncate(self.logits.len() - count * self.vocabulary);
        self.context().take_back(self.seat, tokens)
    }

    pub fn snapshot(&self, extent: Extent) -> Snapshot {
        self.context().snapshot(self.seat, extent)
    }

    pub fn restore(&mut self, snapshot: &Snapshot, extent: Extent) -> Result<()> {
        self.logits.clear();
        self.context().restore(self.seat, snapshot, extent)
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.context().leave(self.seat);
    }
}

fn lock(context: &Mutex<Context>) -> MutexGuard<'_, Context> {
    context.lock().unwrap_or_else(PoisonError::into_inner)
}
