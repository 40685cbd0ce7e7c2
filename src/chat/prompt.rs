//! From messages to tokens.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::{
    ask::{Ask, quoted_json},
    calls::{self, CallWriter},
    message::{Message, Role},
    options::ChatOptions,
    pictures,
    reader::Reader,
    specials::{self, Specials},
    template::{ChatTemplate, Format, Framed},
    transcript::Transcript,
};
use crate::{
    engine::{reach::Reach, sequence::Sequence},
    error::{Error, Result},
    llama::{
        Token,
        grammar::{Constraint, Syntax},
        model::Model,
        sampler::Sampler,
        sampling::Sampling,
    },
    picture::Picture,
    policy::fold::Fold,
};

/// The bytes in which a long text's tokens are counted, and the most that cutting there adds.
const SLICE: usize = 1 << 16;
const CUT_TOKENS: usize = 64;
/// Few texts that fit have more bytes than this for each token of the context.
const USUAL_BYTES: usize = 6;

pub struct Prompter {
    model: Model,
    template: Option<ChatTemplate>,
    /// Some models have a second one, for requests with tools.
    for_tools: Option<ChatTemplate>,
    /// There if neither can do tools by itself.
    calls: Option<CallWriter>,
    reach: Reach,
    variables: Map<String, Value>,
    /// Whether prompts are to know where their system prompt ends.
    pins: bool,
    specials: Specials,
    parse_special: bool,
    /// What a picture is read with.
    threads: usize,
    chunk: usize,
}

/// A prompt's text, with the special tokens that it may have, and the way to its answer.
pub struct Rendered {
    pub text: String,
    pub sampling: Sampling,
    /// Whether it may quote earlier answers, which then keep the tokens that they had.
    pub is_chat: bool,
    /// The tokens of its system prompt and its tools, if it may come to be folded, or needs a checkpoint there.
    pub pinned: usize,
    /// Those that it has markers of.
    pictures: Vec<Picture>,
    format: Option<Arc<Format>>,
    one_call: bool,
    /// The stop strings that count only outside reasoning, and so are the reader's to find.
    stops: Vec<String>,
}

impl Rendered {
    /// A text that is simply continued.
    pub fn plain(text: String, sampling: Sampling) -> Self {
        Self {
            text,
            sampling,
            is_chat: false,
            pinned: 0,
            pictures: Vec::new(),
            format: None,
            one_call: false,
            stops: Vec::new(),
        }
    }

    /// Its text, for people.
    pub fn printed(&self) -> String {
        let parts = pictures::split(&self.text, &self.pictures).into_iter();
        Vec::from_iter(parts.map(|(text, _)| specials::unquote(text))).join("[picture]")
    }

    pub fn reader(&self) -> Reader {
        Reader::new(self.format.clone(), self.one_call, self.stops.clone())
    }
}

/// A prompt that is ready to be read.
pub struct Prompt {
    pub tokens: Vec<Token>,
    /// Its pictures, each with the index of its first token.
    pub(crate) pictures: Vec<(usize, Picture)>,
    pub(crate) rendered: Rendered,
    /// Its first tokens that other questions will follow, if those are known.
    pub(crate) stem: usize,
}

impl Prompter {
    pub fn new(seq: &Sequence, options: &ChatOptions) -> Result<Self> {
        let (model, reach) = (&seq.model, seq.plan.reach);
        let own = |key: &str| model.weights.metadata(key).filter(|source| !source.is_empty());
        let sources = match &options.template {
            _ if options.raw => [None, None],
            Some(given) => [Some(given.clone()), None],
            None => [own("tokenizer.chat_template"), own("tokenizer.chat_template.tool_use")],
        };
        let vocab = model.vocab();
        let written = sources
            .iter()
            .flatten()
            .map(String::as_str)
            .chain([calls::CALL_MARKS, calls::RESULT_MARKS]);
        let specials = Specials::new(&vocab, &written.collect::<String>())?;
        let [bos, eos] = [vocab.bos(), vocab.eos()]
            .map(|end| end.map(|token| vocab.spelling(token)).unwrap_or_default());
        let [template, for_tools] =
            sources.map(|source| source.map(|source| ChatTemplate::new(source, [&bos, &eos])));
        let variables = options.template_kwargs.as_deref().map(serde_json::from_str).transpose();
        let variables = variables.map_err(|cause| {
            Error::Invalid(format!("the chat template's kwargs must be a JSON object: {cause}"))
        })?;
        let (template, for_tools) = (template.transpose()?, for_tools.and_then(Result::ok));
        Ok(Self {
            model: model.clone(),
            calls: CallWriter::for_template(for_tools.as_ref().or(template.as_ref()))?,
            template,
            for_tools,
            reach,
            variables: variables.unwrap_or_default(),
            pins: reach.fold.is_some() || (seq.plan.disk.is_some() && seq.is_forgetful()),
            specials,
            parse_special: options.parse_special,
            threads: seq.plan.batch_threads,
            chunk: seq.plan.chunk,
        })
    }

