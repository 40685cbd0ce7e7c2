//! One step of the model: a batch of tokens in, and logits out.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::{
    cache::{Cache, group::Group},
    error::Result,
    llama::{
        context::{Context, Extent, Outputs, Params, Run, Snapshot},
        model::Model,
    },
};

/// A sequence's way to the model. Its llama.cpp context may be shared with other sequences.
pub struct Runner {
    context: Arc<Mutex<Context>>,
    /// A copy of those of its last batch, each as long as the vocabulary.
    logits: Vec<f32>,
    vocabulary: usize,
}

/// A sequence that is to get one more token.
pub struct Member<'a> {
    pub runner: &'a mut Runner,
    pub cache: &'a mut Cache,
    pub run: Run<'a>,
}

impl Runner {
    pub fn new(model: &Model, params: &Params, cache: &mut Cache) -> Result<Self> {
        let context = Arc::new(Mutex::new(Context::new(&model.weights, params, cache)?));
        Ok(Self { context, logits: Vec::new(), vocabulary: model.vocab().size() })
    }

    /// Another way to the same context, if that has room for several sequences.
    pub fn share(&self) -> Option<Self> {
        let another = || Self { context: self.context.clone(), logits: Vec::new(), ..*self };
        self.context().is_shared().then(another)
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
        context.decode(cache, &[run], outputs)?;
        context.logits().for_each(|logits| self.logits.extend_from_slice(logits));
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
            runs.push(*run);
        }
        context.decode(&mut Group(caches), &runs, Outputs::Last)?;
        for (member, logits) in members.iter_mut().zip(context.logits()) {
            member.runner.logits.extend_from_slice(logits);
        }
        Ok(())
    }

    /// Makes llama.cpp forget all but the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) -> Result<()> {
        self.logits.clear();
        self.context().truncate(tokens)
    }

    /// The same for the last `count` tokens of a batch, which all had logits. The others keep theirs.
    pub fn take_back(&mut self, tokens: usize, count: usize) -> Result<()> {
        self.logits.truncate(self.logits.len() - count * self.vocabulary);
        self.context().truncate(tokens)
    }

    pub fn restore(&mut self, snapshot: &Snapshot, extent: Extent) -> Result<()> {
        self.logits.clear();
        self.context().restore(snapshot, extent)
    }
}

fn lock(context: &Mutex<Context>) -> MutexGuard<'_, Context> {
    context.lock().unwrap_or_else(PoisonError::into_inner)
}
