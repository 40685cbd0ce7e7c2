//! Needles in a haystack: facts hidden in a long text, and a question for each.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

pub use super::facts::MOST_NEEDLES;
use super::{
    facts::{Fact, Facts},
    haystack::{depth, excerpt, fitted, hide, hide_at, states},
};
use crate::{
    chat::Chat,
    engine::{Completion, Timings},
    error::{Error, Result},
    event::Observer,
    llama::{Token, model::Model, sampling::Sampling},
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
/// And for each further fact.
const FACT_TOKENS: usize = 15;
/// The most tokens in an answer, and in a free one that may have to be the long string.
const ANSWER_TOKENS: [usize; 2] = [32, 80];

struct Needle {
    opening: String,
    value: String,
    question: String,
}

/// What is asked of a text.
#[derive(Clone, Copy)]
pub enum Questions {
    /// The first so many of the [`KINDS`], in one conversation. Small models tend to repeat their
    /// last answer, so each is given its opening words unless `free`.
    InTurn { count: usize, free: bool },
    /// So many facts at evenly spread depths, each as the only question.
    Alone(usize),
}

/// One text.
pub struct Case {
    document: String,
    needles: Vec<Needle>,
    questions: Questions,
}

#[derive(Serialize)]
pub struct Answer {
    pub expected: String,
    pub text: String,
    pub right: bool,
    /// Where the text has the fact, from 0 to 1.
    pub depth: f64,
    pub timings: Timings,
}

impl Questions {
    /// The tokens that they add to a first prompt.
    pub fn room(self) -> usize {
        let turns = if let Self::InTurn { count, .. } = self { count } else { 1 };
        turns * (ANSWER_TOKENS[1] + 48)
    }
}

impl Case {
    /// A first prompt of about `tokens` tokens, cut from `text`, which repeats if it is short.
    pub fn new(
        model: &Model,
        text: &[Token],
        tokens: usize,
        questions: Questions,
        seed: u64,
    ) -> Result<Self> {
        let more = if let Questions::Alone(count) = questions {
            count.saturating_sub(KINDS.len())
        } else {
            0
        };
        let overhead = OVERHEAD + more * FACT_TOKENS;
        if text.is_empty() || tokens < 2 * overhead {
            return Err(Error::Invalid(format!(
                "give a text, and --tokens of at least {}",
                2 * overhead
            )));
        }
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut document = excerpt(model, text, tokens - overhead, &mut random);
        let needles = match questions {
            Questions::InTurn { count, .. } => {
                let mut needles: Vec<Needle> =
                    (0..KINDS.len()).map(|kind| Needle::new(kind, &mut random)).collect();
                let sentence = |needle: &Needle| format!(" {} {}.", needle.opening, needle.value);
                hide(&mut document, needles.iter().map(sentence), &mut random);
                needles.truncate(count);
                needles
            }
            Questions::Alone(count) => {
                let facts = Facts::new(&mut random).for_all_depths(count);
                let depths = (0..count)
                    .map(|nth| (nth as f64 + random.random_range(0.1..0.9)) / count as f64);
                hide_at(
                    &mut document,
                    depths.zip(facts.iter().map(|fact| format!(" {}", fact.sentence))),
                );
                let needle = |fact: Fact| Needle {
                    opening: String::new(),
                    value: fact.value,
                    question: fact.question.into(),
                };
                facts.into_iter().map(needle).collect()
            }
        };
        Ok(Self { document, needles, questions })
    }

    /// With `most`, the text loses as much of its middle as leaves that many tokens.
    pub fn ask(
        &self,
        chat: &mut Chat,
        most: Option<usize>,
        observer: Observer<'_>,
    ) -> Result<Vec<Answer>> {
        chat.clear()?;
        let (alone, free) = match self.questions {
            Questions::InTurn { free, .. } => (false, free),
            Questions::Alone(_) => (true, true),
        };
        let mut sampling = Sampling::greedy(ANSWER_TOKENS[usize::from(free && !alone)]);
        sampling.stop.extend((!free).then(|| "\n".to_owned()));
        let (document, mut answers) =
            (fitted(chat.session().model(), &self.document, most), Vec::new());
        for needle in &self.needles {
            let mut message =
                if alone || answers.is_empty() { format!("{document}\n\n") } else { String::new() };
            message += &needle.question;
            if chat.is_raw() {
                message.push('\n');
            }
            let completion = if alone {
                let prompt = chat.prepare(&message, &sampling)?;
                let reading = chat.session_mut().read(&prompt.tokens, observer)?;
                chat.generate(&prompt, reading, observer)
            } else {
                chat.converse(
                    chat.followed_by(&message),
                    if free { "" } else { &needle.opening },
                    &sampling,
                    observer,
                )
            };
            let Completion { text, timings, .. } = completion?;
            answers.push(Answer {
                right: states(&text, &needle.value),
                depth: depth(&self.document, &needle.value).unwrap_or_default(),
                expected: needle.value.clone(),
                text,
                timings,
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
