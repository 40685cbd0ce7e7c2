//! One sequence of tokens on one model: reading a prompt, evicting, recalling and generating.

mod attended;
mod draft;
mod evict;
pub mod experiment;
pub mod fit;
mod fold;
mod generate;
mod pack;
pub mod plan;
pub mod reach;
mod read;
mod rewind;
mod runner;
pub mod saved;
mod settings;
mod siblings;
pub mod spill;
mod step;
pub mod stream;
mod usage;

pub use generate::{Completion, FinishReason, Generation, Next, Timings};
pub use read::{Cursor, Reading};
pub use settings::{Drafting, Prefill, Settings};
pub use usage::CacheUsage;

use self::{
    plan::{Plan, Sensitivities},
    runner::Runner,
};
use crate::{
    cache::{self, Cache, batch::Sight},
    error::Result,
    event::{Event, Observer},
    llama::{Token, context::Snapshot, model::Model},
};

/// The part of a turn that tokens are run in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The bulk of a prompt, or all of it, which fetches no rows and has no focus.
    Body,
    /// Its last tokens, which stream as the body does, or recall as the answer does.
    Question(Sight),
    Answer,
    /// A token of the answer, and guesses at those that follow it.
    Draft,
}

/// A model's memory of one sequence of tokens, within a budget.
///
/// Each call of [`Session::read`] takes a whole prompt, and only reads what it does not share
/// with the tokens that came before.
pub struct Session {
    model: Model,
    runner: Runner,
    cache: Cache,
    plan: Plan,
    tokens: Vec<Token>,
    /// The drafted tokens that follow those in the cache and are still to be confirmed, the next last.
    ahead: Vec<Token>,
    packed: bool,
    /// The rows that each layer of the cache may hold as they are encoded now, and what that follows
    /// from: the lengths of the last prompt and of the text.
    budgets: Vec<usize>,
    planned: (usize, usize),
    /// Where the last prompt's new tokens began. Earlier queries do not score.
    turn_start: usize,
    /// The tokens that have been generated since the last eviction.
    since_eviction: usize,
    /// The latest tokens that were run without recall, and so are not yet in the rows' uses.
    unweighed: usize,
    /// Points that the sliding-window and recurrent layers can go back to, oldest first.
    checkpoints: Vec<Snapshot>,
    focus: fold::Focus,
    tally: Option<attended::Tally>,
    notices: Vec<String>,
    /// Those that have been given, which are not given again.
    noticed: Vec<String>,
}

impl Session {
    /// `watch` lets the cache's tap work, at some cost in speed.
    pub(crate) fn with(
        model: &Model,
        settings: &Settings,
        sensitivities: Option<Sensitivities>,
        watch: bool,
    ) -> Result<Self> {
        let mut plan = Plan::new(model, settings, sensitivities)?;
        let roundings = plan.packs().then(|| pack::key_roundings(model, settings)).transpose()?;
        let params = plan.params(model, watch);
        let mut cache = Cache::new(&model.layers, &plan.cache_options())?;
        let runner = Runner::new(model, &params, &mut cache)?;
        roundings.inspect(|roundings| pack::choose_types(&mut plan, &cache, roundings));
        Ok(Self::of_parts(model, plan, runner, cache))
    }

    fn of_parts(model: &Model, plan: Plan, runner: Runner, cache: Cache) -> Self {
        let mut session = Self {
            model: model.clone(),
            runner,
            cache,
            ahead: Vec::new(),
            packed: false,
            budgets: Vec::new(),
            planned: (plan.context, plan.context),
            notices: plan.notices.clone(),
            tokens: Vec::with_capacity(plan.context),
            plan,
            turn_start: 0,
            since_eviction: 0,
            unweighed: 0,
            checkpoints: Vec::new(),
            focus: fold::Focus::default(),
            tally: None,
            noticed: Vec::new(),
        };
        session.budgets = session.planned_budgets();
        if let Some(notice) = session.plan.raised(session.plan.context) {
            session.notice(notice);
        }
        session
    }

    /// Fails as [`Session::new`] would with a profile, without allocating.
    #[doc(hidden)]
    pub fn check(model: &Model, settings: &Settings) -> Result<()> {
        plan::check(settings)?;
        Plan::new(model, &settings.with_even_budgets(), None).map(drop)
    }

    /// Whether a session with `settings` has a context past the trained one, and can make use of it.
    #[doc(hidden)]
    pub fn can_fold(model: &Model, settings: &Settings) -> bool {
        Plan::new(model, &settings.with_even_budgets(), None)
            .is_ok_and(|plan| plan.reach.fold.is_some())
    }

    /// The model that it runs.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The most tokens that it can hold. Without a [`Settings::context`], that is as many as the
    /// model was trained on.
    pub fn context_length(&self) -> usize {
        self.plan.reach.limit
    }

    pub(crate) fn reach(&self) -> reach::Reach {
        self.plan.reach
    }

    /// The tokens so far: the last prompt, and what has been generated since.
    pub fn tokens(&self) -> &[Token] {
        &self.tokens
    }

    /// The logits for the next token, if the last call read or generated any.
    pub fn logits(&self) -> Option<&[f32]> {
        self.runner.logits().nth_back(self.ahead.len())
    }

    /// Forgets all tokens, and frees their rows.
    pub fn clear(&mut self) -> Result<()> {
        self.tokens.clear();
        self.ahead.clear();
        self.checkpoints.clear();
        self.reset_tally();
        (self.turn_start, self.unweighed) = (0, 0);
        for layer in &mut self.cache.layers {
            layer.reset(cache::index::RowIndex::new(layer.index().heads().len()))?;
            layer.shrink_to(0)?;
        }
        self.set_packed(false)?;
        self.runner.truncate(0)
    }

    /// Queues `text` for the next observer, unless it has been said.
    pub(crate) fn notice(&mut self, text: String) {
        if !self.noticed.contains(&text) && !self.notices.contains(&text) {
            self.notices.push(text);
        }
    }

    /// Passes on the notices that are waiting. Every call that takes an observer does so too.
    pub fn tell(&mut self, observer: Observer<'_>) {
        for notice in self.notices.drain(..) {
            let _ = observer(Event::Notice(&notice));
            self.noticed.push(notice);
        }
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session").field("tokens", &self.tokens.len()).finish_non_exhaustive()
    }
}