    /// The template that is in use.
    pub fn source(&self) -> Option<&str> {
        self.template.as_ref().map(|template| &*template.source)
    }

    /// Whether its prompts may have the date in them.
    pub fn is_dated(&self) -> bool {
        let mut sources =
            self.template.iter().chain(&self.for_tools).map(|template| &template.source);
        sources.any(|source| source.contains("date") || source.contains("strftime_now"))
    }

    pub fn is_raw(&self) -> bool {
        self.template.is_none()
    }

    /// The most tokens of a text.
    pub fn limit(&self) -> usize {
        self.reach.limit
    }

    /// The most of which the model sees all as it was trained to.
    pub fn unfolded_limit(&self) -> usize {
        self.reach.fold.map_or(self.limit().min(self.model.context_length()), Fold::start)
    }

    /// The tokens of a user's `text`.
    pub fn count(&self, text: &str) -> usize {
        self.without_specials(text).len()
    }

    fn quote(&self, text: &str) -> String {
        if self.parse_special { text.into() } else { self.specials.quote(text) }
    }

    /// The prompt for `ask`, whose answer is to be sampled by `sampling`.
    pub fn render(&self, ask: &Ask, sampling: &Sampling) -> Result<Rendered> {
        let pictures = ask.messages.iter().flat_map(|message| &message.pictures);
        let pictures = pictures.map(|(_, picture)| picture.clone()).collect();
        let mut ask = ask.quoted(&|text| self.quote(text));
        ask.variables = self.variables.clone().into_iter().chain(ask.variables).collect();
        // Some templates print the schema.
        let schema =
            sampling.json_schema.as_deref().and_then(|text| serde_json::from_str(text).ok());
        let schema = schema.map(|schema| quoted_json(&schema, &|text| self.quote(text)));
        let Framed { prompt, format } = self.frame(&ask, schema.clone())?;
        let pinned = if self.pins { self.pinned(&ask, schema, &prompt) } else { 0 };
        // A grammar that the template did not make binds from the start, and knows no format.
        let is_apart =
            |format: &Format| sampling.is_constrained() && format.applied.grammar.is_empty();
        let format = format.filter(|format| !is_apart(format));
        let mut syntax = format.as_ref().map(|format| self.syntax(format)).unwrap_or_default();
        // One tool's schema that is too much for a grammar should not put all out of reach.
        let is_optional = !syntax.triggers.is_empty() && !ask.tools.iter().any(|tool| tool.strict);
        if is_optional && Constraint::of_syntax(&self.model.weights, &syntax).is_none() {
            syntax.rules = None;
        }
        let mut sampling = Sampling { syntax, ..sampling.clone() };
        let writes_calls = self.calls.as_ref().is_some_and(CallWriter::writes_calls);
        if writes_calls && ask.may_call() {
            let marks = self.specials.within(calls::RESULT_MARKS);
            sampling.logit_bias.extend(marks.map(|mark| (mark, f32::NEG_INFINITY)));
        }
        let stops = if format.is_some() { std::mem::take(&mut sampling.stop) } else { Vec::new() };
        Ok(Rendered {
            text: prompt,
            sampling,
            is_chat: true,
            pinned,
            pictures,
            format: format.map(Arc::new),
            // A model that was not trained to make several guesses the arguments of the later ones.
            one_call: !ask.parallel_calls.unwrap_or(!writes_calls),
            stops,
        })
    }

