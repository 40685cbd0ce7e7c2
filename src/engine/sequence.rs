//! The state of one sequence of tokens, and the points of it that it can come back to.

use std::sync::{Arc, Mutex};

use super::{
    attended::Tally, guesser::Guesser, pictures::Pictures, plan::Plan, reach::Reach,
    retrieved::Retrieved, runner::Runner, settings::Drafting,
};
use crate::{
    cache::{
        Cache, batch::AttentionMode, held::Held, index::RowIndex, log::BLOCK_TOKENS, site::Site,
    },
    error::{Error, Result},
    llama::{
        Token,
        context::{Extent, Snapshot},
        model::Model,
    },
    notice::{Notice, Notices},
};

/// The part of a turn that tokens are run in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The bulk of a prompt, or all of it, which fetches no rows and retrieves nothing.
    Body,
    /// Its last tokens, which stream as the body does, or recall as the answer does.
    Question(AttentionMode),
    Answer,
    /// A token of the answer, and guesses at those that follow it.
    Draft,
}

/// What does not follow from the log, as it was after some `tokens`.
#[derive(Default)]
pub struct Checkpoint {
    pub tokens: usize,
    /// The sliding-window and recurrent layers, which cannot be cut short.
    pub forgetful: Option<Snapshot>,
    /// What each of our layers held, if it is to hold just that again.
    pub held: Vec<Held>,
}

/// Where a sequence's rows have come from, and how far the lasting cache has them.
#[derive(Default)]
pub struct Lineage {
    /// The first so many tokens saw all rows before them, or read them sparsely, and so do not depend
    /// on the budget.
    pub exact: usize,
    /// The whole blocks that are stored, and the tokens at the last checkpoint that is.
    pub blocks: usize,
    pub checkpoint: usize,
    /// Rows from a file may have been made in any way, and are never stored.
    pub is_imported: bool,
}

impl Lineage {
    pub fn cut(&mut self, end: usize) {
        (self.exact, self.blocks) = (self.exact.min(end), self.blocks.min(end / BLOCK_TOKENS));
        self.checkpoint = if self.checkpoint > end { 0 } else { self.checkpoint };
    }
}

/// The tokens of a text, and of its last prompt.
#[derive(Clone, Copy)]
pub struct Lengths {
    pub prompt: usize,
    pub end: usize,
}

pub struct Sequence {
    pub model: Model,
    pub plan: Plan,
    pub runner: Runner,
    /// Its siblings have the same, since only an answer that is alone drafts.
    pub guesser: Option<Arc<Mutex<Guesser>>>,
    pub cache: Cache,
    pub tokens: Vec<Token>,
    /// The drafted tokens that follow those in the cache and are still to be confirmed, the next last.
    pub ahead: Vec<Token>,
    pub quantized: bool,
    /// The length at which its rows could not be mapped, and why.
    pub unmappable: Option<(usize, String)>,
    /// The rows that each layer of the cache may hold as they are encoded now, and what that follows from.
    pub budgets: Vec<usize>,
    pub planned: Lengths,
    /// Where the last prompt's new tokens began. Earlier queries do not score.
    pub turn_start: usize,
    /// Where the next prompt's question is to begin, since other questions will follow the same text.
    pub stem: usize,
    /// The tokens that it was known to share with an earlier text.
    pub matched: usize,
    /// The tokens that have been generated since the last eviction.
    pub since_eviction: usize,
    /// The latest tokens that were run without recall, and so are not yet in the rows' scores.
    pub unweighed: usize,
    /// Those that are in memory, oldest first.
    pub checkpoints: Vec<Checkpoint>,
    pub lineage: Lineage,
    /// It shares rows only with sequences that have the same.
    pub salt: String,
    pub retrieved: Retrieved,
    pub pictures: Pictures,
    pub tally: Option<Tally>,
    pub notices: Notices,
}

impl Sequence {
    /// `watch` lets the cache's tap work, at some cost in speed.
    pub fn new(model: &Model, plan: Plan, watch: bool) -> Result<Self> {
        let mut cache = Cache::new(&model.layers, &plan.cache_options())?;
        let runner = Runner::new(model, &plan.params(model, watch), &mut cache)?;
        let (can_draft, mut notices) = (runner.context().most_taken_back() > 0, Notices::default());
        let is_asked = plan.draft_model.is_some()
            || ![Drafting::Auto, Drafting::None].contains(&plan.drafting);
        if is_asked && !can_draft {
            notices.push(Notice::NoDrafts);
        }
        let guesser = if can_draft { Guesser::new(model, &plan)? } else { None };
        let guesser = guesser.map(|guesser| Arc::new(Mutex::new(guesser)));
        Ok(Self { guesser, ..Self::of_parts(model, plan, runner, cache, notices) })
    }

