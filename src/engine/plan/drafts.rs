//! What guesses at an answer's next tokens.

use super::Plan;
use crate::{
    engine::settings::Drafting,
    error::{Error, Result},
    llama::model::Model,
};

/// The guesses that recurrent layers can take back. Each costs a copy of their state, which has 150 MiB in a
/// Qwen3.5 of 27B. With one more token they fill a tile of ggml's.
const ROLLBACK: usize = 3;

impl Plan {
    pub(super) fn choose_drafts(&mut self, model: &Model, small: Option<&Model>) -> Result<()> {
        let has_head = model.weights.has_head();
        if self.draft_max == Some(0)
            || (self.stock && self.drafting == Drafting::Auto && small.is_none())
        {
            self.drafting = Drafting::None;
        }
        match (self.drafting, small) {
            (Drafting::Auto | Drafting::DraftSimple, Some(small)) => {
                if !model.vocab().is_like(&small.vocab()) {
                    let problem = format!("has other tokens than {}", model.path().display());
                    let way_out = "give -md a smaller model of the same family";
                    return Err(Error::file(small.path(), format!("{problem}; {way_out}")));
                }
                self.draft_model = Some(small.clone());
            }
            (Drafting::DraftSimple, None) => {
                return Err(Error::Invalid(
                    "draft-simple needs a draft model; give one to -md".into(),
                ));
            }
            (Drafting::DraftMtp, _) if !has_head => {
                let problem = "has no MTP head that can be used; leave out --spec-type draft-mtp";
                return Err(Error::file(model.path(), problem));
            }
            (Drafting::Auto | Drafting::DraftMtp, _) => self.uses_head = has_head,
            (Drafting::None | Drafting::NgramSimple, _) => {}
        }
        Ok(())
    }

    /// The tokens that recurrent layers are to be able to take back.
    pub fn rollback(&self) -> usize {
        match self.drafting {
            Drafting::None => 0,
            _ => self.draft_max.map_or(ROLLBACK, |most| most.min(ROLLBACK)),
        }
    }
}
