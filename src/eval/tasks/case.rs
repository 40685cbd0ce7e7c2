//! Writing one seed's texts, and the conversations about them.

use rand::{SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use super::Kind;
use crate::{
    error::{Error, Result},
    eval::{
        facts::{Fact, Facts, pick},
        haystack::{excerpt, hide},
    },
    llama::{Token, model::Model},
};

/// The fewest tokens that have room for the table, and for some text around it.
const LEAST_TOKENS: usize = 1000;
/// Allowed for the template and a question.
pub const OVERHEAD: usize = 50;
/// The most tokens in an answer: to small talk, for one value, and for a list or a paragraph.
const SMALL_TALK_TOKENS: usize = 12;
const SHORT: usize = 40;
const LONG: usize = 120;

#[rustfmt::skip]
const INSTRUCTIONS: [&str; 3] = [
    "Please keep your reply short and polite, and write it in plain English. Do not use lists, headings or emphasis of any kind. There is no need to apologise, to explain how you found the answer, or to offer any further help at the end. One complete sentence is all that I want from you.",
    "Some rules for your answer: I am going to read it aloud to a colleague over the telephone, so it should be brief and easy to follow. Leave out greetings and closing remarks. Do not add opinions of your own, and do not guess. Use only what the text above says, and stop after a single sentence.",
    "Your reply will be pasted into a report that goes to the whole office this afternoon. For that reason it has to be accurate, neutral in tone, and no longer than one sentence. Avoid slang and abbreviations, keep the spelling of the text, and do not repeat these instructions back to me.",
];
const FORMS: [&str; 3] = [
    "Fill in the form from the text above, as JSON.",
    "Extract the details from the text into a JSON object.",
    "Complete this record with what the text says. Reply in JSON.",
];
const SEVERAL: [&str; 2] =
    ["Answer each of these questions about the text.", "I have four questions about the text."];
const LOOK_UPS: [&str; 2] = [
    "From the stock list, give the numbers of these items:",
    "Look up these items in the stock list, and write each with its number:",
];
const QUOTES: [&str; 2] = [
    "Quote the Parish Notice in the text, word for word.",
    "Copy out the whole paragraph that is headed Parish Notice, exactly as it is written.",
];
const SMALL_TALK: [&str; 12] = [
    "Name a fruit.",
    "What is two plus three?",
    "Say good morning in French.",
    "What colour is grass?",
    "Name an animal that can swim.",
    "Which day follows Monday?",
    "What is the capital of Italy?",
    "Give me a word that rhymes with light.",
    "How many legs has a spider?",
    "Name a musical instrument.",
    "What do bees make?",
    "Which season is the coldest?",
];

/// One seed's documents.
pub struct Case(pub Vec<Document>);

/// A long text, with which each of its conversations begins.
pub struct Document {
    pub system: Option<String>,
    pub text: String,
    pub conversations: Vec<(Kind, Vec<Turn>)>,
}

pub struct Turn {
    pub message: String,
    /// The values that the answer must have. In a form, each must be in its own field.
    pub expected: Vec<String>,
    pub fields: Vec<&'static str>,
    /// The table that the values are from. None of them may be given for another of its items.
    pub table: Vec<(&'static str, String)>,
    pub max_tokens: usize,
}

impl Turn {
    pub fn new(message: impl Into<String>, expected: Vec<String>, max_tokens: usize) -> Self {
        let (fields, table) = Default::default();
        Self { message: message.into(), expected, fields, table, max_tokens }
    }

    fn asking(fact: &Fact) -> Self {
        Self::new(fact.question, vec![fact.value.clone()], SHORT)
    }

    pub fn schema(&self) -> Option<String> {
        let text = |&field: &&str| (field.to_owned(), json!({"type": "string", "maxLength": 40}));
        let properties: serde_json::Map<_, _> = self.fields.iter().map(text).collect();
        let schema = json!({
            "type": "object", "properties": properties, "required": self.fields, "additionalProperties": false,
        });
        (!self.fields.is_empty()).then(|| schema.to_string())
    }
}

impl Case {
    /// Documents of about `tokens` tokens, cut from `text`.
    pub fn new(model: &Model, text: &[Token], tokens: usize, seed: u64) -> Result<Self> {
        if text.is_empty() || tokens < LEAST_TOKENS {
            let problem = format!("give a text, and --tokens of at least {LEAST_TOKENS}");
            return Err(Error::Invalid(problem));
        }
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut writer = Writer { model, text, tokens, facts: Facts::new(&mut random) };
        Ok(Self(vec![writer.with_facts(), writer.question_first(), writer.with_table()]))
    }
}

struct Writer<'a> {
    model: &'a Model,
    text: &'a [Token],
    tokens: usize,
    facts: Facts<'a>,
}

impl Writer<'_> {
    fn around(&mut self, insertions: Vec<String>) -> String {
        let taken = self.model.tokenize(&insertions.concat()).len() + OVERHEAD;
        let length = self.tokens.saturating_sub(taken);
        let mut text = excerpt(self.model, self.text, length, self.facts.random);
        hide(&mut text, insertions, self.facts.random);
        text
    }

    fn with_facts(&mut self) -> Document {
        let (facts, chains) = (self.facts.for_document(8), self.facts.chains(2));
        let (about_user, paragraph) = (self.facts.for_system_prompt(2), self.facts.paragraph());
        let links = chains.iter().flat_map(|(first, fact)| [first, &fact.sentence]);
        let sentences = facts.iter().map(|fact| &fact.sentence).chain(links);
        let notice = format!("\n\nParish Notice: {paragraph}\n\n");
        let text = self.around(sentences.map(|text| format!(" {text}")).chain([notice]).collect());

        let (random, mut conversations) = (&mut *self.facts.random, Vec::new());
        let mut add = |kind: Kind, turns: Vec<Turn>| conversations.push((kind, turns));
        let values = |facts: &[Fact]| facts.iter().map(|fact| fact.value.clone()).collect();
        for fact in &facts[..4] {
            add(Kind::Last, vec![Turn::asking(fact)]);
        }
        for fact in &facts[4..] {
            let message = format!("{}\n\n{}", fact.question, pick(&INSTRUCTIONS, random));
            add(Kind::Instructions, vec![Turn { message, ..Turn::asking(fact) }]);
        }
        for four in facts.chunks(4) {
            let fields: Vec<&str> = four.iter().map(|fact| fact.field).collect();
            let message = pick(&FORMS, random);
            add(Kind::Form, vec![Turn { fields, ..Turn::new(message, values(four), LONG) }]);
            let line = |(fact, number): (&Fact, usize)| format!("\n{number}. {}", fact.question);
            let list: String = four.iter().zip(1..).map(line).collect();
            let message = format!("{}{list}", pick(&SEVERAL, random));
            add(Kind::Several, vec![Turn::new(message, values(four), LONG)]);
        }
        let mut turns: Vec<Turn> = facts.sample(random, 4).map(Turn::asking).collect();
        turns[0].expected.clear();
        add(Kind::FollowUps, turns);
        let small_talk = |&message: &&str| Turn::new(message, Vec::new(), SMALL_TALK_TOKENS);
        let turns = SMALL_TALK.sample(random, 10).map(small_talk);
        add(Kind::System, turns.chain(about_user.iter().map(Turn::asking)).collect());
        for (_, fact) in &chains {
            add(Kind::Chain, vec![Turn::asking(fact)]);
        }
        add(Kind::Quote, vec![Turn::new(pick(&QUOTES, random), vec![paragraph], LONG)]);

        let [first, second] = [0, 1].map(|i| &about_user[i].sentence);
        let system = Some(format!("You help the guests of a hotel. {first} {second}"));
        Document { system, text, conversations }
    }

    fn question_first(&mut self) -> Document {
        let facts = self.facts.for_document(4);
        let text = self.around(facts.iter().map(|fact| format!(" {}", fact.sentence)).collect());
        let turn = Turn {
            message: "That was the text. Reply to the question that I asked before it.".into(),
            ..Turn::asking(&facts[0])
        };
        Document {
            system: None,
            text: format!("Question: {}\n\nText: {text}", facts[0].question),
            conversations: vec![(Kind::First, vec![turn])],
        }
    }

    fn with_table(&mut self) -> Document {
        let table = self.facts.table();
        let rows: String = table.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
        let text = self.around(vec![format!("\n\nStock list:\n{rows}\n")]);
        let asked: Vec<_> = table.sample(self.facts.random, 10).cloned().collect();
        let look_up = |five: &[(&str, String)]| {
            let (names, values): (Vec<&str>, Vec<String>) = five.iter().cloned().unzip();
            let message = format!("{} {}.", pick(&LOOK_UPS, self.facts.random), names.join(", "));
            (Kind::Table, vec![Turn { table: table.clone(), ..Turn::new(message, values, LONG) }])
        };
        Document { system: None, text, conversations: asked.chunks(5).map(look_up).collect() }
    }
}
