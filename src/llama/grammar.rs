//! Holding an answer to a grammar: the user's own, a schema's, or the chat template's.

use llama_cpp_2::{
    sampling::LlamaSampler,
    token::{LlamaToken, data::LlamaTokenData, data_array::LlamaTokenDataArray},
};

use super::{
    Token,
    forced::Joiner,
    reasoning::{Gate, Marks},
    sampling::Sampling,
    schema::{self, Grammar},
    vocab::Vocab,
    weights::Weights,
};
use crate::error::{Error, Result};

/// What a chat template asks of an answer. The default asks nothing.
#[derive(Clone, Debug, Default)]
pub struct Syntax {
    /// In GBNF. They take the place of the JSON schema's, and allow for reasoning.
    pub rules: Option<String>,
    /// The keywords of schemas that those may break.
    pub unenforced: Vec<&'static str>,
    /// If there are any, the rules bind only from where one of these patterns matches.
    pub triggers: Vec<String>,
    /// The end of the prompt that opens the answer, where the rules start.
    pub opening: Vec<Token>,
    /// No pattern is looked for between these.
    pub reasoning: Marks,
    /// The special tokens that are part of the answer's text.
    pub marks: Vec<Token>,
    pub stops: Vec<String>,
}

impl Syntax {
    pub fn gate(&self, vocab: &Vocab<'_>) -> Gate {
        Gate::new(vocab, self.reasoning.clone(), &self.opening)
    }
}

pub struct Constraint {
    grammar: LlamaSampler,
    /// For a grammar that waits for a trigger.
    gate: Option<Gate>,
    joiner: Joiner,
}

impl Constraint {
    /// The one that `sampling` asks for, and the keywords of its schema that an answer may break.
    pub fn new(
        weights: &Weights,
        sampling: &Sampling,
    ) -> Result<(Option<Self>, Vec<&'static str>)> {
        let compile = |rules: &str| {
            let grammar = LlamaSampler::grammar(weights.bindings(), rules, "root").ok()?;
            Some(Self { grammar, gate: None, joiner: Joiner::default() })
        };
        if sampling.syntax.rules.is_some() {
            let grammar =
                Self::of_syntax(weights, &sampling.syntax).ok_or_else(schema::unusable)?;
            Ok((Some(grammar), sampling.syntax.unenforced.clone()))
        } else if let Some(schema) = &sampling.json_schema {
            let Grammar { rules, unenforced } = Grammar::of_schema(schema)?;
            Ok((Some(compile(&rules).ok_or_else(schema::unusable)?), unenforced))
        } else if let Some(rules) = &sampling.grammar {
            let way_out = "it must be GBNF, with a rule `root` and no left recursion";
            let unread = || Error::Invalid(format!("llama.cpp cannot read the grammar; {way_out}"));
            Ok((Some(compile(rules).ok_or_else(unread)?), Vec::new()))
        } else {
            Ok((None, Vec::new()))
        }
    }

    /// `None` if llama.cpp cannot use its rules.
    pub fn of_syntax(weights: &Weights, syntax: &Syntax) -> Option<Self> {
        let (model, vocab, rules) = (weights.bindings(), weights.vocab(), syntax.rules.as_ref()?);
        if syntax.triggers.is_empty() {
            let grammar = LlamaSampler::grammar(model, rules, "root").ok()?;
            let mut this = Self { grammar, gate: None, joiner: Joiner::default() };
            let fits = |&token: &Token| {
                this.allows(LlamaToken(token)) && this.grammar.try_accept(LlamaToken(token)).is_ok()
            };
            return syntax.opening.iter().all(fits).then_some(this);
        }
        let grammar =
            LlamaSampler::grammar_lazy_patterns(model, rules, "root", &syntax.triggers, &[]);
        Some(Self {
            grammar: grammar.ok()?,
            gate: Some(syntax.gate(&vocab)),
            joiner: Joiner::default(),
        })
    }

    /// Bans the candidates that do not fit.
    pub fn apply(&mut self, candidates: &mut LlamaTokenDataArray) {
        if !self.gate.as_ref().is_some_and(|gate| gate.is_closed) {
            self.grammar.apply(candidates);
        }
    }

    pub fn allows(&mut self, token: LlamaToken) -> bool {
        let mut only = LlamaTokenDataArray::new(vec![LlamaTokenData::new(token, 0.0, 0.0)], false);
        self.apply(&mut only);
        only.data[0].logit().is_finite()
    }

    /// Notes that it does not allow the token that the model wanted, and that `token` is the next best.
    /// Returns a shorter one, if that goes on from a quote to marks that the model did not choose.
    pub fn overrule(&mut self, vocab: &Vocab<'_>, token: LlamaToken) -> Option<LlamaToken> {
        self.joiner.is_working = true;
        self.joiner.bare_quote(vocab, &self.grammar, token.0).map(LlamaToken)
    }

    /// A longer token that stands for `token`, which it allows, and for text that must follow that.
    pub fn join(&mut self, vocab: &Vocab<'_>, token: LlamaToken) -> Option<LlamaToken> {
        let joined = LlamaToken(self.joiner.join(vocab, &self.grammar, token.0)?);
        self.allows(joined).then_some(joined)
    }

    /// Takes a token that it allows. Returns false if it can bind no more: that is when a trigger
    /// came in one token with something that does not fit.
    pub fn accept(&mut self, vocab: &Vocab<'_>, token: LlamaToken) -> Result<bool> {
        let Some(gate) = &mut self.gate else {
            let failed = |cause| Error::Backend(format!("the grammar failed: {cause}"));
            return self.grammar.try_accept(token).map(|()| true).map_err(failed);
        };
        let was_closed = gate.is_closed;
        let tokens = match gate.push(&vocab.spelled(token.0)) {
            // The mark that ends the reasoning may be the trigger itself.
            Some(end) => vocab.marked(end),
            None if was_closed => Vec::new(),
            None => vec![token.0],
        };
        let fits = |token: LlamaToken| self.allows(token) && self.grammar.try_accept(token).is_ok();
        Ok(tokens.into_iter().map(LlamaToken).all(fits))
    }
}
