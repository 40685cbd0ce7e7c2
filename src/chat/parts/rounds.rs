//! The rounds of prompts that lead to an answer. Those of one round do not depend on each other.

use std::ops::Range;

use serde::Serialize;

use super::{
    Sizes,
    cut::{self, Part},
    notes::{self, Note},
    request::Request,
    sentences::{self, Sentence},
    wording::{self, Kind},
};
use crate::{
    chat::{
        prompt::{Prompt, Prompter},
        sources::Source,
    },
    error::Result,
    llama::sampling::Sampling,
    notice::Notice,
    text::Document,
};

/// About those that are new in a prompt that sifts.
const SIFT_TOKENS: usize = 48;

pub struct MapReduce {
    documents: Vec<Document>,
    parts: Vec<Part>,
    request: Request,
    /// The question, as each part is told it.
    told: String,
    sizes: Sizes,
    /// Whether no answer is wanted yet.
    only_reads: bool,
    round: Round,
    kind: Kind,
    /// In the order of the text, each under its place.
    notes: Vec<String>,
    /// Those that the first notes rest on.
    sentences: Vec<Sentence>,
    cut_notes: usize,
}

enum Round {
    Sort,
    Map,
    /// The notes for a list, each of which is judged alone.
    Sift(Vec<Note>),
    /// The notes are too many for one prompt, and each of these runs of them becomes one.
    Collapse(Vec<Range<usize>>),
    Done,
}

/// What the model wrote for one prompt.
pub struct Reply {
    pub text: String,
    pub is_cut: bool,
}

/// What an answer was made from.
#[derive(Clone, Serialize)]
pub struct Findings {
    /// How many there were.
    pub parts: usize,
    /// As the model had them before it.
    pub notes: Vec<String>,
    /// In the order of the text.
    pub sources: Vec<Source>,
}

impl MapReduce {
    pub(super) fn new(
        prompter: &Prompter,
        documents: Vec<Document>,
        request: Request,
        sizes: Sizes,
        only_reads: bool,
    ) -> Self {
        Self {
            parts: cut::cut(&documents, sizes.part, |text| prompter.count(text)),
            documents,
            told: request.told(prompter, sizes.earlier),
            request,
            sizes,
            only_reads,
            round: if only_reads { Round::Map } else { Round::Sort },
            kind: Kind::Fact,
            notes: Vec::new(),
            sentences: Vec::new(),
            cut_notes: 0,
        }
    }

    /// What the user is to know before it begins.
    pub fn notice(&self) -> Notice {
        Notice::InParts { parts: self.parts.len(), context: self.sizes.context }
    }

    /// About the tokens of each prompt of this round. There are none after the last.
    pub fn round(&self) -> Vec<usize> {
        match &self.round {
            Round::Sort => vec![1],
            Round::Map => self.parts.iter().map(|part| part.tokens).collect(),
            Round::Sift(notes) => vec![SIFT_TOKENS; notes.len()],
            Round::Collapse(runs) => vec![self.sizes.part; runs.len()],
            Round::Done => Vec::new(),
        }
    }

