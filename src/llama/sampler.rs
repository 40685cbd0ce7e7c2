//! Choosing the next token, with llama.cpp's samplers in llama-cli's order.

use llama_cpp_2::{
    sampling::LlamaSampler,
    token::{
        LlamaToken, data::LlamaTokenData, data_array::LlamaTokenDataArray,
        logit_bias::LlamaLogitBias,
    },
};

use super::{
    Token,
    grammar::{Constraint, Syntax},
    model::Weights,
    reasoning::ReasoningBudget,
    schema,
    vocab::Vocab,
};
use crate::{
    error::{Error, Result},
    llama::model::Model,
};

/// The tokens that the penalties look back over.
const PENALTY_WINDOW: usize = 64;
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

pub struct Sampler {
    chain: LlamaSampler,
    grammar: Option<Constraint>,
    reasoning: Option<ReasoningBudget>,
    candidates: LlamaTokenDataArray,
    /// The tokens with a bias against them.
    shunned: Vec<Token>,
    dictated: std::vec::IntoIter<Token>,
    /// The keywords of the JSON schema that the answer may break.
    pub unenforced: Vec<&'static str>,
}

impl Sampler {
    /// For the answer to `prompt`.
    pub fn new(weights: &Weights, sampling: &Sampling, prompt: &[Token]) -> Result<Self> {
        sampling.check()?;
        let vocab = weights.vocab();
        let (grammar, unenforced) = Constraint::new(weights, sampling)?;
        if let Some((token, _)) =
            sampling.logit_bias.iter().find(|(token, _)| !vocab.contains(*token))
        {
            return Err(Error::Invalid(format!(
                "logit_bias has {token}, which is not a token of this model"
            )));
        }
        let size = vocab.size() as i32;
        let ends = (0..size).filter(|&token| sampling.ignore_eos && vocab.is_end(token));
        let banned = vocab.suppressed().chain(ends).map(|token| (token, f32::NEG_INFINITY));
        let biases: Vec<_> = banned.chain(sampling.logit_bias.iter().copied()).collect();
        let shunned =
            biases.iter().filter(|(_, bias)| *bias < 0.0).map(|&(token, _)| token).collect();
        let bias = |(token, bias)| LlamaLogitBias::new(LlamaToken(token), bias);
        let biases: Vec<_> = biases.into_iter().map(bias).collect();

        let mut chain = vec![
            LlamaSampler::logit_bias(size, &biases),
            LlamaSampler::penalties(
                size,
                PENALTY_WINDOW as i32,
                sampling.repeat_penalty,
                sampling.frequency_penalty,
                sampling.presence_penalty,
            ),
        ];
        // Dividing the logits by less than this overflows, and means the same as 0.
        if sampling.temperature < 1e-6 {
            chain.push(LlamaSampler::greedy());
        } else {
            chain.extend([
                LlamaSampler::top_k(sampling.top_k.min(vocab.size()) as i32),
                LlamaSampler::top_p(sampling.top_p, 1),
                LlamaSampler::min_p(sampling.min_p, 1),
                LlamaSampler::temp(sampling.temperature),
                LlamaSampler::dist(sampling.seed.unwrap_or(u32::MAX)),
            ]);
        }
        let mut chain = LlamaSampler::chain_simple(chain);
        let recent = &prompt[prompt.len().saturating_sub(PENALTY_WINDOW)..];
        chain.accept_many(recent.iter().copied().map(LlamaToken));
        let budget = |tokens| ReasoningBudget::new(&vocab, sampling.syntax.gate(&vocab), tokens);
        Ok(Self {
            chain,
            grammar,
            reasoning: sampling.reasoning_budget.map(budget),
            candidates: LlamaTokenDataArray::new(Vec::new(), false),
            shunned,
            dictated: sampling.dictated.clone().into_iter(),
            unenforced,
        })
    }

    pub fn sample(&mut self, vocab: &Vocab<'_>, logits: &[f32]) -> Result<Token> {
        let broken = || {
            let way_out = "the file may be damaged; try --stock to tell";
            Error::Backend(format!("the model's output is not a number; {way_out}"))
        };
        if logits.iter().fold(false, |found, logit| found | logit.is_nan()) {
            return Err(broken());
        }
        // Checking the whole vocabulary against a grammar is slow, and the free choice mostly fits.
        let forced = self.reasoning.as_mut().and_then(ReasoningBudget::forced).map(LlamaToken);
        let mut token = forced.or_else(|| self.choose(logits, false)).ok_or_else(broken)?;
        if self.grammar.as_mut().is_some_and(|grammar| !grammar.allows(token)) {
            let stuck = || {
                Error::Invalid(
                    "no token can go on within the JSON schema or the grammar; simplify it".into(),
                )
            };
            // The biases may ban all that fits, and llama.cpp aborts on an end that does not.
            let chosen = self.choose(logits, true).zip(self.grammar.as_mut());
            let fitting =
                chosen.and_then(|(token, grammar)| grammar.allows(token).then_some(token));
            token = fitting.ok_or_else(stuck)?;
            let bare = self.grammar.as_mut().and_then(|grammar| grammar.overrule(vocab, token));
            token = bare.filter(|bare| !self.shunned.contains(&bare.0)).unwrap_or(token);
        }
        let joined = self.grammar.as_mut().and_then(|grammar| grammar.join(vocab, token));
        token = joined.filter(|joined| !self.shunned.contains(&joined.0)).unwrap_or(token);
        if let Some(grammar) = &mut self.grammar
            && !grammar.accept(vocab, token)?
        {
            self.grammar = None;
        }
        self.reasoning.iter_mut().for_each(|budget| budget.accept(vocab, token.0));
        self.chain.accept(token);
        Ok(self.dictated.next().unwrap_or(token.0))
    }

    fn choose(&mut self, logits: &[f32], within_grammar: bool) -> Option<LlamaToken> {
        let candidate = |(id, &logit)| LlamaTokenData::new(LlamaToken(id as Token), logit, 0.0);
        self.candidates.data.clear();
        self.candidates.data.extend(logits.iter().enumerate().map(candidate));
        (self.candidates.selected, self.candidates.sorted) = (None, false);
        if let Some(grammar) = self.grammar.as_mut().filter(|_| within_grammar) {
            grammar.apply(&mut self.candidates);
            self.candidates.data.iter().find(|candidate| candidate.logit().is_finite())?;
        }
        self.chain.apply(&mut self.candidates);
        self.candidates.selected_token()
    }
}
