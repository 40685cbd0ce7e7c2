//! The host's memory that a whole process will take, once each of its sessions has filled its context.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    guesser::Guesser,
    plan::{Mode, Plan, QUESTION},
    settings::Settings,
};
use crate::{
    cache::{Cache, options::Attention},
    error::Result,
    llama::{
        context::{Bytes, Context, Params},
        device::Placement,
        model::Model,
        tensor::Kind,
    },
    os,
};

/// As measured on Linux: the program's code and its own data, and what it keeps for each token and merge of a vocabulary.
const PROGRAM: usize = 38 << 20;
const VOCABULARY_ENTRY: usize = 300;
/// The tokens of a draft, whose logits llama.cpp and a session both keep.
const OUTPUTS: usize = 8;
/// What a session keeps for each token of its text: llama.cpp's cell, and copies of the token and its text.
const TEXT_TOKEN: usize = 100;
/// The same for each row that a KV head holds: its position, its score and what it stands for, now and at the last
/// question.
const ROW: usize = 28;
/// What a thread needs for each token of a text, while it draws a sample.
const DRAWING: usize = 28;

/// The bytes of a process.
#[derive(Clone, Copy, Serialize)]
pub struct Footprint {
    /// With those of a projector and a draft model.
    pub weights: usize,
    /// The program, and llama.cpp's room to work in.
    pub runtime: usize,
    /// Those of all sessions, with their sliding windows and recurrent states.
    pub caches: usize,
    /// The sum of those.
    pub total: usize,
    /// Whether a smaller budget would make that less.
    #[serde(skip)]
    pub can_shrink: bool,
}

/// What this process has, and can still get.
pub fn memory_at_hand() -> usize {
    let of_linux = os::memory::free().zip(os::memory::taken()).map(|(free, taken)| free + taken);
    of_linux.map_or_else(|| Placement::host().memory()[0], |bytes| bytes as usize)
}

/// Weighs settings for one model. It has llama.cpp create a small context for each size of chunk.
pub struct Scales<'a> {
    model: &'a Model,
    /// By `--stock`, the chunk and the types of the cache.
    contexts: BTreeMap<(bool, usize, [Kind; 2]), Bytes>,
    /// The weights and the work of a projector and a guesser.
    companions: Option<usize>,
}

impl<'a> Scales<'a> {
    /// It has weighed nothing yet.
    pub fn new(model: &'a Model) -> Self {
        Self { model, contexts: BTreeMap::new(), companions: None }
    }

    /// Whether so many `sessions` fit in `bytes` with so much to spare that they need not be weighed.
    pub fn is_ample(&self, settings: &Settings, sessions: usize, bytes: usize) -> Result<bool> {
        let plan = Plan::new(self.model, &settings.with_even_budgets(), None)?;
        let weights =
            plan.draft_model.iter().chain([self.model]).map(|model| model.weights.bytes());
        Ok(2 * weights.sum::<usize>() + sessions * plan.peak_bytes() + (2 << 30) < bytes)
    }

    /// That of so many `sessions` with these `settings`.
    pub fn weigh(&mut self, settings: &Settings, sessions: usize) -> Result<Footprint> {
        let (model, plan) =
            (self.model, Plan::new(self.model, &settings.with_even_budgets(), None)?);
        let Bytes { offloaded_weights, state, work } = self.context(&plan)?;
        let weights =
            model.weights.bytes().saturating_sub(offloaded_weights) + self.companions(&plan)?;

        // A lone sequence has copies of its recurrent state for drafts, and its windows have room for a chunk.
        let (window, is_recurrent) = (model.sliding_window(), model.weights.is_recurrent());
        let one = if is_recurrent {
            state / (1 + plan.rollback())
        } else {
            state / (window + plan.chunk) * window
        };
        let seats = match (plan.stock, is_recurrent) {
            (true, _) => sessions * state,
            (false, true) => state.max(sessions * one),
            (false, false) => state + (sessions - 1) * one,
        };
        // Each has two checkpoints, and one more is being made.
        let states = seats + (2 * sessions + 1) * one;
        let (contexts, mask) =
            if plan.stock { (sessions, 2 * plan.cells() * plan.chunk) } else { (1, 0) };
        let (tokens, logits) = (model.vocab().size(), 2 * OUTPUTS * size_of::<f32>());
        let program = PROGRAM + VOCABULARY_ENTRY * (tokens + model.merges) + logits * tokens;
        let drawing =
            usize::from(plan.mode == Mode::Recall) * DRAWING * plan.batch_threads * plan.table;
        let (runtime, caches) =
            (program + contexts * (work + mask) + drawing, states + sessions * self.cache(&plan));
        // The allocator keeps some of what has been freed.
        let runtime = runtime + (runtime + caches) / 10;
        let can_shrink = plan.scorer().is_some()
            && plan.bounded
            && plan.sketches_on_top(plan.context, plan.context).is_none();
        Ok(Footprint { weights, runtime, caches, total: weights + runtime + caches, can_shrink })
    }

    /// What one session takes on the host. Rows that a GPU reads there have a limit of their own.
    fn cache(&self, plan: &Plan) -> usize {
        let layers = || self.model.layers.budgeted();
        let falls_back = plan.mode == Mode::Recall || plan.attention == Attention::Kernel;
        let on_host = layers().filter(|layer| falls_back || layer.placement.is_cpu()).count();
        let budgets = plan.budgets(plan.context, plan.context);
        let beside_rows = layers().zip(budgets).filter(|_| !plan.stock).map(|(layer, budget)| {
            let queries = QUESTION * layer.shape.heads * layer.shape.dims[0] * size_of::<f32>();
            2 * queries + plan.most_while_reading(budget) * layer.shape.kv_heads * ROW
        });
        plan.peak_bytes() / layers().count().max(1) * on_host
            + beside_rows.sum::<usize>()
            + TEXT_TOKEN * plan.context
    }

    fn context(&mut self, plan: &Plan) -> Result<Bytes> {
        let (model, params) = (self.model, plan.params(self.model, false));
        let key = (plan.stock, plan.chunk, params.cache_kinds);
        if let Some(&known) = self.contexts.get(&key) {
            return Ok(known);
        }
        let params = Params {
            tokens: params.tokens.min(params.sliding_window + params.batch),
            outputs: OUTPUTS,
            ..params
        };
        let mut cache = Cache::new(&model.layers, &plan.cache_options())?;
        let mut bytes = Context::new(&model.weights, &params, &mut cache)?.bytes();
        let growing =
            if plan.stock { params.tokens.next_multiple_of(256) * plan.stock_bytes() } else { 0 };
        bytes.state = bytes.state.saturating_sub(growing);
        Ok(*self.contexts.entry(key).or_insert(bytes))
    }

    fn companions(&mut self, plan: &Plan) -> Result<usize> {
        if let Some(known) = self.companions {
            return Ok(known);
        }
        let sight =
            self.model.sight.as_ref().map(|sight| sight.bytes(&self.model.weights)).transpose()?;
        let projector = sight.filter(|&(_, is_on_gpu)| !is_on_gpu).map_or(0, |(bytes, _)| bytes);
        let guesser =
            Guesser::new(self.model, plan)?.map(|guesser| guesser.bytes()).unwrap_or_default();
        let small = plan.draft_model.as_ref().map_or(0, |small| small.weights.bytes());
        let bytes = projector
            + guesser.state
            + guesser.work
            + small.saturating_sub(guesser.offloaded_weights);
        Ok(*self.companions.insert(bytes))
    }
}
