//! One turn of a conversation, which makes room when the context is full.

use std::ops::ControlFlow;

use super::{
    Chat,
    answer::{Answer, Ended, Step},
    message::{Message, Role},
    parts::Course,
    prompt::Prompt,
    reader::{Kind, Part},
    room,
};
use crate::{
    engine::{Completion, FinishReason, Reading, pictures::Pictures},
    error::{Error, Result},
    event::{Event, Observer},
    llama::sampling::Sampling,
};

impl Chat {
    /// Answers `messages`, from its `opening` on, and makes them and the answer the conversation.
    pub(crate) fn converse(
        &mut self,
        mut messages: Vec<Message>,
        opening: &str,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        sampling.check()?;
        let seed = sampling.seed.map(|seed| seed.wrapping_add(self.answers) % u32::MAX);
        let sampling = Sampling { seed, ..sampling.clone() };
        let whole = match self.course(&messages, opening, &sampling) {
            Ok(Course::Parts(work)) => {
                let whole = self.by_parts(*work, &sampling, observer)?;
                let is_limit = sampling.max_tokens == Some(whole.timings.predicted_n);
                if whole.finish_reason == FinishReason::Length && !is_limit {
                    self.session.filled_notice().tell(observer);
                }
                whole
            }
            Ok(Course::Whole(prompt)) => {
                self.answer_in_full(&mut messages, &prompt, opening, sampling, observer)?
            }
            Err(error @ Error::PromptTooLong { context, .. }) => {
                if !self.make_room(&mut messages, opening, context, observer).unwrap_or(false) {
                    return Err(error);
                }
                let prompt = self.prompt(&messages, opening, &sampling)?;
                self.answer_in_full(&mut messages, &prompt, opening, sampling, observer)?
            }
            Err(error) => return Err(error),
        };
        let mut said = Message::new(Role::Assistant, format!("{opening}{}", whole.text));
        if !whole.tool_calls.is_empty() {
            (said.reasoning_content, said.tool_calls) =
                (whole.reasoning.clone(), whole.tool_calls.clone());
        }
        messages.push(said);
        (self.messages, self.answers) = (messages, self.answers.wrapping_add(1));
        Ok(whole)
    }

    /// Answers `prompt`, which is that of `messages`.
    fn answer_in_full(
        &mut self,
        messages: &mut Vec<Message>,
        prompt: &Prompt,
        opening: &str,
        mut sampling: Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let mut whole = self.answer(prompt, observer)?;
        self.findings = None;

        // An answer that runs into the end of the context goes on once there is room again.
        let limit = sampling.max_tokens;
        // A grammar, or a call, cannot be taken up in the middle.
        while whole.finish_reason == FinishReason::Length
            && limit != Some(whole.timings.predicted_n)
            && !sampling.is_constrained()
            && self.tools.is_empty()
        {
            sampling.max_tokens = limit.map(|limit| limit - whole.timings.predicted_n);
            let so_far = format!("{opening}{}", whole.text);
            let context = self.session.tokens().len();
            if !self.make_room(messages, &so_far, context, observer).unwrap_or(false) {
                self.session.filled_notice().tell(observer);
                break;
            }
            match self.answer(&self.prompt(messages, &so_far, &sampling)?, observer) {
                Ok(more) => {
                    whole.reasoning += &more.reasoning;
                    whole.text += &more.text;
                    whole.timings.add(&more.timings);
                    (whole.tool_calls, whole.finish_reason) = (more.tool_calls, more.finish_reason);
                }
                Err(Error::Interrupted) => whole.finish_reason = FinishReason::Interrupted,
                Err(error) => return Err(error),
            }
        }
        Ok(whole)
    }

    /// Returns false if there is only the last turn, and fails if that is too long.
    fn make_room(
        &self,
        messages: &mut Vec<Message>,
        opening: &str,
        context: usize,
        observer: Observer<'_>,
    ) -> Result<bool> {
        let prompt = |messages: &[Message]| self.prompt(messages, opening, &Sampling::default());
        let Some(room) = room::make(messages, self.session.model(), prompt, context) else {
            return Ok(false);
        };
        prompt(&room.kept)?;
        room.notice.tell(observer);
        *messages = room.kept;
        Ok(true)
    }

    pub(super) fn answer(&mut self, prompt: &Prompt, observer: Observer<'_>) -> Result<Completion> {
        let reading = self.read(prompt, observer)?;
        self.generate(prompt, reading, observer)
    }

    /// [`Session::read`](crate::Session::read), with the system prompt kept in view.
    #[doc(hidden)]
    pub fn read(&mut self, prompt: &Prompt, observer: Observer<'_>) -> Result<Reading> {
        self.session.seq.retrieved.pinned = prompt.rendered.pinned;
        self.session.seq.stem = prompt.stem;
        self.session.seq.pictures = Pictures::new(&prompt.pictures);
        self.session.read(&prompt.tokens, observer)
    }

    /// Answers `prompt`, which the session has just read.
    #[doc(hidden)]
    pub fn generate(
        &mut self,
        prompt: &Prompt,
        reading: Reading,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let (seq, mut is_reasoning) = (&mut self.session.seq, false);
        let mut answer = Answer::begin(seq, prompt, reading, 0)?;
        let reason = loop {
            seq.notices.tell(observer);
            let (token, flow) = match answer.next(seq) {
                Ok(Step::Token(token, parts)) => (token, show(&parts, &mut is_reasoning, observer)),
                Ok(Step::End(reason)) => break reason,
                Err(error) => return seq.roll_back().and(Err(error)),
            };
            answer.step(seq, token)?;
            if flow.is_break() && !answer.is_complete() {
                break FinishReason::Interrupted;
            }
        };
        let Ended { rest, mut completion, written, .. } = answer.end(seq, prompt, reason)?;
        let _ = show(&rest, &mut is_reasoning, observer);
        seq.notices.tell(observer);
        self.prompter.record(&mut self.transcript, prompt, &written, &seq.tokens);
        // A call that was cut off cannot be made, and a template could not write it.
        completion.tool_calls.pop_if(|call| !call.is_whole());
        Ok(completion)
    }
}

/// Tells `observer` of one token, even if that has made no text certain.
fn show(parts: &[Part], is_reasoning: &mut bool, observer: Observer<'_>) -> ControlFlow<()> {
    let mut flow = None;
    for Part { kind, text } in parts {
        *is_reasoning = *kind == Kind::Reasoning;
        let next = observer(match kind {
            Kind::Reasoning => Event::Reasoning(text),
            Kind::Text => Event::Text(text),
            Kind::Call { .. } => Event::Text(""),
        });
        flow = flow.filter(ControlFlow::is_break).or(Some(next));
    }
    flow.unwrap_or_else(|| {
        observer(if *is_reasoning { Event::Reasoning("") } else { Event::Text("") })
    })
}
