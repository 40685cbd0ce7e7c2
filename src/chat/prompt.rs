//! From messages to tokens.

use chrono::{DateTime, FixedOffset};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{ChatOptions, Message, Role, specials::Specials, template::Template};
use crate::{Error, Model, Result, Token};

/// No tokenizer averages more bytes to a token than this on any text worth reading.
const BYTES_PER_TOKEN: usize = 32;

pub struct Prompter {
    model: Model,
    source: Option<String>,
    template: Option<Template>,
    specials: Specials,
    parse_special: bool,
}

impl Prompter {
    pub fn new(model: &Model, options: &ChatOptions, now: DateTime<FixedOffset>) -> Result<Self> {
        let own = || model.weights.metadata("tokenizer.chat_template");
        let source = options.template.clone().or_else(own).filter(|_| !options.raw);
        let (specials, parse_special) = (Specials::new(&model.vocab())?, options.parse_special);
        let mut prompter =
            Self { model: model.clone(), source, template: None, specials, parse_special };
        prompter.set_clock(now)?;
        Ok(prompter)
    }

    pub fn set_clock(&mut self, now: DateTime<FixedOffset>) -> Result<()> {
        self.template =
            self.source.as_deref().map(|source| Template::new(source, now)).transpose()?;
        Ok(())
    }

    /// The template that is in use.
    pub fn source(&self) -> Option<&str> {
        self.source.as_deref()
    }

    pub fn is_raw(&self) -> bool {
        self.template.is_none()
    }

    pub fn quote(&self, text: &str) -> String {
        if self.parse_special { text.into() } else { self.specials.quote(text) }
    }

    /// The prompt for an answer to `messages` that begins with `opening`.
    pub fn render(&self, messages: &[Message], opening: &str) -> Result<String> {
        let Some(template) = &self.template else { return Ok(self.raw(messages, opening)) };
        let vocab = self.model.vocab();
        let spelling =
            |token: Option<Token>| token.map(|token| vocab.spelling(token)).unwrap_or_default();
        let render = |messages: &[Message]| {
            let quoted =
                |message: &Message| Message::new(message.role, self.quote(&message.content));
            template.render(&json!({
                "messages": messages.iter().map(quoted).collect::<Vec<_>>(),
                "add_generation_prompt": true,
                "bos_token": spelling(vocab.bos()),
                "eos_token": spelling(vocab.eos()),
            }))
        };
        let with_system = |messages: &[Message]| match (render(messages), messages) {
            // Some templates refuse a system message, and some drop it. It then leads the first turn.
            (rendered, [system @ Message { role: Role::System, .. }, user, rest @ ..])
                if !rendered
                    .as_ref()
                    .is_ok_and(|text| !self.drops(text, system, &render, &messages[1..])) =>
            {
                render(&[&[joined(user.role, [system, user])], rest].concat())
            }
            (rendered, _) => rendered,
        };
        // Some want the roles to take turns.
        let rendered = with_system(messages).or_else(|_| {
            let runs = messages.chunk_by(|a, b| a.role == b.role);
            with_system(&runs.map(|run| joined(run[0].role, run)).collect::<Vec<_>>())
        });
        Ok(rendered? + &self.quote(opening))
    }

    /// Whether `text` is what the template gives without `system` too.
    fn drops(
        &self,
        text: &str,
        system: &Message,
        render: &dyn Fn(&[Message]) -> Result<String>,
        rest: &[Message],
    ) -> bool {
        !text.contains(self.quote(&system.content).trim())
            && render(rest).is_ok_and(|without| without == text)
    }

    /// Without a template, an answer goes straight on from its question.
    fn raw(&self, messages: &[Message], opening: &str) -> String {
        let mut text = String::new();
        for message in messages {
            if message.role != Role::Assistant && !text.is_empty() {
                text.push_str("\n\n");
            }
            text.push_str(&self.quote(&message.content));
        }
        text + &self.quote(opening)
    }

