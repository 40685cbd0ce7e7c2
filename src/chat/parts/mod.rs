//! Documents that are longer than the context, by map-reduce: the question goes to each part, and is
//! answered from the notes on those.
//!
//! This only makes prompts, and takes in their replies. A chat and the server each run them.

mod cut;
mod notes;
mod request;
mod rounds;
mod sentences;
mod wording;

pub use self::rounds::{Findings, MapReduce, Reply};
use self::{request::Request, wording::Kind};
use super::{
    ask::Ask,
    prompt::{Prompt, Prompter},
    room,
    transcript::Transcript,
};
use crate::{
    error::{Error, Result},
    llama::sampling::Sampling,
};

/// The most text in all documents: some 4 million tokens.
const MOST_BYTES: usize = 16 << 20;
/// A longer part is slower to read, and has more in it to overlook.
const MOST_TOKENS: usize = 8192;
const LEAST_TOKENS: usize = 256;

/// How a conversation is answered.
pub enum Course {
    /// From this one prompt.
    Whole(Box<Prompt>),
    /// From the parts of its documents.
    Parts(Box<MapReduce>),
}

/// How a context is shared out, in tokens. None depends on the question, so that the parts never do.
#[derive(Clone, Copy)]
struct Sizes {
    context: usize,
    /// A part, or the notes that are collapsed into one.
    part: usize,
    note: usize,
    /// What a part is told of earlier turns.
    earlier: usize,
    /// The question that goes to it.
    question: usize,
}

impl Sizes {
    /// Where the template and the system prompt take `frame`. `None` if that leaves too little.
    fn of(context: usize, frame: usize) -> Option<Self> {
        let (note, earlier) = ((context / 8).min(512), (context / 16).min(256));
        // An instruction has a token for every few bytes, but only one in some vocabularies.
        let fixed = frame + note + earlier + wording::MOST_BYTES;
        let part = context.checked_sub(fixed + context / 16)?.min(MOST_TOKENS);
        let question = context - fixed - part;
        (part >= LEAST_TOKENS.max(3 * note)).then_some(Self {
            context,
            part,
            note,
            earlier,
            question,
        })
    }
}

impl Course {
    /// `whole` is the prompt of all of `ask`. That stands, or fails, unless its documents leave an answer too
    /// little room even once all small talk has gone.
    pub fn choose(
        prompter: &Prompter,
        ask: &Ask,
        sampling: &Sampling,
        whole: Result<Prompt>,
    ) -> Result<Self> {
        let is_tight = |prompt: &Result<Prompt>| room::is_tight(prompt, prompter.limit(), sampling);
        let bare = || {
            let ask = Ask { messages: room::without_talk(&ask.messages), ..ask.clone() };
            let texts = ask.messages.iter().map(|message| &*message.content);
            prompter.check_size(texts)?;
            prompter.prompt(prompter.render(&ask, sampling)?, &Transcript::default())
        };
        let has_files = ask.messages.iter().any(|message| !message.spans.is_empty());
        let can = has_files && !prompter.is_raw() && ask.tools.is_empty();
        let work = match can && is_tight(&whole) && is_tight(&bare()) {
            true => in_parts(prompter, ask, sampling),
            false => Ok(None),
        };
        match (work, whole) {
            (Ok(Some(work)), _) => Ok(Self::Parts(work.into())),
            (Err(problem), Err(Error::PromptTooLong { tokens, context, trained, way_out })) => {
                let way_out = format!("{way_out}. It is not read in parts, since {problem}");
                Err(Error::PromptTooLong { tokens, context, trained, way_out })
            }
            (_, whole) => Ok(Self::Whole(whole?.into())),
        }
    }
}

/// `None` if there is no document. It fails with the reason why they cannot be read in parts.
fn in_parts(
    prompter: &Prompter,
    ask: &Ask,
    sampling: &Sampling,
) -> std::result::Result<Option<MapReduce>, String> {
    let Some((documents, request)) = Request::split(ask).filter(|(all, _)| !all.is_empty()) else {
        return Ok(None);
    };
    let (only_reads, question) = (sampling.max_tokens == Some(0), request.question());
    if documents.iter().map(|document| document.text().len()).sum::<usize>() > MOST_BYTES {
        return Err(format!("those may have {} MiB of text in all", MOST_BYTES >> 20));
    } else if question.is_empty() && !only_reads {
        return Err("it has no question to put to them".into());
    }
    let empty = wording::Task { instruction: "?".into(), ..Kind::Summary.map(0) };
    let frame = request.about(prompter, "", empty, "").ok().map(|prompt| prompt.tokens.len());
    let sizes = frame.and_then(|frame| Sizes::of(prompter.unfolded_limit(), frame));
    let sizes = sizes.ok_or("the context has too little room for a part")?;
    if prompter.check_size([&*question].into_iter()).is_err()
        || prompter.count(&question) > sizes.question
    {
        return Err(format!("the question may then have {} tokens", sizes.question));
    }
    Ok(Some(MapReduce::new(prompter, documents, request, sizes, only_reads)))
}