    pub fn of_parts(
        model: &Model,
        mut plan: Plan,
        runner: Runner,
        mut cache: Cache,
        mut notices: Notices,
    ) -> Self {
        plan.is_on_kernel = cache.is_on_kernel();
        cache
            .layers
            .iter_mut()
            .zip(plan.tile_samples())
            .for_each(|(layer, most)| layer.tile_sample = most);
        plan.notices
            .iter()
            .cloned()
            .chain(plan.raised(plan.context))
            .for_each(|one| notices.push(one));
        let mut sequence = Self {
            model: model.clone(),
            runner,
            guesser: None,
            cache,
            tokens: Vec::with_capacity(plan.context),
            ahead: Vec::new(),
            quantized: false,
            unmappable: None,
            budgets: Vec::new(),
            planned: Lengths { prompt: plan.context, end: plan.context },
            plan,
            turn_start: 0,
            stem: 0,
            matched: 0,
            since_eviction: 0,
            unweighed: 0,
            checkpoints: Vec::new(),
            lineage: Lineage::default(),
            salt: String::new(),
            retrieved: Retrieved::default(),
            pictures: Pictures::default(),
            tally: None,
            notices,
        };
        sequence.budgets = sequence.planned_budgets();
        sequence.restart_log();
        sequence
    }

    /// Those for the next token, if the last call read or generated any.
    pub fn logits(&self) -> Option<&[f32]> {
        self.runner.logits().nth_back(self.ahead.len())
    }

    /// How long the present text can be.
    pub fn reach(&self) -> Reach {
        self.plan.reach.pinning(self.retrieved.pinned)
    }

    pub fn is_forgetful(&self) -> bool {
        self.runner.context().is_forgetful()
    }

    /// How many tokens at the start of `prompt` it has.
    pub fn shared_with(&self, prompt: &[Token]) -> usize {
        shared(&self.tokens, prompt)
    }

    /// Forgets all tokens, and frees their rows.
    pub fn clear(&mut self) -> Result<()> {
        self.tokens.clear();
        self.ahead.clear();
        self.checkpoints.clear();
        self.tally.iter_mut().for_each(|tally| *tally = Tally::default());
        (self.turn_start, self.unweighed, self.lineage) = (0, 0, Lineage::default());
        for layer in &mut self.cache.layers {
            layer.reset(RowIndex::new(layer.index().heads().len()))?;
            layer.shrink_to(0)?;
        }
        self.unmappable = None;
        self.cache.relocate(Site::Device)?;
        self.budgets = self.planned_budgets();
        match &self.cache.log {
            Some(log) => log.truncate(0),
            None if self.plan.keeps_log() => self.restart_log(),
            None => {}
        }
        self.set_quantized(false)?;
        self.runner.truncate(0)
    }

    /// Starts an empty log, if it keeps one. Every layer must have all tokens, in order.
    pub fn restart_log(&mut self) {
        self.cache.close_log();
        self.lineage.blocks = 0;
        self.lineage.checkpoint = 0;
        self.checkpoints.iter_mut().for_each(|checkpoint| checkpoint.held.clear());
        if self.plan.keeps_log() {
            self.cache.open_log(&self.plan.spill_folder);
        }
    }

    /// Empties it after an `outcome` that may have left its cache half changed. An answer without its
    /// rows would be a worse one, so there is none, and the next call tries the disk again.
    pub fn or_clear<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            self.clear()?;
            if matches!(error, Error::Spill { .. }) {
                self.restart_log();
            }
        }
        outcome
    }

    /// The present, for llama.cpp's layers.
    pub fn checkpoint(&self) -> Checkpoint {
        let is_needed = self.is_forgetful() && !self.tokens.is_empty();
        let forgetful = is_needed.then(|| self.runner.snapshot(Extent::Forgetful));
        Checkpoint { tokens: self.tokens.len(), forgetful, held: Vec::new() }
    }

    /// Takes llama.cpp and the tokens back to `checkpoint`. Our layers are the caller's to take back.
    pub fn return_to(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        self.tokens.truncate(checkpoint.tokens);
        self.lineage.cut(checkpoint.tokens);
        match &checkpoint.forgetful {
            Some(snapshot) => self.runner.restore(snapshot, Extent::Forgetful),
            None => self.runner.truncate(checkpoint.tokens),
        }
    }

    /// The last checkpoint that has what our layers held. The same prompt is read again from there.
    pub fn bookmark(&self) -> Option<&Checkpoint> {
        self.checkpoints.iter().rfind(|checkpoint| !checkpoint.held.is_empty())
    }
}

/// How many tokens two texts have in common at their start.
pub fn shared(one: &[Token], other: &[Token]) -> usize {
    one.iter().zip(other).take_while(|(a, b)| a == b).count()
}
