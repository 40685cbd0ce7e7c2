//! Settings, checked against a model and with every default filled in.

mod drafts;
mod rows;

use std::path::PathBuf;

use super::{
    reach::{MAX_CONTEXT, Reach},
    settings::{Drafting, Prefill, Settings},
};
use crate::{
    cache::{
        format::{CacheType, Format},
        options::{Attention, Mapping, Options},
    },
    disk::DiskCache,
    error::{Error, Result},
    llama::{
        context::{MAX_OUTPUTS, Mtp, Params},
        device::Placement,
        layers::Shape,
        model::Model,
    },
    notice::Notice,
    policy::{
        allocation::{Allocation, Curve},
        budget::{Budget, BudgetOf},
        method::Method,
        recall,
        scorers::{Scorer, Signal},
    },
};

/// The most tokens in a prompt's question, without recall.
pub const QUESTION: usize = 32;
/// The same with recall. What a user asks is often followed by a paragraph on how to answer, and a
/// model that could not see the text while it read the question looks for the wrong thing later.
pub const RECALLING_QUESTION: usize = 256;
const MAX_CHUNK: usize = 1 << 14;
const MAX_THREADS: usize = 512;
/// What quantized rows are encoded as, in a layer whose keys can bear it.
pub const QUANTIZED: [CacheType; 2] = [CacheType::Q8_0; 2];

/// What becomes of the rows that do not fit the budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// There are none.
    KeepAll,
    /// A published method drops them.
    Published,
    /// `auto` drops them, and lets the end of the prompt choose which.
    Probe,
    /// They wait in the log, and come back at the token that looks for them.
    Recall,
}

/// What a profile says of the layers that have a budget, in their order.
#[derive(Clone)]
pub struct Sensitivities {
    pub output: Vec<f64>,
    pub local: Vec<f64>,
    pub curve: Curve,
}

#[derive(Clone)]
pub struct Plan {
    /// The tokens that the budget is a share of.
    pub context: usize,
    pub reach: Reach,
    /// The cells in llama.cpp's table.
    pub table: usize,
    pub chunk: usize,
    pub threads: usize,
    pub batch_threads: usize,
    pub types: [CacheType; 2],
    /// For each layer, the types that its rows are [quantized](super::quantize) as before any is evicted.
    pub quantized_types: Vec<[CacheType; 2]>,
    pub stock: bool,
    pub method: Method,
    pub mode: Mode,
    /// Whether rows are evicted while a prompt is read.
    pub bounded: bool,
    /// Whether its body sees those rows all the same, where there is a log.
    pub streams: bool,
    /// Whether a sample then stands for the far ones, on the kernel.
    pub is_sparse: bool,
    /// Whether our kernel attends in all layers, once there is a cache to tell.
    pub is_on_kernel: bool,
    pub drafting: Drafting,
    pub draft_max: Option<usize>,
    /// What guesses, beside the text.
    pub draft_model: Option<Model>,
    pub uses_head: bool,
    pub spill_folder: PathBuf,
    /// The lasting cache.
    pub disk: Option<DiskCache>,
    pub notices: Vec<Notice>,
    pub attention: Attention,
    pub host_budget: usize,
    budget: Budget,
    budget_of: BudgetOf,
    weights: Weights,
    /// Those of the layers that have a budget.
    shapes: Vec<Shape>,
    formats: Vec<Format>,
}

#[derive(Clone, Debug)]
enum Weights {
    Uniform,
    Pyramid,
    Curve(Curve, Vec<f64>),
}

