//! What the program, the server and the tests ask of a session beyond the documented API.

use super::{
    attended::Tally,
    draft,
    plan::{self, Plan},
    runner::Runner,
    sequence::{Phase, Sequence},
    session::Session,
    settings::Settings,
    usage::{self, Forecast},
};
use crate::{
    cache::{Cache, batch::AttentionMode, fold::Seen, layer::Layer, log::BLOCK_TOKENS},
    error::Result,
    llama::{
        Token,
        context::{MAX_OUTPUTS, Outputs, Params, Run},
        model::Model,
    },
    notice::Notice,
};

/// The logits after each token of a window.
pub type Logits = Vec<Vec<f32>>;

#[doc(hidden)]
impl Session {
    /// Fails as [`Session::new`] would with a profile, without allocating.
    pub fn check(model: &Model, settings: &Settings) -> Result<()> {
        plan::check(settings)?;
        Plan::new(model, &settings.with_even_budgets(), None).map(drop)
    }

    /// Whether a session with `settings` has a context past the trained one, and can make use of it.
    pub fn can_fold(model: &Model, settings: &Settings) -> bool {
        Plan::new(model, &settings.with_even_budgets(), None)
            .is_ok_and(|plan| plan.reach.fold.is_some())
    }

    /// Makes later answers add up their attention, or stops that.
    pub fn keep_tally(&mut self, wanted: bool) {
        self.seq.tally = (wanted && self.seq.plan.can_tally()).then(Tally::default);
    }

    /// The bytes of one row of all heads, for each layer of the model.
    pub fn row_bytes(&self) -> Vec<usize> {
        usage::by_model_layer(&self.seq, self.seq.plan.token_bytes())
    }

    pub fn forecast(&self) -> Forecast {
        usage::forecast(&self.seq)
    }

    /// What computes attention, and where, such as `avx512 kernel`.
    pub fn backend(&self) -> String {
        usage::backend(&self.seq)
    }

    /// All that it has had to say.
    pub fn notices(&self) -> &[Notice] {
        &self.seq.notices.all
    }

    /// What to say when an answer has used up the context.
    pub fn filled_notice(&self) -> Notice {
        self.seq.reach().filled()
    }

    /// Where the last prompt stopped matching all that was known, and how it went on from there.
    pub fn mismatch(&self) -> Option<String> {
        let Sequence { model, plan, tokens, matched, planned, .. } = &self.seq;
        let prompt = planned.prompt;
        let next =
            tokens.get(*matched..prompt.min(matched + 16)).filter(|next| !next.is_empty())?;
        let spelled: Vec<u8> =
            next.iter().flat_map(|&token| model.vocab().spelled(token)).collect();
        let is_by_blocks = plan.disk.is_some() && matched.is_multiple_of(BLOCK_TOKENS);
        let place = if is_by_blocks {
            format!("in the {BLOCK_TOKENS} tokens after")
        } else {
            "after".into()
        };
        Some(format!(
            "{place} token {matched} of {prompt}: {:?}",
            String::from_utf8_lossy(&spelled)
        ))
    }

    /// An empty session with the same settings, which can share batches of `count` sequences with
    /// its siblings. Under `--stock`, each has a context to itself instead.
    pub fn into_shared(self, count: usize) -> Result<Self> {
        let params = self.seq.runner.context().params().clone();
        let sequences = count.min(params.batch).min(MAX_OUTPUTS);
        // Seats make llama.cpp's table longer, by which it would choose other factors for LongRoPE.
        let has_factors = self.seq.is_forgetful() && self.model().uses_long_rope(0).is_some();
        if sequences < 2 || self.seq.plan.stock || has_factors {
            return Ok(self);
        }
        let Sequence { model, plan, notices, runner, cache, guesser, .. } = self.seq;
        drop((runner, cache));
        let mut cache = Cache::new(&model.layers, &plan.cache_options())?;
        let runner = Runner::new(&model, &Params { sequences, ..params }, &mut cache)?;
        Ok(Self {
            seq: Sequence { guesser, ..Sequence::of_parts(&model, plan, runner, cache, notices) },
        })
    }

    /// Another empty session like this one, with the whole budget.
    pub fn sibling(&self) -> Result<Self> {
        let Sequence { model, plan, notices, runner, cache: own, .. } = &self.seq;
        let mut cache = Cache::new(&model.layers, &plan.cache_options())?;
        cache.share_devices(own);
        let runner = match runner.share(model, &mut cache)? {
            Some(shared) => {
                cache.join(own);
                shared
            }
            None => Runner::new(model, runner.context().params(), &mut cache)?,
        };
        let mut seq = Sequence::of_parts(model, plan.clone(), runner, cache, notices.clone());
        seq.guesser.clone_from(&self.seq.guesser);
        Ok(Self { seq })
    }

    /// Whether the two can have their tokens in one batch.
    pub fn shares_with(&self, other: &Self) -> bool {
        self.seq.runner.shares_with(&other.seq.runner)
    }

    /// What its MTP head or its draft model would guess after `token`, at the start of an answer.
    pub fn guesses(&self, token: Token, count: usize) -> Result<Vec<Token>> {
        draft::Drafts::new().ask(&self.seq, token, count)
    }

    /// [`Self::step`] for each session and its token: in one batch if they share a context.
    pub fn step_together(steps: &mut [(&mut Self, Token)]) -> Vec<Result<()>> {
        let steps = steps.iter_mut().map(|(session, token)| (&mut session.seq, *token));
        Sequence::step_together(&mut Vec::from_iter(steps))
    }

    /// [`Self::step`] in one batch with as many of `guesses` as it has room for, which are then all
    /// taken back. Returns how many that was.
    pub fn step_and_miss(&mut self, token: Token, guesses: &[Token]) -> Result<usize> {
        let room = draft::room_for_batch(&self.seq, self.context_length());
        let count = guesses.len().min(room.saturating_sub(1));
        self.seq.step_ahead(token, &guesses[..count])?;
        self.seq.roll_back().map(|()| count)
    }

    /// Appends `tokens` without evicting, and returns the logits after each.
    pub fn feed(&mut self, tokens: &[Token]) -> Result<Logits> {
        let seq = &mut self.seq;
        let end = seq.tokens.len() + tokens.len();
        if end > seq.plan.reach.limit {
            return Err(seq.plan.reach.too_long(end));
        }
        for layer in &mut seq.cache.layers {
            layer.reserve(layer.len() + tokens.len(), 0)?;
        }
        let mut logits = Vec::new();
        for chunk in tokens.chunks(seq.plan.chunk.min(MAX_OUTPUTS)) {
            seq.decode(chunk, Outputs::All, Phase::Answer)?;
            logits.extend(seq.runner.logits().map(<[f32]>::to_vec));
        }
        Ok(logits)
    }

    /// The keys that each layer with a budget holds.
    pub fn seen_keys(&self) -> Vec<Vec<Seen>> {
        self.seq.cache.layers.iter().map(Layer::seen_keys).collect()
    }

    /// The keys of a text of one chunk, computed as if it began at `position`. Ends the session.
    pub fn keys_at(mut self, position: usize, tokens: &[Token]) -> Result<Vec<Vec<Seen>>> {
        self.clear()?;
        self.seq.cache.layers.iter_mut().try_for_each(|layer| layer.reserve(tokens.len(), 0))?;
        self.seq.cache.begin(tokens.len(), AttentionMode::Held)?;
        let run = Run { position: 0, written_at: position, tokens, ..Run::default() };
        self.seq.runner.run(&mut self.seq.cache, run, Outputs::Last)?;
        self.seq.cache.end()?;
        Ok(self.seen_keys())
    }
}
