//! One turn of a conversation, which makes room when the context is full.

use super::{Chat, Message, Role};
use crate::{
    engine::{Completion, FinishReason},
    error::{Error, Result},
    event::{Event, Observer},
    llama::sampler::Sampling,
};

impl Chat {
    /// Answers `messages`, and makes them and the answer the conversation.
    pub(super) fn converse(
        &mut self,
        mut messages: Vec<Message>,
        opening: &str,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let seed = sampling.seed.map(|seed| seed.wrapping_add(self.answers) % u32::MAX);
        let mut sampling = Sampling { seed, ..sampling.clone() };
        match self.prompt(&messages, opening, &Sampling::default()) {
            Err(Error::PromptTooLong { context, .. }) => {
                self.make_room(&mut messages, opening, context, observer)?;
            }
            other => drop(other?),
        }
        let mut whole = self.answer(&messages, opening, &sampling, observer)?;

        // An answer that runs into the end of the context goes on once there is room again.
        let limit = sampling.max_tokens;
        // A grammar cannot be taken up in the middle.
        while whole.finish_reason == FinishReason::Length
            && limit != Some(whole.timings.predicted_n)
            && !sampling.is_constrained()
        {
            sampling.max_tokens = limit.map(|limit| limit - whole.timings.predicted_n);
            let so_far = format!("{opening}{}", whole.text);
            let context = self.session.tokens().len();
            if !self.make_room(&mut messages, &so_far, context, observer).unwrap_or(false) {
                let _ = observer(Event::Notice(self.session.filled_notice()));
                break;
            }
            match self.answer(&messages, &so_far, &sampling, observer) {
                Ok(Completion { text, reasoning, finish_reason, timings: more }) => {
                    whole.reasoning += &reasoning;
                    (whole.text, whole.finish_reason) = (whole.text + &text, finish_reason);
                    whole.timings.add(&more);
                }
                Err(Error::Interrupted) => whole.finish_reason = FinishReason::Interrupted,
                Err(error) => return Err(error),
            }
        }
        messages.push(Message::new(Role::Assistant, format!("{opening}{}", whole.text)));
        (self.messages, self.answers) = (messages, self.answers.wrapping_add(1));
        Ok(whole)
    }
}
