//! Answering a prompt that has been read, a token at a time. A chat and the server both do it by this.

use super::{
    prompt::Prompt,
    reader::{Kind, Part, Reader},
};
use crate::{
    engine::{Completion, FinishReason, Generation, Next, Reading, sequence::Sequence},
    error::Result,
    llama::{
        Token,
        chat::{Call, Function},
        sampling::Sampling,
    },
};

pub struct Answer {
    generation: Generation,
    reader: Reader,
    /// All that it has given out, joined.
    parts: Vec<Part>,
}

pub enum Step {
    /// A token to go on by, and what is now certain of the answer.
    Token(Token, Vec<Part>),
    End(FinishReason),
}

pub enum Finish {
    /// The model ended it, or this stop string did.
    Stop(Option<String>),
    Length,
    /// It waits for the results of its calls.
    Calls,
}

pub struct Ended {
    /// What had been held back.
    pub rest: Vec<Part>,
    pub finish: Finish,
    pub completion: Completion,
    /// As the model wrote it, with its marks.
    pub written: String,
}

impl Answer {
    /// With a fixed seed, the `nth` answer gets another than the first.
    pub fn begin(seq: &mut Sequence, prompt: &Prompt, reading: Reading, nth: u32) -> Result<Self> {
        let sampling = &prompt.rendered.sampling;
        let seed = sampling.seed.map(|seed| seed.wrapping_add(nth) % u32::MAX);
        let generation = Generation::begin(seq, reading, &Sampling { seed, ..sampling.clone() })?;
        Ok(Self { generation, reader: prompt.rendered.reader(), parts: Vec::new() })
    }

    /// Whether it has a stop string or all of its calls, and so takes no more tokens.
    pub fn is_complete(&self) -> bool {
        self.reader.is_complete() || self.generation.stop().is_some()
    }

    pub fn next(&mut self, seq: &Sequence) -> Result<Step> {
        if self.is_complete() {
            return Ok(Step::End(FinishReason::Stop));
        }
        let (token, parts) = match self.generation.next(seq)? {
            Next::Token(token, text) => (token, self.reader.push(text)),
            Next::End(reason) => return Ok(Step::End(reason)),
        };
        parts.iter().for_each(|part| _ = part.join(&mut self.parts));
        Ok(Step::Token(token, parts))
    }

    /// Goes on by that token, with the model to itself.
    pub fn step(&mut self, seq: &mut Sequence, token: Token) -> Result<()> {
        self.generation.step(seq, token)
    }

    pub fn end(
        mut self,
        seq: &mut Sequence,
        prompt: &Prompt,
        reason: FinishReason,
    ) -> Result<Ended> {
        let mut rest = self.reader.push(self.generation.flush());
        rest.extend(self.reader.finish());
        rest.iter().for_each(|part| _ = part.join(&mut self.parts));
        let asked = |stop: &&str| prompt.rendered.sampling.stop.iter().any(|asked| asked == stop);
        let (finish, reason) = match (self.reader.stop(), reason) {
            (Some(stop), _) => (Finish::Stop(Some(stop.into())), FinishReason::Stop),
            (None, FinishReason::Length) => (Finish::Length, reason),
            _ if self.reader.has_calls() => (Finish::Calls, reason),
            _ => (Finish::Stop(self.generation.stop().filter(asked).map(str::to_owned)), reason),
        };
        let mut completion = self.generation.finish(seq, reason)?;
        let written = std::mem::take(&mut completion.text);
        for Part { kind, text } in self.parts {
            match kind {
                Kind::Reasoning => completion.reasoning += &text,
                Kind::Text => completion.text += &text,
                Kind::Call { id, name, .. } => {
                    completion
                        .tool_calls
                        .push(Call { id, function: Function { name, arguments: text } });
                }
            }
        }
        Ok(Ended { rest, finish, completion, written })
    }
}