    /// The tokens of `prompt`, if they leave room for an answer. Those that `transcript` already has
    /// for its start are kept.
    pub fn fitting(
        &self,
        prompt: &str,
        transcript: &Transcript,
        context: usize,
    ) -> Result<Vec<Token>> {
        let tokens = self.tokenize(prompt, transcript, context)?;
        if tokens.len() >= context {
            return Err(Error::too_long(tokens.len(), context, &self.model));
        }
        Ok(tokens)
    }

    /// The tokens of `text`, in which the spellings of special tokens count. It gets no BOS token.
    pub fn with_specials(&self, text: &str) -> Vec<Token> {
        self.specials.tokenize(&self.model.vocab(), text)
    }

    /// Notes that `prompt` got `answer`. Of their `tokens`, the first `length` are the prompt's.
    pub fn record(
        &self,
        transcript: &mut Transcript,
        prompt: String,
        answer: &str,
        (tokens, length): (&[Token], usize),
    ) {
        // A stop string, or half a character, is in the tokens and not in the text.
        let exact = self.model.vocab().text(&tokens[length..]) == answer;
        transcript.record(prompt, exact.then(|| self.quote(answer)).as_deref(), tokens);
    }

    fn tokenize(
        &self,
        prompt: &str,
        transcript: &Transcript,
        context: usize,
    ) -> Result<Vec<Token>> {
        let (bytes, tokens) = transcript.shared_with(prompt);
        let (vocab, new) = (self.model.vocab(), &prompt[bytes..]);
        // Tokenizing takes many times a text's size in memory, so a hopeless one is only sampled.
        let sample =
            (0..=context * BYTES_PER_TOKEN).rev().find_map(|end| new.get(..end.min(new.len())));
        if let Some(sample) = sample.filter(|sample| sample.len() < new.len()) {
            let count = self.specials.tokenize(&vocab, sample).len();
            if count > context {
                return Err(Error::too_long(
                    count * new.len() / sample.len(),
                    context,
                    &self.model,
                ));
            }
        }
        // SentencePiece puts a space before a text's start, which a continuation must not get.
        let after_newline = || {
            let tokens = self.specials.tokenize(&vocab, &format!("\n{new}"));
            tokens.strip_prefix(&vocab.plain("\n")[..]).map(<[Token]>::to_vec)
        };
        let new = (bytes > 0)
            .then(after_newline)
            .flatten()
            .unwrap_or_else(|| self.specials.tokenize(&vocab, new));
        Ok(vocab.with_bos([tokens, &new].concat()))
    }
}

fn joined<'a>(role: Role, messages: impl IntoIterator<Item = &'a Message>) -> Message {
    let texts: Vec<&str> = messages.into_iter().map(|message| &*message.content).collect();
    Message::new(role, texts.join("\n\n"))
}

/// The text and the tokens of a conversation so far.
///
/// A model's own tokens are often not those that the tokenizer would make of its answer. Keeping
/// them lets the next turn share its whole start with the session.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Transcript {
    text: String,
    tokens: Vec<Token>,
    /// The bytes and the tokens at the end of each answer.
    ends: Vec<(usize, usize)>,
}

impl Transcript {
    /// The bytes and the tokens up to the last answer that `prompt` has too.
    pub fn shared_with(&self, prompt: &str) -> (usize, &[Token]) {
        let same =
            self.text.bytes().zip(prompt.bytes()).take_while(|(old, new)| old == new).count();
        let fits = |&&(bytes, tokens): &&(usize, usize)| {
            bytes <= same && prompt.is_char_boundary(bytes) && tokens <= self.tokens.len()
        };
        self.ends
            .iter()
            .rfind(fits)
            .map_or((0, &[]), |&(bytes, tokens)| (bytes, &self.tokens[..tokens]))
    }

    /// Notes that `prompt` was answered. `answer` is left out if it is not all that `tokens` say.
    fn record(&mut self, prompt: String, answer: Option<&str>, tokens: &[Token]) {
        let (bytes, _) = self.shared_with(&prompt);
        self.ends.retain(|&(end, _)| end <= bytes);
        self.text = prompt + answer.unwrap_or_default();
        self.tokens = tokens.to_vec();
        self.ends.extend(answer.map(|_| (self.text.len(), tokens.len())));
    }
}
