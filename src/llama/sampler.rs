//! Choosing the next token, with llama.cpp's samplers in llama-cli's order.

use llama_cpp_2::{
    sampling::LlamaSampler,
    token::{
        LlamaToken, data::LlamaTokenData, data_array::LlamaTokenDataArray,
        logit_bias::LlamaLogitBias,
    },
};

use super::{
    Token, grammar::Constraint, reasoning::ReasoningBudget, sampling::Sampling, vocab::Vocab,
    weights::Weights,
};
use crate::error::{Error, Result};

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

        let samplers = [LlamaSampler::logit_bias(size, &biases)].into_iter();
        let samplers = samplers.chain(penalties(weights, sampling));
        let mut chain = LlamaSampler::chain_simple(samplers.chain(choice(sampling, vocab.size())));
        let last_n = sampling.repeat_last_n.max(sampling.dry_penalty_last_n);
        let recent = &prompt[prompt.len().saturating_sub(last_n)..];
        chain.accept_many(
            recent.iter().copied().filter(|&token| vocab.contains(token)).map(LlamaToken),
        );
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

fn penalties(weights: &Weights, sampling: &Sampling) -> impl Iterator<Item = LlamaSampler> {
    let repeats = LlamaSampler::penalties(
        weights.vocab().size() as i32,
        sampling.repeat_last_n as i32,
        sampling.repeat_penalty,
        sampling.frequency_penalty,
        sampling.presence_penalty,
    );
    let dry = (sampling.dry_multiplier > 0.0).then(|| {
        LlamaSampler::dry(
            weights.bindings(),
            sampling.dry_multiplier,
            sampling.dry_base,
            sampling.dry_allowed_length as i32,
            sampling.dry_penalty_last_n as i32,
            &sampling.dry_sequence_breakers,
        )
    });
    [repeats].into_iter().chain(dry)
}

/// The samplers that narrow a vocabulary of this `size` down to one token.
fn choice(sampling: &Sampling, size: usize) -> Vec<LlamaSampler> {
    // Dividing the logits by less than this overflows, and means the same as 0.
    let is_greedy = sampling.temperature < 1e-6;
    let may_drop_the_likeliest = sampling.typical_p < 1.0 || sampling.xtc_probability > 0.0;
    if is_greedy && !may_drop_the_likeliest {
        return vec![LlamaSampler::greedy()];
    }
    let seed = sampling.seed.unwrap_or(u32::MAX);
    let mut samplers = vec![
        LlamaSampler::top_n_sigma(sampling.top_n_sigma),
        LlamaSampler::top_k(sampling.top_k.min(size) as i32),
        LlamaSampler::typical(sampling.typical_p, 1),
        LlamaSampler::top_p(sampling.top_p, 1),
        LlamaSampler::min_p(sampling.min_p, 1),
        LlamaSampler::xtc(sampling.xtc_probability, sampling.xtc_threshold, 1, seed),
    ];
    match is_greedy {
        true => samplers.push(LlamaSampler::greedy()),
        false => {
            samplers.extend([LlamaSampler::temp(sampling.temperature), LlamaSampler::dist(seed)])
        }
    }
    samplers
}