impl Plan {
    pub fn new(model: &Model, settings: &Settings, profile: Option<Sensitivities>) -> Result<Self> {
        check(settings)?;
        if !settings.stock {
            model.check_supported()?;
        }
        let (context, trained) =
            (settings.context.unwrap_or(model.context_length()), model.context_length());
        let mut notices = Vec::new();
        if !(1..=MAX_CONTEXT).contains(&context) {
            return Err(Error::Invalid(format!(
                "a context has 1 to {MAX_CONTEXT} tokens, not {context}; set -c"
            )));
        } else if context > trained && model.has_learned_positions {
            let problem =
                format!("this model has no positions past {trained}, but -c is {context}");
            return Err(Error::Invalid(format!("{problem}; lower -c")));
        }

        let shapes: Vec<Shape> = model.layers.budgeted().map(|layer| layer.shape).collect();
        let is_latent = shapes.iter().any(|shape| shape.is_latent);
        let types =
            [settings.key_type, if is_latent { settings.key_type } else { settings.value_type }];
        let auto = settings.method == Method::Auto;
        let mode = match (auto, settings.recall) {
            (false, _) => Mode::Published,
            (true, Some(false)) => Mode::Probe,
            (true, _) => Mode::Recall,
        };
        let prefill =
            settings.prefill.unwrap_or(if auto { Prefill::Streamed } else { Prefill::Exact });
        let name: String = model.name().chars().take(60).collect();
        let name = format!("{name}-{}", &model.fingerprint.weights[..8]);
        let disk = || DiskCache::new(&settings.folder(), &name, settings.cache_disk);
        let mut plan = Self {
            context,
            reach: Reach::of(model, settings, false),
            table: context,
            chunk: settings.chunk.min(context),
            threads: settings.thread_count(),
            batch_threads: settings.batch_threads.unwrap_or(settings.thread_count()),
            types,
            quantized_types: vec![types; shapes.len()],
            stock: settings.stock,
            method: settings.method,
            mode,
            bounded: prefill != Prefill::Exact,
            streams: matches!(prefill, Prefill::Streamed | Prefill::Sparse),
            is_sparse: prefill == Prefill::Sparse,
            is_on_kernel: false,
            drafting: settings.drafting,
            draft_max: settings.draft_max,
            draft_model: None,
            uses_head: false,
            spill_folder: settings.folder(),
            disk: (settings.cache_disk > 0).then(disk),
            attention: settings.attention,
            host_budget: settings
                .host_budget
                .unwrap_or_else(|| Placement::host().total_bytes() / 2),
            budget: settings.budget,
            budget_of: settings.budget_of,
            weights: Weights::new(settings, profile, &mut notices)?,
            notices,
            formats: shapes
                .iter()
                .map(|&shape| Format::new(types, shape))
                .collect::<Result<_>>()?,
            shapes,
        };
        if !settings.evicts() || (!plan.follows_prompt() && plan.asked_rows(context) >= context) {
            (plan.mode, plan.bounded) = (Mode::KeepAll, false);
        }
        plan.is_sparse &= plan.mode == Mode::Recall;
        plan.choose_drafts(model, settings.draft_model.as_ref())?;
        if model.remembers_tokens() && plan.disk.take().is_some() {
            let cause =
                "this model's state has its tokens in it, and those are never stored".into();
            plan.notices.push(Notice::NotStored { cause });
        }
        if settings.pack && plan.mode == Mode::Recall && plan.can_quantize() {
            plan.quantized_types.fill(QUANTIZED);
        }
        plan.reach = Reach::of(model, settings, plan.mode == Mode::Recall);
        plan.notices.extend(plan.reach.warning());
        if plan.reach.fold.is_some() {
            plan.table = trained.max(model.sliding_window() + plan.chunk);
        }
        Ok(plan)
    }

    /// `watch` lets the cache's tap work.
    pub fn params(&self, model: &Model, watch: bool) -> Params {
        Params {
            tokens: self.table,
            sequences: 1,
            batch: self.chunk,
            outputs: MAX_OUTPUTS,
            threads: [self.threads, self.batch_threads],
            cache_kinds: self.types.map(CacheType::kind),
            sliding_window: model.sliding_window(),
            rollback: self.rollback(),
            mtp: if self.uses_head { Mtp::Feeds } else { Mtp::Unused },
            offloads_cache: self.attention != Attention::Kernel,
            watch,
        }
    }

    pub fn cache_options(&self) -> Options {
        Options {
            stock: self.stock,
            attention: self.attention,
            types: self.types,
            // Recall needs the latest queries too, to fit its sketches and to weigh a prompt's rows.
            signal: self.scorer().and(self.method.scorer()).map_or(Signal::None, |s| s.signal),
            batch: self.chunk,
            threads: self.threads,
            fold: self.reach.fold,
            mapping: (self.mode == Mode::Recall)
                .then(|| Mapping { rows: self.mapped_rows(), bytes: self.host_budget }),
        }
    }

    /// Whether the rows are f16, and would be smaller quantized.
    pub fn can_quantize(&self) -> bool {
        let shrinks = |(shape, plain): (&Shape, &Format)| {
            Format::new(QUANTIZED, *shape).is_ok_and(|to| to.held_bytes() < plain.held_bytes())
        };
        self.types == [CacheType::F16; 2] && self.shapes.iter().zip(&self.formats).all(shrinks)
    }

    pub fn quantizes(&self) -> bool {
        self.quantized_types.iter().any(|&types| types != self.types)
    }

    /// Those of the layer at `place` among those that have a budget.
    pub fn row_types(&self, place: usize, quantized: bool) -> [CacheType; 2] {
        if quantized { self.quantized_types[place] } else { self.types }
    }

