//! What the tasks ask about: made-up facts, in model-written wordings.

use rand::{RngExt, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

/// A sentence to hide, and the ways to ask for its value.
pub struct Fact {
    pub sentence: String,
    pub question: &'static str,
    /// Its field in a form.
    pub field: &'static str,
    pub value: String,
}

#[derive(Clone, Copy)]
enum Value {
    Digits(usize),
    Town,
    Name,
}

/// A sentence with `{}` for its value, a question, and a field.
type Wording = (&'static str, &'static str, &'static str, Value);

#[rustfmt::skip]
const IN_DOCUMENTS: [Wording; 14] = [
    ("The number of the evening flight is {}.", "What is the number of the evening flight?", "number of the evening flight", Value::Digits(4)),
    ("The invoice for the roof has the number {}.", "Which number does the invoice for the roof have?", "number of the invoice for the roof", Value::Digits(6)),
    ("The code of the bicycle lock is {}.", "What is the code of the bicycle lock?", "code of the bicycle lock", Value::Digits(5)),
    ("The dentist's telephone extension is {}.", "What is the dentist's telephone extension?", "dentist's telephone extension", Value::Digits(4)),
    ("The insurance policy number is {}.", "Tell me the insurance policy number.", "insurance policy number", Value::Digits(7)),
    ("The cheese festival takes place in the town of {}.", "In which town does the cheese festival take place?", "town of the cheese festival", Value::Town),
    ("The architect was born in the village of {}.", "In which village was the architect born?", "village where the architect was born", Value::Town),
    ("The last stop of the night bus is {}.", "What is the last stop of the night bus?", "last stop of the night bus", Value::Town),
    ("The glass factory has moved to {}.", "Where has the glass factory moved to?", "where the glass factory has moved to", Value::Town),
    ("The conductor of the youth orchestra is called {}.", "What is the conductor of the youth orchestra called?", "conductor of the youth orchestra", Value::Name),
    ("The name of the racing pigeon is {}.", "What is the name of the racing pigeon?", "name of the racing pigeon", Value::Name),
    ("The treasurer of the rowing club is {}.", "Who is the treasurer of the rowing club?", "treasurer of the rowing club", Value::Name),
    ("The yellow sailing boat is named {}.", "What is the yellow sailing boat named?", "name of the yellow sailing boat", Value::Name),
    ("The password of the library's computer is {}.", "What is the password of the library's computer?", "password of the library's computer", Value::Name),
];

/// For a text that is asked about many times.
#[rustfmt::skip]
const AT_ALL_DEPTHS: [Wording; MOST_NEEDLES] = [
    ("The safe in the bakery opens with the number {}.", "Which number opens the safe in the bakery?", "", Value::Digits(5)),
    ("The ferry to the islands leaves from pier {}.", "From which pier does the ferry to the islands leave?", "", Value::Digits(3)),
    ("The serial number of the telescope is {}.", "What is the serial number of the telescope?", "", Value::Digits(7)),
    ("The booking reference for the ski trip is {}.", "What is the booking reference for the ski trip?", "", Value::Digits(6)),
    ("The astronomer's library card has the number {}.", "Which number does the astronomer's library card have?", "", Value::Digits(5)),
    ("The postcode of the zoo is {}.", "What is the postcode of the zoo?", "", Value::Digits(5)),
    ("The marathon was won by runner number {}.", "Which runner number won the marathon?", "", Value::Digits(4)),
    ("The aquarium has exactly {} jellyfish.", "How many jellyfish has the aquarium?", "", Value::Digits(3)),
    ("The kite championship will be held in {}.", "Where will the kite championship be held?", "", Value::Town),
    ("The best honey comes from the valley of {}.", "From which valley does the best honey come?", "", Value::Town),
    ("The meteorite was found near {}.", "Near which place was the meteorite found?", "", Value::Town),
    ("The puppet theatre spends the winter in {}.", "Where does the puppet theatre spend the winter?", "", Value::Town),
    ("The new airport is being built at {}.", "Where is the new airport being built?", "", Value::Town),
    ("The oldest windmill stands in the town of {}.", "In which town does the oldest windmill stand?", "", Value::Town),
    ("The submarine was launched in the harbour of {}.", "In which harbour was the submarine launched?", "", Value::Town),
    ("The chocolate museum is in the city of {}.", "In which city is the chocolate museum?", "", Value::Town),
    ("The captain of the volleyball team is {}.", "Who is the captain of the volleyball team?", "", Value::Name),
    ("The school's tortoise is called {}.", "What is the school's tortoise called?", "", Value::Name),
    ("The inventor of the folding canoe was {}.", "Who was the inventor of the folding canoe?", "", Value::Name),
    ("The comet has been given the name {}.", "Which name has the comet been given?", "", Value::Name),
    ("The author of the cookery book is {}.", "Who is the author of the cookery book?", "", Value::Name),
    ("The robot in the warehouse is named {}.", "What is the robot in the warehouse named?", "", Value::Name),
    ("The drummer of the jazz band is called {}.", "What is the drummer of the jazz band called?", "", Value::Name),
    ("The circus elephant answers to the name {}.", "To which name does the circus elephant answer?", "", Value::Name),
];
pub const MOST_NEEDLES: usize = 24;

#[rustfmt::skip]
const IN_SYSTEM_PROMPTS: [Wording; 4] = [
    ("The hotel's cat is called {}.", "What is the hotel's cat called?", "", Value::Name),
    ("The code for the hotel's sauna is {}.", "What is the code for the hotel's sauna?", "", Value::Digits(5)),
    ("The hotel's wine comes from {}.", "Where does the hotel's wine come from?", "", Value::Town),
    ("The hotel's chef is called {}.", "What is the hotel's chef called?", "", Value::Name),
];

/// Two sentences that share the name `{a}`, and a question for `{b}`.
#[rustfmt::skip]
const CHAINS: [([&str; 2], &str, Value); 4] = [
    (["The museum's night guard is called {a}.", "{a} grew up in {b}."], "Where did the museum's night guard grow up?", Value::Town),
    (["The winner of the baking contest was {a}.", "The locker of {a} has the number {b}."], "Which number does the locker of the winner of the baking contest have?", Value::Digits(3)),
    (["The driver of the snow plough is {a}.", "{a} has a dog named {b}."], "What is the name of the dog of the driver of the snow plough?", Value::Name),
    (["The new piano tuner is {a}.", "{a} keeps a workshop in {b}."], "Where does the new piano tuner keep a workshop?", Value::Town),
];

const TOWNS: [&[&str]; 2] = [
    &["Ask", "Brin", "Cald", "Dov", "Elm", "Farn", "Gris", "Holl", "Kest", "Morv", "Pell", "Wend"],
    &["amoor", "ewick", "ingsea", "ovale", "ithorpe", "ercombe", "aford", "enbury"],
];
const NAMES: [&[&str]; 2] = [
    &["Bal", "Cor", "Dem", "Fen", "Gal", "Jor", "Lum", "Mar", "Nes", "Ren", "Tav", "Zol"],
    &["ovin", "etta", "ander", "ique", "usko", "ielle", "abor", "indra"],
];

/// A paragraph has one sentence from each list.
#[rustfmt::skip]
const SENTENCES: [[&str; 4]; 3] = [
    ["The old footbridge will stay closed until the spring floods have passed.", "All ladders must be returned to the barn before sunset on Friday.", "The reading room has moved to the second floor of the corn exchange.", "Nobody may light a fire in the orchard while the wind is from the east."],
    ["Visitors with heavy luggage should ring the brass bell twice and wait.", "Three volunteers are still needed to paint the railings green.", "A box of spare candles is kept behind the blue curtain.", "Children under nine may borrow a lantern without paying."],
    ["Complaints can be left in the wooden tray beside the kitchen door.", "The committee thanks the miller for lending his cart again.", "Any gloves left behind will be sold at the autumn fair.", "Further news will be chalked on the board near the well."],
];

const GOODS: [&str; 100] = [
    "anvil", "apron", "axe", "banjo", "barrel", "basket", "bell", "bench", "blanket", "bottle",
    "bowl", "broom", "brush", "bucket", "cabinet", "camera", "candle", "canoe", "carpet", "chain",
    "chair", "chisel", "clock", "coat", "comb", "compass", "cradle", "curtain", "cushion", "desk",
    "drill", "drum", "easel", "fan", "flag", "flute", "fork", "funnel", "globe", "glove", "guitar",
    "hammer", "hammock", "harp", "helmet", "hose", "jacket", "jar", "jug", "kettle", "kite",
    "knife", "ladder", "lamp", "lantern", "magnet", "mattress", "mirror", "mop", "mug", "needle",
    "net", "oven", "paddle", "pan", "pencil", "pillow", "plate", "pump", "rake", "razor", "ribbon",
    "rope", "ruler", "saddle", "saw", "scarf", "shelf", "shovel", "sieve", "sled", "sofa",
    "sponge", "spoon", "stool", "stove", "teapot", "tent", "towel", "tray", "trumpet", "umbrella",
    "vase", "violin", "wagon", "wallet", "wheel", "whistle", "wrench", "zipper",
];

impl Value {
    fn draw(self, random: &mut ChaCha8Rng) -> String {
        match self {
            Self::Digits(count) => (0..count).map(|_| random.random_range('1'..='9')).collect(),
            Self::Town => TOWNS.map(|parts| pick(parts, random)).concat(),
            Self::Name => NAMES.map(|parts| pick(parts, random)).concat(),
        }
    }
}

pub fn pick(options: &[&'static str], random: &mut ChaCha8Rng) -> &'static str {
    options.choose(random).expect("there are options")
}

/// Draws values, and never the same one twice, so that no fact answers for another.
pub struct Facts<'a> {
    pub random: &'a mut ChaCha8Rng,
    used: Vec<String>,
}

impl<'a> Facts<'a> {
    pub fn new(random: &'a mut ChaCha8Rng) -> Self {
        Self { random, used: Vec::new() }
    }

    fn value(&mut self, kind: Value) -> String {
        loop {
            let value = kind.draw(self.random);
            if !self.used.contains(&value) {
                self.used.push(value.clone());
                return value;
            }
        }
    }

    fn draw(&mut self, wordings: &[Wording], count: usize) -> Vec<Fact> {
        let chosen: Vec<Wording> = wordings.sample(self.random, count).copied().collect();
        let fact = |(sentence, question, field, kind): Wording| {
            let value = self.value(kind);
            Fact { sentence: sentence.replace("{}", &value), question, field, value }
        };
        chosen.into_iter().map(fact).collect()
    }

    pub fn for_document(&mut self, count: usize) -> Vec<Fact> {
        self.draw(&IN_DOCUMENTS, count)
    }

    pub fn for_all_depths(&mut self, count: usize) -> Vec<Fact> {
        self.draw(&AT_ALL_DEPTHS, count)
    }

    pub fn for_system_prompt(&mut self, count: usize) -> Vec<Fact> {
        self.draw(&IN_SYSTEM_PROMPTS, count)
    }

    /// For each chain, the sentence that leads to its fact, and that fact.
    pub fn chains(&mut self, count: usize) -> Vec<(String, Fact)> {
        let chosen: Vec<_> = CHAINS.sample(self.random, count).copied().collect();
        let chain = |(sentences, question, kind): ([&str; 2], _, _)| {
            let (link, value) = (self.value(Value::Name), self.value(kind));
            let [first, sentence] =
                sentences.map(|text| text.replace("{a}", &link).replace("{b}", &value));
            (first, Fact { sentence, question, field: "", value })
        };
        chosen.into_iter().map(chain).collect()
    }

    pub fn paragraph(&mut self) -> String {
        SENTENCES.map(|options| pick(&options, self.random)).join(" ")
    }

    /// A hundred goods, each with its number.
    pub fn table(&mut self) -> Vec<(&'static str, String)> {
        let goods: Vec<&str> = GOODS.sample(self.random, GOODS.len()).copied().collect();
        goods.into_iter().map(|name| (name, self.value(Value::Digits(4)))).collect()
    }
}
