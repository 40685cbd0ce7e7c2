//! How long a text can be, and what keeps it from being longer.

use super::settings::Settings;
use crate::{
    error::Error,
    llama::{Token, context::Run, model::Model},
    notice::Notice,
    policy::fold::Fold,
};

/// The longest context. Row numbers stay exact as floats, and llama.cpp's table of cells is 1 GB.
pub const MAX_CONTEXT: usize = 1 << 24;
/// The tokens that a suggested context leaves for the answer.
const ANSWER_ROOM: usize = 1024;

#[derive(Clone, Copy)]
pub struct Reach {
    /// The most tokens.
    pub limit: usize,
    /// How a text is folded, if the limit lets it go past the trained context.
    pub fold: Option<Fold>,
    trained: usize,
    /// Why no text can be folded.
    obstacle: Option<&'static str>,
}

impl Reach {
    pub fn of(model: &Model, settings: &Settings, recalls: bool) -> Self {
        let (trained, fold) = (model.context_length(), Fold::of(model.context_length()));
        let obstacle = if model.has_learned_positions {
            Some("its positions are a learned table, and cannot be moved")
        } else if model.layers.has_fixed_keys {
            Some("it changes its keys after RoPE, so their positions cannot be moved")
        } else if fold.is_none() {
            Some("that is too few to cut into segments")
        } else if !recalls {
            Some("that takes recall: --method auto, with a budget below 1")
        } else {
            None
        };
        let limit = settings.context.unwrap_or(trained);
        Self {
            limit,
            fold: fold.filter(|_| obstacle.is_none() && limit > trained),
            trained,
            obstacle,
        }
    }

    /// For a text whose first `tokens` must stay in view. With too many, it cannot be folded.
    pub fn pinning(self, tokens: usize) -> Self {
        match self.fold.filter(|fold| tokens > fold.most_pinned()) {
            None => self,
            Some(fold) => Self {
                limit: fold.start(),
                fold: None,
                trained: fold.start(),
                obstacle: Some(
                    "the system prompt and the tools must stay in view, and take over half of \
                     them; a document belongs in a message",
                ),
            },
        }
    }

    /// How a text of `tokens` is folded, if it is.
    pub fn fold_of(self, tokens: usize) -> Option<Fold> {
        self.fold.filter(|fold| tokens > fold.start())
    }

    /// The most tokens that one batch can add to a text of `end`.
    pub fn room(self, end: usize) -> usize {
        self.fold.map_or(usize::MAX, |fold| fold.room(end))
    }

    /// The batch that adds `tokens` to a text of `end`.
    pub fn run(self, end: usize, tokens: &[Token]) -> Run<'_> {
        Run {
            position: end,
            written_at: self.fold.map_or(end, |fold| fold.written_at(end)),
            tokens,
            ..Run::default()
        }
    }

    /// Fails for a prompt of so many `tokens` as leave no room for an answer.
    pub fn check(self, tokens: usize) -> Result<(), Error> {
        if tokens < self.limit { Ok(()) } else { Err(self.too_long(tokens)) }
    }

    pub fn too_long(self, tokens: usize) -> Error {
        let Self { limit: context, trained, .. } = self;
        // A larger context would take the prompt, and answer it with gibberish.
        let enough = (tokens + ANSWER_ROOM).next_multiple_of(ANSWER_ROOM);
        let way_out = match self.obstacle.filter(|_| tokens >= trained) {
            None if enough > MAX_CONTEXT => "shorten the prompt".into(),
            None if tokens >= trained && self.fold.is_none() => format!(
                "shorten the prompt, or raise -c to {enough}. That is past the {trained} tokens that the \
                 model was trained on, where it finds a passage only by the question's own words, \
                 and cannot sum up or count"
            ),
            None => "raise -c or shorten the prompt".into(),
            Some(obstacle) => format!(
                "shorten the prompt, or use a model trained on more than this one's {trained}. It \
                 cannot read past those, since {obstacle}"
            ),
        };
        Error::PromptTooLong { tokens, context, trained, way_out }
    }

    /// What to say when an answer has used up the context.
    pub fn filled(self) -> Notice {
        Notice::ContextFilled { can_grow: self.limit < self.trained || self.obstacle.is_none() }
    }

    /// What to say of a limit that the model cannot make use of.
    pub fn warning(self) -> Option<Notice> {
        let Self { limit, trained, .. } = self;
        let obstacle = self.obstacle.filter(|_| limit > trained)?;
        Some(Notice::CannotFold { limit, trained, obstacle })
    }
}
