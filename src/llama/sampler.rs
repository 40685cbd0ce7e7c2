//! Choosing the next token, with llama.cpp's samplers in llama-cli's order.

use llama_cpp_2::{
    sampling::LlamaSampler,
    token::{
        LlamaToken, data::LlamaTokenData, data_array::LlamaTokenDataArray,
        logit_bias::LlamaLogitBias,
    },
};

use super::{Token, vocab::Vocab};
use crate::{Error, Result};

/// The tokens that the penalties look back over.
const PENALTY_WINDOW: usize = 64;

/// How an answer is generated. The defaults are llama-cli's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sampling {
    /// The most tokens in the answer; no limit by default.
    pub max_tokens: Option<usize>,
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
    /// Random by default.
    pub seed: Option<u32>,
    /// Never end the answer before `max_tokens` or the context does.
    pub ignore_eos: bool,
    /// The answer ends before the first of these.
    pub stop: Vec<String>,
}

impl Default for Sampling {
    fn default() -> Self {
        Self {
            max_tokens: None,
            temperature: 0.8,
            top_k: 40,
            top_p: 0.95,
            min_p: 0.05,
            repeat_penalty: 1.0,
            seed: None,
            ignore_eos: false,
            stop: Vec::new(),
        }
    }
}

impl Sampling {
    /// The likeliest token each time, for at most `max_tokens` tokens.
    pub fn greedy(max_tokens: usize) -> Self {
        Self { max_tokens: Some(max_tokens), temperature: 0.0, ..Self::default() }
    }

    /// Fails for values that the samplers are not defined for.
    pub fn check(&self) -> Result<()> {
        let problem = if !self.temperature.is_finite() {
            "the temperature must be a number"
        } else if !(0.0..=1.0).contains(&self.top_p) || !(0.0..=1.0).contains(&self.min_p) {
            "top-p and min-p must be from 0 to 1"
        } else if !(1e-3..=1e3).contains(&self.repeat_penalty) {
            "the repeat penalty must be from 0.001 to 1000; 1 turns it off"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(problem.into()))
    }
}

pub struct Sampler {
    chain: LlamaSampler,
    candidates: LlamaTokenDataArray,
}

impl Sampler {
    /// For the answer to `prompt`.
    pub fn new(vocab: &Vocab<'_>, sampling: &Sampling, prompt: &[Token]) -> Result<Self> {
        sampling.check()?;
        let size = vocab.size() as i32;
        let ends = (0..size).filter(|&token| sampling.ignore_eos && vocab.is_end(token));
        let ban = |token| LlamaLogitBias::new(LlamaToken(token), f32::NEG_INFINITY);
        let banned: Vec<_> = vocab.suppressed().chain(ends).map(ban).collect();

        let mut chain = vec![
            LlamaSampler::logit_bias(size, &banned),
            LlamaSampler::penalties(size, PENALTY_WINDOW as i32, sampling.repeat_penalty, 0.0, 0.0),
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
        Ok(Self { chain, candidates: LlamaTokenDataArray::new(Vec::new(), false) })
    }

    pub fn sample(&mut self, logits: &[f32]) -> Result<Token> {
        let broken = || {
            let way_out = "the file may be damaged; try --stock to tell";
            Error::Backend(format!("the model's output is not a number; {way_out}"))
        };
        if logits.iter().fold(false, |found, logit| found | logit.is_nan()) {
            return Err(broken());
        }
        let candidate = |(id, &logit)| LlamaTokenData::new(LlamaToken(id as Token), logit, 0.0);
        self.candidates.data.clear();
        self.candidates.data.extend(logits.iter().enumerate().map(candidate));
        (self.candidates.selected, self.candidates.sorted) = (None, false);
        self.chain.apply(&mut self.candidates);
        let token = self.candidates.selected_token().ok_or_else(broken)?;
        self.chain.accept(token);
        Ok(token.0)
    }
}
