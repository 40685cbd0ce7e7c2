//! Going past the trained context: whether a text can, and [folding](crate::policy::fold) it.

use super::{Phase, Session, reach::Reach};
use crate::{
    cache::layer::Layer,
    error::Result,
    llama::{Token, model::Model},
    policy::{focus, fold::Fold},
};

/// The tokens of an answer between two searches.
const REFOCUS: usize = 32;

/// The blocks that are in [focus], the most wanted first.
#[derive(Default)]
pub struct Focus {
    /// The tokens of the system prompt and the tools.
    pinned: usize,
    of_prompt: Vec<usize>,
    of_answer: Vec<usize>,
    /// Which word each token of the vocabulary is, once there has been a search.
    words: Vec<u32>,
}

impl Session {
    /// Says that the first `tokens` of the next prompts are the system prompt and the tools, which
    /// stay in view when the text is folded.
    pub(crate) fn pin(&mut self, tokens: usize) {
        self.focus.pinned = tokens;
    }

    /// How long the present text can be.
    pub(super) fn pinned_reach(&self) -> Reach {
        self.plan.reach.pinning(self.focus.pinned)
    }

    /// Fails for a prompt that leaves no room for an answer.
    pub(super) fn check_reach(&self, prompt: &[Token]) -> Result<()> {
        let reach = self.pinned_reach();
        if prompt.len() < reach.limit { Ok(()) } else { Err(reach.too_long(prompt.len())) }
    }

    /// Says, once, that a text of `tokens` is past the trained context.
    pub(super) fn notice_folding(&mut self, tokens: usize) {
        if self.plan.reach.fold_of(tokens).is_some() {
            self.notice(format!(
                "the text goes past the {} tokens that the model was trained on. It finds passages \
                 that are far back mostly by their words, so ask in the words of the text. It \
                 cannot tell their order, or sum them all up",
                self.model.context_length()
            ));
        }
    }

    /// Gets the rows that are held ready for how the next tokens see the text.
    pub(super) fn refold(&mut self, phase: Phase) -> Result<()> {
        let (Some(fold), end) = (self.plan.reach.fold, self.tokens.len()) else { return Ok(()) };
        // This goes by the tokens alone, so that going back repeats it.
        let is_answer = matches!(phase, Phase::Answer | Phase::Draft);
        let is_due = end >= fold.start() && (!is_answer || end.is_multiple_of(REFOCUS));
        if is_due && is_answer {
            self.focus.of_answer = self.focus.search(&self.model, fold, &self.tokens);
        }
        let blocks = self.focus.of_prompt.iter().chain(&self.focus.of_answer).copied();
        let view = fold.view(end, self.focus.pinned, blocks.filter(|_| phase != Phase::Body));
        if !is_due && self.cache.sees(&view) {
            return Ok(());
        }
        self.notice_folding(end + 1);
        // Packing and the spill file both need the rows as they were written.
        self.pack_for(end + 1)?;
        self.back_up()?;
        let refold =
            |_, layer: &mut Layer| layer.drop_faint(&view).and_then(|()| layer.refold(&view));
        let outcome = self.cache.for_each(refold);
        self.or_clear(outcome)
    }

    /// The next tokens of an answer that see the text alike.
    pub(super) fn until_refocus(&self) -> usize {
        let end = self.tokens.len();
        let next = |fold: Fold| (end + 1).next_multiple_of(REFOCUS).max(fold.start());
        self.plan.reach.fold.map_or(usize::MAX, |fold| next(fold) - end)
    }

    /// Focuses on what the end of `prompt` asks for.
    pub(super) fn focus_on(&mut self, prompt: &[Token]) {
        let Some(fold) = self.plan.reach.fold else { return };
        self.focus.of_prompt = self.focus.search(&self.model, fold, prompt);
        self.focus.of_answer.clear();
    }
}

impl Focus {
    fn search(&mut self, model: &Model, fold: Fold, text: &[Token]) -> Vec<usize> {
        let end = fold.focusable(text.len());
        if end == 0 {
            return Vec::new();
        } else if self.words.is_empty() {
            self.words = model.vocab().words();
        }
        // A token that the model lacks is refused when it is read.
        focus::blocks(text, |&token| self.words.get(token as usize).copied().unwrap_or(0), end)
    }
}