    /// What each prompt of this round is about, for people.
    pub fn subject(&self) -> Option<&'static str> {
        match self.round {
            Round::Map => Some("part"),
            Round::Sift(_) => Some("note"),
            Round::Collapse(_) => Some("set of notes"),
            Round::Sort | Round::Done => None,
        }
    }

    /// The prompt at `index` in this round.
    pub fn prompt(&self, prompter: &Prompter, index: usize) -> Result<Prompt> {
        let (text, mut task) = match &self.round {
            Round::Sort | Round::Done => (String::new(), Kind::sorting(prompter)),
            Round::Map => {
                let stretches = self.parts[index].stretches.iter();
                let text =
                    stretches.map(|at| self.documents[at.document].excerpt(at.bytes.clone(), None));
                (text.collect(), self.kind.map(self.sizes.note))
            }
            Round::Sift(notes) => {
                let item = notes[index].item(&self.documents, self.most_shown());
                let told = wording::to_sift(&self.told, &item);
                return self.request.about(prompter, "", wording::sifting(), &told);
            }
            Round::Collapse(runs) => {
                (self.notes[runs[index].clone()].concat(), self.kind.collapse(self.sizes.note))
            }
        };
        if self.only_reads {
            task.sampling.max_tokens = Some(0);
        }
        self.request.about(prompter, &text, task, &self.told)
    }

    /// Takes in the replies to all prompts of this round, and goes on to the next.
    pub fn advance(&mut self, prompter: &Prompter, replies: &[Reply]) {
        let texts = replies.iter().map(|reply| &*reply.text);
        let round = std::mem::replace(&mut self.round, Round::Done);
        if self.kind != Kind::Fact && matches!(round, Round::Map | Round::Collapse(_)) {
            self.cut_notes += replies.iter().filter(|reply| reply.is_cut).count();
        }
        match round {
            Round::Sort | Round::Done => {
                (self.kind, self.round) = (Kind::of_reply(&replies[0].text), Round::Map);
                return;
            }
            Round::Map => {
                let question = self.request.question();
                let notes =
                    notes::of_replies(self.kind, &question, texts, &self.parts, &self.documents);
                if self.kind == Kind::List && !notes.is_empty() {
                    self.round = Round::Sift(notes);
                    return;
                }
                self.take(notes);
            }
            Round::Sift(notes) => {
                self.take(notes::sift(notes, &Vec::from_iter(texts.map(wording::keeps))))
            }
            Round::Collapse(runs) => {
                let collapse = |(run, text)| notes::collapse(self.kind, &self.notes[run], text);
                self.notes = runs.into_iter().zip(texts).map(collapse).collect();
            }
        }
        let tokens: Vec<usize> = self.notes.iter().map(|note| prompter.count(note)).collect();
        if tokens.len() > 1 && tokens.iter().sum::<usize>() > self.sizes.part * 3 / 4 {
            self.round = Round::Collapse(runs(&tokens, self.sizes.part));
        }
    }

    /// The most bytes of a document in one note. A token has a byte at least.
    fn most_shown(&self) -> usize {
        self.sizes.part / 3
    }

    fn take(&mut self, notes: Vec<Note>) {
        let text = |note: &Note| note.text(self.kind, &self.documents, self.most_shown());
        self.notes = notes.iter().map(text).collect();
        self.sentences = notes.into_iter().filter_map(|note| note.sentence).collect();
        if self.kind == Kind::Fact {
            self.sentences = sentences::around(&self.sentences, &self.parts, &self.documents);
        }
    }

    /// The prompt for the answer, once all rounds are over, and what the user is to know of it.
    pub fn last(&self, prompter: &Prompter, sampling: &Sampling) -> Result<(Prompt, Vec<Notice>)> {
        let notes = self.kind.reduce(self.notes.concat().trim_end());
        let most = self.sizes.context - self.sizes.context / 4;
        let (prompt, turns) = self.request.after(prompter, notes, sampling, most)?;
        let notices = [
            (self.notes.is_empty() && !self.only_reads).then_some(Notice::NothingInParts),
            (self.cut_notes > 0).then_some(Notice::NotesCut { notes: self.cut_notes }),
            (turns > 0).then_some(Notice::TurnsUnseen { turns }),
        ];
        Ok((prompt, notices.into_iter().flatten().collect()))
    }

    pub fn findings(&self, answer: &str) -> Findings {
        let source = |(Sentence { at, .. }, weight): (&Sentence, f32)| {
            let document = &self.documents[at.document];
            let text = document.text()[at.bytes.clone()].trim().into();
            Source { text, weight, place: document.place(at.bytes.start) }
        };
        let used = sentences::used_by(answer, &self.request.question(), &self.sentences);
        Findings {
            parts: self.parts.len(),
            notes: self.notes.iter().map(|note| note.trim_end().into()).collect(),
            sources: used.into_iter().map(source).collect(),
        }
    }
}

/// Runs of the notes that have these `tokens`. Each fits `room` if it can, and all but the last have two or
/// more, so that the rounds come to an end.
fn runs(tokens: &[usize], room: usize) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for index in 0..tokens.len() {
        match runs.last_mut() {
            Some(run)
                if run.len() < 2 || tokens[run.start..=index].iter().sum::<usize>() <= room =>
            {
                run.end += 1
            }
            _ => runs.push(index..index + 1),
        }
    }
    runs
}

#[test]
fn notes_are_collapsed_in_their_order_and_become_fewer() {
    assert_eq!(runs(&[3, 3, 3, 3, 5, 9, 9, 1], 10), [0..3, 3..5, 5..7, 7..8]);
}
