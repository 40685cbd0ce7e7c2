//! A chat's turn on documents that are read in parts. They take turns in its one session, and so in one budget.

use super::{
    Chat,
    parts::{MapReduce, Reply},
};
use crate::{
    engine::{Completion, FinishReason, Timings},
    error::{Error, Result},
    event::{Event, Observer},
    llama::sampling::Sampling,
    notice::Notice,
};

impl Chat {
    /// Runs all rounds of `work`, and answers. The timings count the reading of every prompt.
    #[doc(hidden)]
    pub fn by_parts(
        &mut self,
        mut work: MapReduce,
        sampling: &Sampling,
        observer: Observer<'_>,
    ) -> Result<Completion> {
        let seq = &mut self.session.seq;
        seq.notices.push(work.notice());
        if seq.plan.disk.is_none() || !seq.plan.keeps_log() {
            seq.notices.push(Notice::PartsNotKept);
        }
        let mut read = Timings::default();
        while !work.round().is_empty() {
            let replies = self.round(&work, &mut read, observer)?;
            work.advance(&self.prompter, &replies);
        }
        let (prompt, notices) = work.last(&self.prompter, sampling)?;
        notices.iter().for_each(|notice| notice.tell(observer));
        let mut completion = self.answer(&prompt, observer)?;
        completion.timings.add_reading(&read);
        self.findings = Some(work.findings(&completion.text));
        Ok(completion)
    }

    fn round(
        &mut self,
        work: &MapReduce,
        read: &mut Timings,
        observer: Observer<'_>,
    ) -> Result<Vec<Reply>> {
        let (sizes, mut replies, mut before) = (work.round(), Vec::new(), 0);
        let total = sizes.iter().sum();
        for (index, size) in sizes.iter().enumerate() {
            if let Some(subject) = work.subject() {
                let _ = observer(Event::Part { subject, number: index + 1, count: sizes.len() });
            }
            let mut done = before;
            let completion = self.answer(&work.prompt(&self.prompter, index)?, &mut |event| {
                match event {
                    Event::Notice(_) => return observer(event),
                    Event::Progress { done: own, total } => {
                        done = before + size * own / (total + 1)
                    }
                    _ => {}
                }
                observer(Event::Progress { done, total })
            })?;
            if completion.finish_reason == FinishReason::Interrupted {
                return Err(Error::Interrupted);
            }
            read.add_reading(&completion.timings);
            let is_cut = completion.finish_reason == FinishReason::Length;
            replies.push(Reply { text: completion.text, is_cut });
            before += size;
        }
        let _ = observer(Event::Progress { done: total, total });
        Ok(replies)
    }
}
