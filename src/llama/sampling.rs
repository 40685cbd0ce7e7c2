//! The settings of an answer.

use super::{Token, grammar::Syntax, model::Model, schema};
use crate::error::{Error, Result};

/// The most tokens that a penalty looks back over. llama.cpp allocates for all of them at once.
const MAX_LAST_N: usize = 1 << 20;
/// Each is looked for in the whole vocabulary.
const MAX_BREAKERS: usize = 64;
/// llama.cpp reads a grammar by recursion, through its rules and its parentheses.
const MAX_GRAMMAR_BYTES: usize = 32 << 10;
const MAX_GRAMMAR_GROUPS: usize = 2000;

/// How an answer is generated. The defaults are llama-cli's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sampling {
    /// The most tokens in the answer; no limit by default.
    pub max_tokens: Option<usize>,
    /// The most of those that a model may reason for, in a [`Chat`](crate::Chat). It is then made to answer.
    pub reasoning_budget: Option<usize>,
    /// 0 always takes the likeliest token.
    pub temperature: f32,
    /// 0 turns it off.
    pub top_k: usize,
    /// 1 turns it off.
    pub top_p: f32,
    /// 0 turns it off.
    pub min_p: f32,
    /// 1 turns it off.
    pub repeat_penalty: f32,
    /// 0 turns it off.
    pub frequency_penalty: f32,
    /// 0 turns it off.
    pub presence_penalty: f32,
    /// The tokens that those three penalties look back over.
    pub repeat_last_n: usize,
    /// 1 turns it off.
    pub typical_p: f32,
    /// 0 or less turns it off.
    pub top_n_sigma: f32,
    /// The chance that XTC removes the likeliest tokens; 0 turns it off.
    pub xtc_probability: f32,
    /// It then leaves only the least likely of those above this.
    pub xtc_threshold: f32,
    /// DRY's penalty for a token that would repeat a run of earlier ones; 0 turns it off.
    pub dry_multiplier: f32,
    /// What that is multiplied by, for each further token in the run.
    pub dry_base: f32,
    /// The longest run that goes free.
    pub dry_allowed_length: usize,
    /// The tokens that DRY looks back over.
    pub dry_penalty_last_n: usize,
    /// The texts that end a run.
    pub dry_sequence_breakers: Vec<String>,
    /// Random by default.
    pub seed: Option<u32>,
    /// Never end the answer before `max_tokens` or the context does.
    pub ignore_eos: bool,
    /// The answer ends before the first of these. They do not count in its reasoning.
    pub stop: Vec<String>,
    /// A JSON schema that the answer is made to follow.
    pub json_schema: Option<String>,
    /// A grammar that the answer is made to follow, in llama.cpp's GBNF. It starts at `root`.
    pub grammar: Option<String>,
    /// What to add to the logits of some tokens. Minus infinity bans a token.
    pub logit_bias: Vec<(Token, f32)>,
    pub(crate) syntax: Syntax,
    /// For the benchmark: these take the places of the first tokens that are sampled.
    pub(crate) dictated: Vec<Token>,
}

impl Default for Sampling {
    fn default() -> Self {
        Self {
            max_tokens: None,
            reasoning_budget: None,
            temperature: 0.8,
            top_k: 40,
            top_p: 0.95,
            min_p: 0.05,
            repeat_penalty: 1.0,
            frequency_penalty: 0.0,
            presence_penalty: 0.0,
            repeat_last_n: 64,
            typical_p: 1.0,
            top_n_sigma: -1.0,
            xtc_probability: 0.0,
            xtc_threshold: 0.1,
            dry_multiplier: 0.0,
            dry_base: 1.75,
            dry_allowed_length: 2,
            dry_penalty_last_n: 64,
            dry_sequence_breakers: ["\n", ":", "\"", "*"].map(String::from).into(),
            json_schema: None,
            grammar: None,
            logit_bias: Vec::new(),
            seed: None,
            ignore_eos: false,
            stop: Vec::new(),
            syntax: Syntax::default(),
            dictated: Vec::new(),
        }
    }
}

