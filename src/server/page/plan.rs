//! How a chat of the page's is to be answered, however long it has become.

use crate::{
    chat::{
        ask::Ask,
        message::Message,
        parts::{Course, MapReduce},
        room, sources,
        transcript::Transcript,
    },
    error::Error,
    llama::sampling::Sampling,
    notice::Notice,
    server::{
        Server,
        error::{ApiError, Result},
        fields::Fields,
        job::{self, Job},
        openai,
    },
};

pub struct Plan {
    pub work: Work,
    pub sampling: Sampling,
    /// The turns that had to go, by their number. The page is to leave them out from now on.
    pub dropped: Vec<usize>,
    pub notices: Vec<Notice>,
}

pub enum Work {
    Whole(Box<Job>),
    Parts(Box<MapReduce>),
}

/// `body` is as for a chat completion.
pub fn of_request(server: &Server, body: &[u8]) -> Result<Plan> {
    let mut fields = Fields::of_body(body)?;
    let (mut ask, sampling) = openai::parse(server, &mut fields)?;
    if ask.messages.is_empty() {
        return Err(ApiError::field("messages", "needs a message to answer"));
    }
    job::add_system_and_date(server, &mut ask, "");
    let (prompter, mut dropped, mut notices) = (&server.prompter, Vec::new(), Vec::new());
    let prompt = |messages: &[Message]| {
        prompter.check_size(messages.iter().map(|message| &*message.content))?;
        let ask = Ask { messages: messages.to_vec(), ..ask.clone() };
        prompter.prompt(prompter.render(&ask, &sampling)?, &Transcript::default())
    };
    let whole = match Course::choose(prompter, &ask, &sampling, prompt(&ask.messages)) {
        Ok(Course::Parts(work)) => {
            let is_kept = server.plan.disk.is_some() && server.plan.keeps_log();
            notices.extend((!is_kept).then_some(Notice::PartsNotKept));
            return Ok(Plan { work: Work::Parts(work), sampling, dropped, notices });
        }
        Ok(Course::Whole(prompt)) => Ok(*prompt),
        Err(error) => Err(error),
    };
    // An answer cannot make room once it has begun.
    let room = match &whole {
        Err(Error::PromptTooLong { context, .. }) => {
            room::make(&ask.messages, &server.model, prompt, *context)
        }
        whole if room::is_tight(whole, prompter.limit(), &sampling) => {
            room::make(&ask.messages, &server.model, prompt, prompter.limit())
                .filter(|room| !room.drops_a_document)
        }
        _ => None,
    };
    match room {
        Some(room) => {
            (ask.messages, dropped, notices) = (room.kept, room.dropped, vec![room.notice])
        }
        None => drop(whole?),
    }
    let has_files = ask.messages.iter().any(|message| !message.spans.is_empty());
    let documents =
        (has_files && server.plan.can_tally()).then(|| sources::documents(&ask.messages));
    let job = Job::new(server, prompter.render(&ask, &sampling)?, &mut fields)?;
    Ok(Plan { work: Work::Whole(Job { documents, ..job }.into()), sampling, dropped, notices })
}