    fn frame(&self, ask: &Ask, schema: Option<Value>) -> Result<Framed> {
        let has_tools = !ask.tools.is_empty() || ask.has_calls();
        let template = self.for_tools.as_ref().filter(|_| has_tools).or(self.template.as_ref());
        let frame = |ask: &Ask| match template {
            Some(template) => template.frame(ask, schema.clone()),
            None => Ok(Framed { prompt: raw(ask), format: None }),
        };
        match self.calls.as_ref().filter(|_| has_tools) {
            Some(calls) => calls.frame(ask, frame),
            None => frame(ask),
        }
    }

    /// The tokens of `prompt` that come before anything that the user says.
    fn pinned(&self, ask: &Ask, schema: Option<Value>, prompt: &str) -> usize {
        let system = ask.messages.iter().take_while(|message| message.role == Role::System);
        let messages = system.cloned().chain([Message::new(Role::User, "\u{FDD2}")]).collect();
        let other =
            self.frame(&Ask { messages, ..ask.clone() }, schema).map(|framed| framed.prompt);
        let other = other.unwrap_or_default();
        let same = other.char_indices().zip(prompt.chars()).take_while(|((_, a), b)| a == b);
        let end = same.last().map_or(0, |((at, last), _)| at + last.len_utf8());
        let tokens = self.tokenize(&prompt[..end], &[], &Transcript::default());
        tokens.map_or(self.reach.limit, |tokens| tokens.len())
    }

    fn syntax(&self, Format { applied, unenforced, .. }: &Format) -> Syntax {
        Syntax {
            rules: Some(applied.grammar.clone()).filter(|rules| !rules.is_empty()),
            unenforced: unenforced.clone(),
            triggers: applied.triggers.clone(),
            opening: self.specials.continuation(&self.model.vocab(), &applied.generation_prompt),
            reasoning: applied.reasoning_marks(),
            marks: applied.marks.iter().flat_map(|mark| self.specials.within(mark)).collect(),
            stops: applied.stops.clone(),
        }
    }

    /// Tokenizes `rendered`, and fails unless it can be answered. The tokens that `transcript` already has
    /// for its start are kept.
    pub fn prompt(&self, rendered: Rendered, transcript: &Transcript) -> Result<Prompt> {
        let tokens = self.tokenize(&rendered.text, &rendered.pictures, transcript)?;
        match self.find_pictures(&rendered, &tokens)? {
            Some(pictures) => Ok(Prompt { pictures, ..self.checked(tokens, rendered)? }),
            // The transcript has the rows of another projector.
            None => self.prompt(rendered, &Transcript::default()),
        }
    }

    /// Where each picture of `rendered` begins among its `tokens`, if all are there.
    fn find_pictures(
        &self,
        rendered: &Rendered,
        tokens: &[Token],
    ) -> Result<Option<Vec<(usize, Picture)>>> {
        let (mut found, mut done) = (Vec::new(), 0);
        for picture in
            pictures::split(&rendered.text, &rendered.pictures).into_iter().flat_map(|part| part.1)
        {
            let own = self.picture(picture)?;
            let Some(gap) = tokens[done..].windows(own.len()).position(|window| *window == *own)
            else {
                return Ok(None);
            };
            found.push((done + gap, picture.clone()));
            done += gap + own.len();
        }
        Ok(Some(found))
    }

    /// The tokens of `picture`. It fails if the model cannot be shown it.
    pub fn picture(&self, picture: &Picture) -> Result<Arc<[Token]>> {
        self.model.projector(self.threads, self.chunk)?.tokens(picture)
    }

    /// The same for a prompt that comes as tokens, and so has no text.
    pub fn of_tokens(&self, tokens: Vec<Token>, sampling: Sampling) -> Result<Prompt> {
        self.checked(tokens, Rendered::plain(String::new(), sampling))
    }

