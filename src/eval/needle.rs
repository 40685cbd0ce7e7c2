//! Needles in a haystack: facts hidden in a long text, and a conversation that asks for each.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::haystack::{excerpt, hide, states};
use crate::{
    chat::Chat,
    error::{Error, Result},
    event::Observer,
    llama::{Token, model::Model, sampler::Sampling},
};

/// What the facts are, in the order in which they are asked for.
pub const KINDS: [&str; 3] = ["code", "name", "long string"];

/// For each kind, some wordings: how the fact opens, which is also how its answer does, and the
/// question. `{}` is one of the kind's subjects.
const WORDINGS: [[(&str, &str); 3]; 3] = [
    [
        ("The access code for the {} is", "What is the access code for the {}?"),
        ("The number that opens the {} is", "Which number opens the {}?"),
        ("The secret combination of the {} is", "Tell me the secret combination of the {}."),
    ],
    [
        ("The name of the {} is", "What is the name of the {}?"),
        ("The new {} is called", "What is the new {} called?"),
        ("Everyone knows the {} as", "By what name does everyone know the {}?"),
    ],
    [
        ("The serial number of the {} is", "What is the serial number of the {}?"),
        ("The tracking number on the {} is", "Give the tracking number on the {}."),
        ("The licence key for the {} is", "Which licence key does the {} have?"),
    ],
];
const SUBJECTS: [[&str; 5]; 3] = [
    ["vault", "cellar door", "north gate", "archive", "boathouse"],
    ["lighthouse keeper", "ferry captain", "chess champion", "beekeeper", "violin teacher"],
    ["telescope", "generator", "printing press", "radio", "water pump"],
];
const NAMES: [&str; 12] = [
    "Ingrid", "Mateo", "Yusuf", "Priya", "Dmitri", "Amara", "Kenji", "Lucia", "Tobias", "Farah",
    "Nikolai", "Greta",
];
/// Room for the facts, the template and the first question.
const OVERHEAD: usize = 110;
/// The most tokens in an answer whose opening is given, and in one whose opening is not.
const ANSWER_TOKENS: [usize; 2] = [32, 80];

pub struct Needle {
    pub opening: String,
    pub value: String,
    pub question: String,
}

/// One conversation.
pub struct Case {
    pub document: String,
    pub needles: Vec<Needle>,
}

#[derive(Serialize)]
pub struct Answer {
    pub expected: String,
    pub text: String,
    pub right: bool,
}

/// The context that a conversation with a first prompt of `tokens` needs.
pub fn context_for(tokens: usize, questions: usize) -> usize {
    tokens + questions * (ANSWER_TOKENS[1] + 48)
}

impl Case {
    /// A first prompt of about `tokens` tokens, cut from `text`, which repeats if it is short.
    pub fn new(
        model: &Model,
        text: &[Token],
        tokens: usize,
        questions: usize,
        seed: u64,
    ) -> Result<Self> {
        if text.is_empty() || tokens < 2 * OVERHEAD {
            return Err(Error::Invalid(format!(
                "give a text, and --tokens of at least {}",
                2 * OVERHEAD
            )));
        }
        let (mut random, length) = (ChaCha8Rng::seed_from_u64(seed), tokens - OVERHEAD);
        let mut document = excerpt(model, text, length, &mut random);
        let mut needles: Vec<Needle> =
            (0..KINDS.len()).map(|kind| Needle::new(kind, &mut random)).collect();
        let sentence = |needle: &Needle| format!(" {} {}.", needle.opening, needle.value);
        hide(&mut document, needles.iter().map(sentence), &mut random);
        needles.truncate(questions);
        Ok(Self { document, needles })
    }

    /// Holds the conversation. Small models tend to repeat their last answer, so each is given its
    /// opening words unless `free`.
    pub fn ask(&self, chat: &mut Chat, free: bool, observer: Observer<'_>) -> Result<Vec<Answer>> {
        chat.clear()?;
        let mut sampling = Sampling::greedy(ANSWER_TOKENS[usize::from(free)]);
        sampling.stop.extend((!free).then(|| "\n".to_owned()));
        let mut answers = Vec::new();
        for needle in &self.needles {
            let mut message =
                if answers.is_empty() { format!("{}\n\n", self.document) } else { String::new() };
            message += &needle.question;
            if chat.is_raw() {
                message.push('\n');
            }
            let opening = if free { "" } else { &needle.opening };
            let text = chat.send_opening(&message, opening, &sampling, observer)?.text;
            answers.push(Answer {
                right: states(&text, &needle.value),
                expected: needle.value.clone(),
                text,
            });
        }
        Ok(answers)
    }
}

impl Needle {
    fn new(kind: usize, random: &mut ChaCha8Rng) -> Self {
        let (opening, question) = *WORDINGS[kind].choose(random).expect("there are wordings");
        let subject = SUBJECTS[kind].choose(random).expect("there are subjects");
        let name = NAMES.choose(random).expect("there are names").to_string();
        let mut digits =
            |count: usize| (0..count).map(|_| random.random_range('1'..='9')).collect();
        let value = match kind {
            0 => digits(5),
            1 => name,
            _ => digits(24),
        };
        Self {
            opening: opening.replace("{}", subject),
            value,
            question: question.replace("{}", subject),
        }
    }
}