    /// What `size` gives for one token in each layer that has a budget, over all its heads.
    fn per_token(&self, quantized: bool, size: fn(Format) -> usize) -> Vec<usize> {
        let format =
            |place: usize| self.formats[place].with_types(self.row_types(place, quantized));
        self.shapes
            .iter()
            .enumerate()
            .map(|(at, shape)| shape.kv_heads * size(format(at)))
            .collect()
    }

    /// The bytes that a token takes in each layer, once the budget is full.
    pub fn token_bytes(&self) -> Vec<usize> {
        self.per_token(true, Format::held_bytes)
    }

    /// The bytes of a token in the log.
    pub fn spilled_bytes(&self) -> usize {
        self.per_token(true, Format::record_bytes).iter().sum()
    }

    /// The bytes of a token as the user counts them: in llama.cpp's cache.
    pub fn stock_bytes(&self) -> usize {
        self.per_token(false, Format::record_bytes).iter().sum()
    }

    /// `None` if nothing is ever evicted.
    pub fn scorer(&self) -> Option<&'static Scorer> {
        match self.mode {
            Mode::KeepAll => None,
            Mode::Published | Mode::Probe => self.method.scorer(),
            Mode::Recall => Some(&recall::SCORER),
        }
    }

    /// Whether all rows go to a log on disk.
    pub fn keeps_log(&self) -> bool {
        self.mode == Mode::Recall
            || (self.mode == Mode::KeepAll && !self.stock && self.disk.is_some())
    }

    /// Whether no row is ever lost: each stays in memory, or can be recalled.
    pub fn keeps_every_row(&self) -> bool {
        matches!(self.mode, Mode::KeepAll | Mode::Recall)
    }

    /// Whether it keeps the queries that tell what an answer attended to.
    pub fn can_tally(&self) -> bool {
        matches!(self.mode, Mode::Recall | Mode::Probe)
    }

    /// All that decides which rows are held, and so what a token that misses some is given.
    pub fn policy(&self) -> String {
        let Self { stock, method, mode, bounded, streams, budget, budget_of, weights, .. } = self;
        let Self { context, chunk, is_on_kernel, .. } = self;
        format!(
            "{stock} {method} {mode:?} {bounded} {streams} {budget:?} {budget_of:?} {weights:?} {context} {chunk} {is_on_kernel}"
        )
    }

    pub fn evicts_while_generating(&self) -> bool {
        self.bounded || matches!(self.mode, Mode::Probe | Mode::Recall)
    }
}

impl Weights {
    fn new(
        settings: &Settings,
        profile: Option<Sensitivities>,
        notices: &mut Vec<Notice>,
    ) -> Result<Self> {
        let paper = Curve::Ripple { ratio: settings.ratio() };
        let (curve, signal) = match (settings.allocation(), profile) {
            (Allocation::Pyramid, _) => return Ok(Self::Pyramid),
            _ if !settings.needs_profile() => return Ok(Self::Uniform),
            (Allocation::Tuned, Some(profile)) => (profile.curve, profile.output),
            (Allocation::Local, Some(profile)) => (paper, profile.local),
            (_, Some(profile)) => (paper, profile.output),
            (_, None) if !settings.requires_profile() => {
                notices.push(Notice::NoProfile);
                return Ok(Self::Uniform);
            }
            (_, None) => {
                let way_out = "measure one, or choose the uniform allocation";
                return Err(Error::Invalid(format!(
                    "these settings need the model's profile; {way_out}"
                )));
            }
        };
        if signal.len() > 1 && signal.iter().all(|&value| value == signal[0]) {
            notices.push(Notice::FlatProfile);
        }
        Ok(Self::Curve(curve, signal))
    }
}

pub fn check(settings: &Settings) -> Result<()> {
    let problem = if !settings.budget.is_valid() {
        return Err(Budget::invalid(settings.budget));
    } else if !(Curve::Ripple { ratio: settings.ratio() }).is_valid() {
        "--ratio must be 1 or more".into()
    } else if settings.ratio.is_some()
        && !matches!(settings.allocation(), Allocation::Ripple | Allocation::Local)
    {
        "--ratio only shapes --alloc ripple and local; leave it out".into()
    } else if settings.recall == Some(true) && settings.method != Method::Auto && settings.evicts()
    {
        format!("{} cannot recall; use --method auto, or leave out --recall on", settings.method)
    } else if !(1..=MAX_CHUNK).contains(&settings.chunk) {
        format!("-ub must be from 1 to {MAX_CHUNK}")
    } else if !(1..=MAX_THREADS).contains(&settings.thread_count()) {
        format!("-t must be from 1 to {MAX_THREADS}")
    } else if settings.batch_threads.is_some_and(|threads| !(1..=MAX_THREADS).contains(&threads)) {
        format!("-tb must be from 1 to {MAX_THREADS}")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem))
}
