//! One request that the model is working on.

use tokio::sync::mpsc::UnboundedSender;

use super::{
    Server,
    conversations::Conversation,
    job::{Extras, Job, Outcome, Progress, Update},
    logprobs::Logprob,
    slots::Slot,
};
use crate::{
    cache::log::BLOCK_TOKENS,
    chat::{
        answer::{Answer, Ended, Step},
        reader::Part,
        sources,
    },
    engine::{FinishReason, PrefillState, Reading, pictures::Pictures},
    error::Result,
    llama::Token,
};

pub type Client = UnboundedSender<Update>;

pub struct Running {
    pub slot: Slot,
    pub client: Client,
    job: Job,
    /// The answers that have been given.
    answers: usize,
    stage: Stage,
    /// Those of the tokens whose text has not been sent.
    logprobs: Vec<Logprob>,
}

enum Stage {
    /// The prompt is read next.
    Waiting,
    Reading(PrefillState),
    Answering(Box<Answer>),
}

pub enum Choice {
    Token(Token),
    End(FinishReason),
}

impl Running {
    pub fn new(mut slot: Slot, job: Job, client: Client) -> Self {
        slot.session.keep_tally(job.documents.is_some());
        Self { slot, client, job, answers: 0, stage: Stage::Waiting, logprobs: Vec::new() }
    }

    /// What its prompt has taken so far. `None` once that has been read.
    pub fn reading(&self) -> Option<Reading> {
        match &self.stage {
            Stage::Waiting => Some(Reading::default()),
            Stage::Reading(state) => Some(state.reading),
            Stage::Answering(_) => None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.answers == self.job.choices
    }

    /// Reads a chunk of the prompt. After the last, the answer begins.
    pub fn read(&mut self) -> Result<()> {
        let (seq, prompt) = (&mut self.slot.session.seq, &self.job.prompt);
        let report = |PrefillState { reading, .. }: &PrefillState| {
            let _ = self.client.send(Update::Progress(Progress {
                total: prompt.tokens.len(),
                cache: reading.reused,
                processed: reading.reused + reading.read,
                time_ms: reading.time.as_millis(),
            }));
        };
        let mut state = match std::mem::replace(&mut self.stage, Stage::Waiting) {
            Stage::Reading(state) => state,
            _ => {
                (seq.pictures, seq.stem) = (Pictures::new(&prompt.pictures), prompt.stem);
                let mut state = PrefillState::begin(seq, &prompt.tokens).inspect(report)?;
                if self.job.is_watched && prompt.tokens.len() > state.reading.reused + BLOCK_TOKENS
                {
                    state.start_small();
                }
                state
            }
        };
        self.job.stored.clear();
        let is_read = state.advance(seq, &prompt.tokens)?;
        report(&state);
        self.stage = match is_read {
            true => Stage::Answering(
                Answer::begin(seq, prompt, state.reading, self.answers as u32)?.into(),
            ),
            false => Stage::Reading(state),
        };
        Ok(())
    }

    /// Samples the answer's next token, and sends its text. `None` if it is not answering.
    pub fn choose(&mut self) -> Result<Option<Choice>> {
        let (Stage::Answering(answer), seq) = (&mut self.stage, &self.slot.session.seq) else {
            return Ok(None);
        };
        let (token, parts) = match answer.next(seq)? {
            Step::Token(token, parts) => (token, parts),
            Step::End(reason) => return Ok(Some(Choice::End(reason))),
        };
        if let Some((top, logits)) = self.job.logprobs.zip(seq.logits()) {
            self.logprobs.push(Logprob::new(&seq.model, token, logits, top));
        }
        self.send(parts);
        Ok(Some(Choice::Token(token)))
    }

    /// Goes on by the token that it has chosen, with the model to itself.
    pub fn step(&mut self, token: Token) -> Result<()> {
        let Stage::Answering(answer) = &mut self.stage else { return Ok(()) };
        answer.step(&mut self.slot.session.seq, token)
    }

    /// Ends the present answer, if there is one.
    pub fn end(&mut self, server: &Server, reason: FinishReason) -> Result<Option<Outcome>> {
        let Stage::Answering(answer) = std::mem::replace(&mut self.stage, Stage::Waiting) else {
            return Ok(None);
        };
        let Ended { rest, finish, completion, written } =
            answer.end(&mut self.slot.session.seq, &self.job.prompt, reason)?;
        self.send(rest);
        self.logprobs.clear();
        if let Some(place) = self.slot.session.mismatch().filter(|_| server.options.verbose) {
            (server.options.notice)(&format!("a prompt stopped matching {place}"));
        }
        let (seq, Job { prompt, salt, documents, notices, .. }) =
            (&mut self.slot.session.seq, &self.job);
        if !self.job.is_aside {
            let mut transcript = self.job.earlier.transcript.clone();
            server.prompter.record(&mut transcript, prompt, &written, &seq.tokens);
            server.conversations.remember(Conversation {
                transcript,
                prompt: prompt.tokens.len(),
                salt: salt.clone(),
            });
        }
        server.metrics().count(&completion.timings);
        self.answers += 1;
        let sources = documents.as_ref().map(|texts| sources::find(seq, texts)).transpose()?;
        let extras = Extras { sources, notices: notices.clone() };
        Ok(Some(Outcome { finish, timings: completion.timings, extras }))
    }

    fn send(&mut self, parts: Vec<Part>) {
        if !parts.is_empty() {
            let _ = self.client.send(Update::Parts(parts, std::mem::take(&mut self.logprobs)));
        }
    }
}