impl Sampling {
    /// The likeliest token each time, for at most `max_tokens` tokens.
    pub fn greedy(max_tokens: usize) -> Self {
        Self { max_tokens: Some(max_tokens), temperature: 0.0, ..Self::default() }
    }

    /// The defaults, with those that the model's `general.sampling` keys give in their place.
    pub fn for_model(model: &Model) -> Self {
        let key = |name: &str, range: std::ops::RangeInclusive<f32>| {
            let text = model.weights.metadata(&format!("general.sampling.{name}"))?;
            text.parse().ok().filter(|value| range.contains(value))
        };
        let usual = Self::default();
        Self {
            temperature: key("temp", 0.0..=100.0).unwrap_or(usual.temperature),
            top_k: key("top_k", f32::MIN..=f32::MAX).map_or(usual.top_k, |k| k as usize),
            top_p: key("top_p", 0.0..=1.0).unwrap_or(usual.top_p),
            min_p: key("min_p", 0.0..=1.0).unwrap_or(usual.min_p),
            repeat_penalty: key("penalty_repeat", 1e-3..=1e3).unwrap_or(usual.repeat_penalty),
            ..usual
        }
    }

    /// Whether the answer follows a schema or a grammar from its start.
    pub(crate) fn is_constrained(&self) -> bool {
        let by_template = self.syntax.rules.is_some() && self.syntax.triggers.is_empty();
        self.json_schema.is_some() || self.grammar.is_some() || by_template
    }

    /// Fails for values that the samplers are not defined for.
    pub fn check(&self) -> Result<()> {
        let problem = if !self.temperature.is_finite() {
            "the temperature must be a number"
        } else if !(0.0..=1.0).contains(&self.top_p) || !(0.0..=1.0).contains(&self.min_p) {
            "top-p and min-p must be from 0 to 1"
        } else if !(1e-3..=1e3).contains(&self.repeat_penalty) {
            "the repeat penalty must be from 0.001 to 1000; 1 turns it off"
        } else if !self.frequency_penalty.is_finite() || !self.presence_penalty.is_finite() {
            "the penalties must be numbers"
        } else if ![self.typical_p, self.xtc_probability, self.xtc_threshold]
            .iter()
            .all(|share| (0.0..=1.0).contains(share))
        {
            "typical-p, and XTC's probability and threshold, must be from 0 to 1"
        } else if !self.top_n_sigma.is_finite() {
            "top-n-sigma must be a number"
        } else if !(0.0..=100.0).contains(&self.dry_multiplier)
            || !(1.0..=100.0).contains(&self.dry_base)
        {
            "DRY's multiplier must be from 0 to 100, and its base from 1 to 100"
        } else if self.repeat_last_n.max(self.dry_penalty_last_n).max(self.dry_allowed_length)
            > MAX_LAST_N
        {
            "a penalty can look back over at most 1,048,576 tokens"
        } else if self.dry_sequence_breakers.len() > MAX_BREAKERS
            || self.dry_sequence_breakers.iter().any(|text| text.len() > 40 || text.contains('\0'))
        {
            "DRY takes up to 64 sequence breakers of 40 bytes, with no NUL"
        } else if self.logit_bias.iter().any(|&(_, bias)| bias.is_nan() || bias > 1e6) {
            "a logit bias must be a number of at most a million"
        } else if self.json_schema.is_some() && self.grammar.is_some() {
            "an answer can follow a schema or a grammar, but not both"
        } else if self.is_constrained() && self.ignore_eos {
            "an answer that follows a schema or a grammar has to end, so EOS cannot be ignored"
        } else if self.grammar.as_ref().is_some_and(|text| {
            text.len() > MAX_GRAMMAR_BYTES || text.matches('(').count() > MAX_GRAMMAR_GROUPS
        }) {
            "a grammar may have at most 32 KiB, and 2,000 parentheses"
        } else if self.json_schema.as_ref().is_some_and(|text| text.len() > schema::MAX_BYTES) {
            "a JSON schema may have at most 32 KiB"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(problem.into()))
    }
}

/// The tokens that a penalty looks back over, where -1 means as many as it can.
pub fn last_n(given: i64) -> usize {
    given.try_into().unwrap_or(MAX_LAST_N)
}
