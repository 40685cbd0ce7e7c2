//! One request that the model is working on.

use tokio::sync::mpsc::UnboundedSender;

use super::{
    Server,
    job::{Answer, Extras, Finish, Job, Progress, Update},
    logprobs::Logprob,
};
use crate::{
    chat::{
        reader::{Part, Reader},
        sources,
        warm::Slot,
    },
    engine::{Cursor, FinishReason, Generation, Next, Reading},
    error::Result,
    llama::{Token, sampler::Sampling},
};

pub type Client = UnboundedSender<Update>;

pub struct Running {
    pub slot: Slot,
    pub client: Client,
    job: Job,
    prompt: Vec<Token>,
    /// The answers that have been given.
    answers: usize,
    stage: Stage,
}

enum Stage {
    /// The prompt is read next.
    Waiting,
    Reading(Cursor),
    Answering(Box<Writing>),
}

struct Writing {
    generation: Generation,
    reader: Reader,
    /// Those of the tokens whose text has not been sent.
    logprobs: Vec<Logprob>,
}

pub enum Choice {
    Token(Token),
    End(FinishReason),
}

impl Running {
    pub fn new(mut slot: Slot, prompt: Vec<Token>, job: Job, client: Client) -> Self {
        slot.session.keep_tally(job.documents.is_some());
        Self { slot, client, job, prompt, answers: 0, stage: Stage::Waiting }
    }

    /// What its prompt has taken so far. `None` once that has been read.
    pub fn reading(&self) -> Option<Reading> {
        match &self.stage {
            Stage::Waiting => Some(Reading::default()),
            Stage::Reading(cursor) => Some(cursor.reading),
            Stage::Answering(_) => None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.answers == self.job.choices
    }

    /// Reads a chunk of the prompt. After the last, the answer begins.
    pub fn read(&mut self) -> Result<()> {
        let mut cursor = match std::mem::replace(&mut self.stage, Stage::Waiting) {
            Stage::Reading(cursor) => cursor,
            _ => self
                .slot
                .session
                .begin_reading(&self.prompt)
                .inspect(|cursor| self.report(cursor))?,
        };
        let is_read = self.slot.session.read_chunk(&self.prompt, &mut cursor)?;
        self.report(&cursor);
        self.stage = if is_read {
            Stage::Answering(self.begin_answer(cursor.reading)?)
        } else {
            Stage::Reading(cursor)
        };
        Ok(())
    }

    fn report(&self, Cursor { reading, .. }: &Cursor) {
        let _ = self.client.send(Update::Progress(Progress {
            total: self.prompt.len(),
            cache: reading.reused,
            processed: reading.reused + reading.read,
            time_ms: reading.time.as_millis(),
        }));
    }

    fn begin_answer(&mut self, reading: Reading) -> Result<Box<Writing>> {
        let sampling = &self.job.prompt.sampling;
        let seed = sampling.seed.map(|seed| seed.wrapping_add(self.answers as u32) % u32::MAX);
        let generation =
            self.slot.session.begin_answer(reading, &Sampling { seed, ..sampling.clone() })?;
        Ok(Box::new(Writing { generation, reader: self.job.prompt.reader(), logprobs: Vec::new() }))
    }

    /// Samples the answer's next token, and sends its text. `None` if it is not answering.
    pub fn choose(&mut self) -> Result<Option<Choice>> {
        let (Stage::Answering(writing), session) = (&mut self.stage, &self.slot.session) else {
            return Ok(None);
        };
        if writing.reader.is_complete() {
            return Ok(Some(Choice::End(FinishReason::Stop)));
        }
        let (token, parts) = match writing.generation.next(session)? {
            Next::Token(token, text) => (token, writing.reader.push(text)),
            Next::End(reason) => return Ok(Some(Choice::End(reason))),
        };
        if let Some((top, logits)) = self.job.logprobs.zip(session.logits()) {
            writing.logprobs.push(Logprob::new(session.model(), token, logits, top));
        }
        writing.send(parts, &self.client);
        Ok(Some(Choice::Token(token)))
    }

    /// Goes on by the token that it has chosen, with the model to itself.
    pub fn step(&mut self, token: Token) -> Result<()> {
        let Stage::Answering(writing) = &mut self.stage else { return Ok(()) };
        writing.generation.step(&mut self.slot.session, token)
    }

    /// Ends the present answer, if there is one.
    pub fn end(&mut self, server: &Server, reason: FinishReason) -> Result<Option<Answer>> {
        let Stage::Answering(mut writing) = std::mem::replace(&mut self.stage, Stage::Waiting)
        else {
            return Ok(None);
        };
        let mut parts = writing.reader.push(writing.generation.flush());
        parts.extend(writing.reader.finish());
        writing.send(parts, &self.client);
        let asked = |stop: &&str| self.job.prompt.sampling.stop.iter().any(|asked| asked == stop);
        let finish = match reason {
            _ if writing.reader.stop().is_some() => {
                Finish::Stop(writing.reader.stop().map(str::to_owned))
            }
            FinishReason::Length => Finish::Length,
            _ if writing.reader.has_calls() => Finish::Calls,
            _ => Finish::Stop(writing.generation.stop().filter(asked).map(str::to_owned)),
        };
        let completion = writing.generation.finish(&mut self.slot.session, reason)?;
        self.slot.record(&server.prompter, &self.job.prompt, &completion.text);
        server.metrics().count(&completion.timings);
        self.answers += 1;
        let sources =
            self.job.documents.as_ref().map(|texts| sources::find(&mut self.slot.session, texts));
        let extras = Extras { sources: sources.transpose()?, notices: self.job.notices.clone() };
        Ok(Some(Answer { finish, timings: completion.timings, extras }))
    }
}

impl Writing {
    fn send(&mut self, parts: Vec<Part>, client: &Client) {
        if !parts.is_empty() {
            let _ = client.send(Update::Parts(parts, std::mem::take(&mut self.logprobs)));
        }
    }
}
