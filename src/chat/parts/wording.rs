//! What the model is told in each round.
//!
//! No part is offered a way to say that it has nothing. A small model takes that way out for most of the
//! facts that it has, and yet finds them when it must quote a sentence.

use crate::{chat::prompt::Prompter, llama::sampling::Sampling};

/// The tokens of a quote. That many tell its sentence from the others.
const QUOTE_TOKENS: usize = 20;
/// Room for any of the instructions that follow a text, and for the labels of a request.
pub const MOST_BYTES: usize = 300;

/// Nothing checks a summary's notes against the text, and a small model leans to that kind. So it has to
/// win by this many logits.
const SUMMARY_MARGIN: f32 = 2.0;

const SORT: &str = r#"Sort each request about a long text: does it want one fact, a list, or a summary of all the text?

"Who signed the letter?" wants a fact.
"Sum up the report." wants a summary.
"Which towns does she visit?" wants a list.
"Why was the bridge closed?" wants a fact.
"How often does it rain?" wants a list.
"What are the main themes?" wants a summary.
"What is the dog called?" wants a fact.
"Give the name, the price and the date." wants a list."#;
const SIFT: &str = "Say whether a passage gives one of the things that a request asks for. One is \
enough, and it may use other words.

Request: Which towns does she visit?
Passage: By noon her coach had reached Leyden.
It gives one: yes

Request: Which towns does she visit?
Passage: She had never liked the taste of tea.
It gives one: no

Request: List all the repairs.
Passage: The rain had stopped. A plumber replaced the tap.
It gives one: yes";
const QUOTE: &str = "Find the sentence of the text above that best helps with this request, even if it \
    uses other words, and copy it exactly.";
const QUOTE_OPENING: &str = "The sentence is: \"";

/// What a request is after, which decides what each part is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A part gives one sentence, and the answer is made from the passages around those.
    Fact,
    /// It gives that sentence, and then all else that it has.
    List,
    /// It answers for itself.
    Summary,
}

/// What the model is to do with a text, and how its reply begins and ends.
pub struct Task {
    pub instruction: String,
    pub opening: &'static str,
    pub sampling: Sampling,
}

impl Kind {
    /// Telling the kind of a request.
    pub fn sorting(prompter: &Prompter) -> Task {
        let grammar = Some(r#"root ::= " fact" | " list" | " summary""#.into());
        let summary = prompter.without_specials(" summary").pop();
        let logit_bias = Vec::from_iter(summary.map(|token| (token, -SUMMARY_MARGIN)));
        let sampling = Sampling { grammar, logit_bias, ..Sampling::greedy(16) };
        Task { instruction: SORT.into(), opening: "It wants a", sampling }
    }

    pub fn of_reply(reply: &str) -> Self {
        match reply.trim() {
            "fact" => Self::Fact,
            "summary" => Self::Summary,
            _ => Self::List,
        }
    }

    /// Making a note of up to `tokens` on a part.
    pub fn map(self, tokens: usize) -> Task {
        let (instruction, opening, sampling) = match self {
            Self::Fact => {
                let stop = ["\n\n", ".\" "].map(String::from).into();
                (QUOTE.into(), QUOTE_OPENING, Sampling { stop, ..Sampling::greedy(QUOTE_TOKENS) })
            }
            Self::List => (
                format!("{QUOTE} Then list briefly what else the text has for the request, if anything."),
                QUOTE_OPENING,
                Sampling::greedy(tokens),
            ),
            Self::Summary => (
                "The text above is one part of a longer one. In three short sentences at most, carry out \
                 this request for this part alone."
                    .into(),
                "",
                Sampling::greedy(tokens),
            ),
        };
        Task { instruction, opening, sampling }
    }

    /// Making one note of several.
    pub fn collapse(self, tokens: usize) -> Task {
        let instruction = match self {
            Self::Fact => return self.map(tokens),
            Self::List => {
                "Those are notes on parts of a text. List briefly all that they have for this request, in \
                 their order, and leave out the rest."
            }
            Self::Summary => {
                "Those are notes on parts of a text. Merge them into one short note for this request, in \
                 their order, with something from each."
            }
        };
        Task { instruction: instruction.into(), opening: "", sampling: Sampling::greedy(tokens) }
    }

    /// What stands before the request in the last prompt.
    pub fn reduce(self, notes: &str) -> String {
        match self {
            _ if notes.is_empty() => {
                "The documents have been searched for the request below, and have \
                nothing on it. If it asks about them, say so, and do not guess."
                    .into()
            }
            Self::Fact => format!(
                "These passages were found in a long text:\n\n{notes}\n\nAnswer briefly from the passages. \
                 They may use other words than the question."
            ),
            Self::List => format!(
                "These are notes on the parts of a long text, in their order:\n\n{notes}\n\nAnswer from all of \
                 the notes, and give each thing once. They may use other words than the request."
            ),
            Self::Summary => format!(
                "These are notes on the parts of a long text, in their order:\n\n{notes}\n\nAnswer from the \
                 notes, for the text as a whole, from its first part to its last."
            ),
        }
    }
}

/// Telling whether one item of a list's notes belongs there. Among items that do not, a small model leaves out
/// some that do.
pub fn sifting() -> Task {
    let grammar = Some(r#"root ::= " yes" | " no""#.into());
    let sampling = Sampling { grammar, ..Sampling::greedy(8) };
    Task { instruction: SIFT.into(), opening: "It gives one:", sampling }
}

/// What follows that task's instruction.
pub fn to_sift(told: &str, item: &str) -> String {
    format!("{told}\nPassage: {}", Vec::from_iter(item.split_whitespace()).join(" "))
}

/// Whether the `reply` to it keeps the item.
pub fn keeps(reply: &str) -> bool {
    reply.trim() != "no"
}

/// The quote that `reply` begins with, as far as it is looked for, and what follows its line.
pub fn split_quote(reply: &str) -> (&str, &str) {
    let ends = ["\"\n", "\n\n", ".\" "].iter().filter_map(|end| Some(reply.find(end)? + end.len()));
    let (quote, rest) = reply.split_at(ends.min().unwrap_or(reply.len()));
    (&quote[..quote.floor_char_boundary(5 * QUOTE_TOKENS)], rest.trim())
}

#[test]
fn every_instruction_has_room() {
    for kind in [Kind::Fact, Kind::List, Kind::Summary] {
        for task in [kind.map(1), kind.collapse(1)] {
            assert!(task.instruction.len() + task.opening.len() + 60 <= MOST_BYTES);
        }
    }
}
