//! What a user is told along the way, and its wording.

use std::{fmt, path::PathBuf};

use crate::{
    event::{Event, Observer},
    policy::method::Method,
};

/// Something that a user should know, and that stops nothing.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "their wording says what they are")]
pub enum Notice {
    NoProfile,
    FlatProfile,
    ProfileOfOtherQuantization,
    ProfileDisagrees { agreement: f64 },
    PrefixShrunk { prefix: usize },
    BudgetRaised { rows: usize, method: Method },
    SketchesOnTop,
    AttendsOnCpu { cause: String },
    NoDrafts,
    CannotFold { limit: usize, trained: usize, obstacle: &'static str },
    Folded { trained: usize },
    Unenforced { keywords: Vec<&'static str> },
    NoTemplate,
    ContextFilled { can_grow: bool },
    TurnsDropped { context: usize, turns: String },
    InParts { parts: usize, context: usize },
    PartsNotKept,
    NothingInParts,
    NotesCut { notes: usize },
    TurnsUnseen { turns: usize },
    CacheUnused { path: PathBuf, obstacle: String },
    SystemPromptReplaced,
    LastingCacheMade { folder: PathBuf },
    NotStored { cause: String },
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::NoProfile => {
                "the model has no profile, so all layers get the same budget; `ripple-llama profile` \
                 measures one"
            }
            Self::FlatProfile => "the profile rates all layers alike, so their budgets are uniform",
            Self::ProfileOfOtherQuantization => {
                "the profile was measured on another quantization of this model"
            }
            Self::ProfileDisagrees { agreement } => &format!(
                "the halves of the profile agree poorly ({agreement:.2}); profile again with more \
                 --passages, or with your own text (-f)"
            ),
            Self::PrefixShrunk { prefix } => {
                &format!("the prefix shrinks to {prefix} tokens, to fit the context and the texts")
            }
            Self::BudgetRaised { rows, method } => &format!(
                "the budget is raised to {rows} rows in every layer, which {method} always keeps"
            ),
            Self::SketchesOnTop => {
                "the budget is too small for recall's sketches of so long a text, so they come on top \
                 of it (show -c N gives their size); raise --budget, or use --recall off"
            }
            Self::AttendsOnCpu { cause } => {
                &format!("the CPU attends to this text, which is slower, since {cause}")
            }
            Self::NoDrafts => "this model's recurrent layers cannot go back, so it drafts nothing",
            Self::CannotFold { limit, trained, obstacle } => &format!(
                "-c {limit} is past the {trained} tokens that the model was trained on, where its \
                 answers will be nonsense. It cannot read further, since {obstacle}"
            ),
            Self::Folded { trained } => &format!(
                "the text goes past the {trained} tokens that the model was trained on. It finds passages \
                 that are far back mostly by their words, so ask in the words of the text. It \
                 cannot tell their order, or sum them all up"
            ),
            Self::Unenforced { keywords } => &format!(
                "answers may break these keywords of the JSON schema: {}",
                keywords.join(", ")
            ),
            Self::NoTemplate => {
                "the model has no chat template, so it is run raw: it continues your text"
            }
            Self::ContextFilled { can_grow: true } => {
                "the answer has filled the context; raise -c for longer ones"
            }
            Self::ContextFilled { can_grow: false } => {
                "the answer has filled the context, which is all that the model can read"
            }
            Self::TurnsDropped { context, turns } => &format!(
                "the context of {context} tokens is full: dropped {turns}, and reading the rest again"
            ),
            Self::InParts { parts, context } => &format!(
                "the text is too long for the context of {context} tokens, so a question goes to each of \
                 its {parts} parts, and is answered from what they give"
            ),
            Self::PartsNotKept => "without the lasting cache, each question reads all parts again",
            Self::NothingInParts => "no part of the text has anything on this",
            Self::NotesCut { notes } => &format!(
                "{notes} of the notes on the parts had to be cut short, so the answer may leave things \
                 out; ask for less at a time"
            ),
            Self::TurnsUnseen { turns } => {
                &format!("beside the notes, the context has no room for the oldest {turns} turns")
            }
            Self::CacheUnused { path, obstacle } => &format!(
                "the cache in {} {obstacle}, so its text will be read again",
                path.display()
            ),
            Self::SystemPromptReplaced => {
                "the system prompt is now the saved chat's, and the one that you gave is not used"
            }
            Self::LastingCacheMade { folder } => &format!(
                "what the model reads is kept in {}, so that it is read only once. --cache-disk 0 \
                 turns that off, and `ripple-llama cache clear` empties it",
                folder.display()
            ),
            Self::NotStored { cause } => &format!("some text is not kept for later runs: {cause}"),
        };
        f.write_str(text)
    }
}

impl Notice {
    pub(crate) fn tell(&self, observer: Observer<'_>) {
        let _ = observer(Event::Notice(&self.to_string()));
    }
}

/// Those that wait for an observer. None is given twice.
#[derive(Clone, Default)]
pub struct Notices {
    pub all: Vec<Notice>,
    given: usize,
}

impl Notices {
    pub fn push(&mut self, notice: Notice) {
        if !self.all.contains(&notice) {
            self.all.push(notice);
        }
    }

    pub fn tell(&mut self, observer: Observer<'_>) {
        self.all[self.given..].iter().for_each(|notice| notice.tell(observer));
        self.given = self.all.len();
    }
}