    fn checked(&self, tokens: Vec<Token>, rendered: Rendered) -> Result<Prompt> {
        self.reach.pinning(rendered.pinned).check(tokens.len())?;
        // Bad settings are not to wait for a long prompt.
        Sampler::new(&self.model.weights, &rendered.sampling, &[])?;
        Ok(Prompt { tokens, pictures: Vec::new(), rendered, stem: 0 })
    }

    /// Fails quickly for `texts` that are far too long. Rendering and tokenizing them would take
    /// many times their size in memory, so they are counted in slices, and only as far as the limit.
    pub fn check_size<'a>(&self, texts: impl Iterator<Item = &'a str> + Clone) -> Result<()> {
        let (all, limit) = (texts.clone().map(str::len).sum::<usize>(), self.reach.limit);
        let (vocab, mut done, mut count) = (self.model.vocab(), 0, 0);
        for mut rest in texts.filter(|_| all > SLICE.max(USUAL_BYTES * limit)) {
            while let Some(slice) =
                (1..=SLICE.min(rest.len())).rev().find_map(|size| rest.get(..size))
            {
                count += self.specials.tokenize(&vocab, slice).len().saturating_sub(CUT_TOKENS);
                (done, rest) = (done + slice.len(), &rest[slice.len()..]);
                if count > limit {
                    return Err(self.reach.too_long(count * all / done));
                }
            }
        }
        Ok(())
    }

    /// The tokens of `text`, in which the spellings of special tokens count. It gets no BOS token.
    pub fn with_specials(&self, text: &str) -> Vec<Token> {
        self.specials.tokenize(&self.model.vocab(), text)
    }

    /// The same, where they are text.
    pub fn without_specials(&self, text: &str) -> Vec<Token> {
        self.with_specials(&self.specials.quote(text))
    }

    /// Notes that `prompt` got the answer that is `written`. `tokens` are those of both.
    pub fn record(
        &self,
        transcript: &mut Transcript,
        prompt: &Prompt,
        written: &str,
        tokens: &[Token],
    ) {
        let (vocab, marks) = (self.model.vocab(), &prompt.rendered.sampling.syntax.marks);
        let (mut text, mut quoted) = (String::new(), String::new());
        // A mark that was written as its token stands unquoted, as it will in the next prompt.
        for run in tokens[prompt.tokens.len()..].split_inclusive(|token| marks.contains(token)) {
            let (plain, mark) = match run.split_last() {
                Some((last, plain)) if marks.contains(last) => {
                    (vocab.text(plain), vocab.spelling(*last))
                }
                _ => (vocab.text(run), String::new()),
            };
            quoted.extend([self.quote(&plain), mark.clone()]);
            text.extend([plain, mark]);
        }
        // A stop string, half a character, or a prompt that came as tokens, is not in the text.
        let is_whole = text == written && !prompt.rendered.text.is_empty();
        transcript.record(prompt.rendered.text.clone(), is_whole.then_some(&quoted), tokens);
    }

    fn tokenize(
        &self,
        prompt: &str,
        pictures: &[Picture],
        transcript: &Transcript,
    ) -> Result<Vec<Token>> {
        let (bytes, known) = transcript.shared_with(prompt);
        let (vocab, new, mut tokens) = (self.model.vocab(), &prompt[bytes..], known.to_vec());
        self.check_size([new].into_iter())?;
        for (nth, (text, picture)) in pictures::split(new, pictures).into_iter().enumerate() {
            tokens.extend(match (bytes, nth) {
                (1.., 0) => self.specials.continuation(&vocab, text),
                _ => self.specials.tokenize(&vocab, text),
            });
            if let Some(picture) = picture {
                tokens.extend(self.picture(picture)?.iter());
                self.reach.check(tokens.len())?;
            }
        }
        Ok(vocab.with_bos(tokens))
    }
}

/// Without a template, an answer goes straight on from its question.
fn raw(ask: &Ask) -> String {
    let mut text = String::new();
    for message in &ask.messages {
        if message.role != Role::Assistant && !text.is_empty() {
            text.push_str("\n\n");
        }
        text.push_str(&message.content);
    }
    text + &ask.opening
}
