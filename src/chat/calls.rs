//! Tools under a chat template that cannot show them, or cannot write an earlier call.
//!
//! What it lacks is put in the messages as text. The grammar and the parser of the answer then come from
//! `calls.jinja`, which writes calls in the same way.

use serde_json::{Value, json};

use super::{
    ask::{Ask, ToolChoice},
    message::{Message, Role},
    template::{ChatTemplate, Format, Framed, ToolSupport},
};
use crate::{
    error::Result,
    llama::{chat::Call, reasoning::Marks},
};

/// What stands around the JSON objects of an answer's calls.
struct Style {
    /// What a template that asks for this style has in its source.
    mark: &'static str,
    first: &'static str,
    between: &'static str,
    last: &'static str,
}

/// That of Hermes, Qwen and SmolLM3, which most models have seen.
const TAGS: Style = Style {
    mark: "<tool_call>",
    first: "<tool_call>\n",
    between: "\n</tool_call>\n<tool_call>\n",
    last: "\n</tool_call>",
};
/// Granite's.
const LIST: Style =
    Style { mark: "<|tool_call|>", first: "<|tool_call|>[", between: ", ", last: "]" };

/// The marks that are written here. They are no more a user's to write than a template's own.
pub const CALL_MARKS: &str = "<tool_call></tool_call>";
/// Nor are these the model's. SmolLM3 hardly tells them from those of a call.
pub const RESULT_MARKS: &str = "<tool_response></tool_response>";

const HOW_TO_CALL: &str = "\n\nTo call one, write:\n<tool_call>\n{\"name\": \"its name\", \"arguments\": \
    {its arguments}}\n</tool_call>\nIts result comes back in the next message. If you need no tool, just answer.";

pub struct CallWriter {
    style: &'static Style,
    /// Whether the template shows the tools, and asks for that style.
    is_shown: bool,
    /// Whether it also has a place for their results.
    has_results: bool,
    reasoning: Marks,
    /// `None` if the template writes calls itself, and only fails to show the tools.
    stand_in: Option<ChatTemplate>,
}

impl CallWriter {
    /// `None` if `template` needs no help.
    pub fn for_template(template: Option<&ChatTemplate>) -> Result<Option<Self>> {
        let ToolSupport { tools, calls, results } =
            template.map(ChatTemplate::tools).unwrap_or_default();
        if tools && calls {
            return Ok(None);
        }
        let asks_for = |style: &&Style| template.is_some_and(|one| one.source.contains(style.mark));
        let own = [&TAGS, &LIST].into_iter().find(asks_for).filter(|_| tools);
        let style = own.unwrap_or(&TAGS);
        let reasoning = template.and_then(|one| one.reasoning.clone()).unwrap_or_default();
        let constants = [
            // The parser takes white space there, but would insist on what it is shown.
            ("first", style.first.replace('\n', "")),
            ("between", style.between.replace('\n', "")),
            ("last", style.last.replace('\n', "")),
            ("think_start", reasoning.start.clone()),
            ("think_end", reasoning.ends.first().cloned().unwrap_or_default()),
        ];
        let constants =
            constants.map(|(name, text)| format!("{{%- set {name} = {} -%}}", json!(text)));
        let stand_in =
            ChatTemplate::new(constants.concat() + include_str!("calls.jinja"), ["", ""])?;
        let stand_in = (!calls).then_some(stand_in);
        let is_shown = own.is_some();
        Ok(Some(Self { style, is_shown, has_results: is_shown && results, reasoning, stand_in }))
    }

    /// Whether the model is asked for calls that its template does not know.
    pub fn writes_calls(&self) -> bool {
        self.stand_in.is_some()
    }

    /// What `frame`, which is the template's, would make of `ask` if it had tools.
    pub fn frame(&self, ask: &Ask, frame: impl Fn(&Ask) -> Result<Framed>) -> Result<Framed> {
        let Some(stand_in) = &self.stand_in else {
            let messages = with_tools(ask, ask.messages.clone(), "");
            return frame(&Ask { messages, ..ask.clone() });
        };
        let written = |lead: &str| {
            frame(&Ask {
                messages: self.messages(ask, lead),
                opening: ask.opening.clone(),
                tools: if self.is_shown { ask.tools.clone() } else { Vec::new() },
                choice: ToolChoice::None,
                parallel_calls: ask.parallel_calls,
                variables: ask.variables.clone(),
                clock: ask.clock,
            })
        };
        let Framed { mut prompt, format: own } = written("")?;
        // The prompt may have opened the reasoning, and closed it again.
        let Marks { start, ends } = &self.reasoning;
        let reasons = own.as_ref().filter(|_| ask.opening.is_empty() && !start.is_empty());
        let last = reasons.map_or("", |own| &own.applied.generation_prompt);
        let mut begun = last.find(start).map_or("", |at| &last[at..]).to_owned();
        // Left to reason about a result, SmolLM3 answers within its reasoning, or repeats its calls. So it
        // gets reasoning that is empty. It leaves the tags off its next call unless the earlier ones have that too.
        let is_free = self.has_results && reasons.is_some() && begun.is_empty();
        if let Some(end) = ends.first().filter(|_| is_free && ask.has_calls()) {
            let empty = format!("{start}\n\n{end}\n");
            if ask.messages.last().is_some_and(|last| last.role == Role::Tool) {
                begun.clone_from(&empty);
            }
            prompt = written(&empty)?.prompt + &begun;
        }
        if !ask.may_call() {
            return Ok(Framed { prompt, format: own });
        }
        let question = Ask {
            messages: vec![Message::new(Role::User, "?")],
            opening: ask.opening.clone(),
            tools: ask.tools.clone(),
            choice: ask.choice.clone(),
            parallel_calls: ask.parallel_calls,
            variables: [("begun".into(), begun.into())].into_iter().collect(),
            clock: ask.clock,
        };
        let untagged = ask.tools.iter().map(|tool| tool.name.clone()).collect();
        let format = stand_in.frame(&question, None)?.format;
        Ok(Framed { prompt, format: format.map(|format| Format { untagged, ..format }) })
    }

    /// Those of `ask`, with what the template cannot write as their text. One with calls starts with `lead`.
    fn messages(&self, ask: &Ask, lead: &str) -> Vec<Message> {
        let mut messages = Vec::new();
        for run in ask.messages.chunk_by(|a, b| [a.role, b.role] == [Role::Tool; 2]) {
            match run[0].role {
                Role::Tool if self.has_results => messages.extend_from_slice(run),
                Role::Tool => messages.push(results(run)),
                _ => messages.push(self.with_calls(run[0].clone(), lead)),
            }
        }
        if self.is_shown { messages } else { with_tools(ask, messages, HOW_TO_CALL) }
    }

    fn with_calls(&self, mut message: Message, lead: &str) -> Message {
        let object = |Call { function, .. }| {
            format!(
                r#"{{"name": {}, "arguments": {}}}"#,
                Value::from(function.name),
                function.arguments
            )
        };
        let calls: Vec<String> = message.tool_calls.drain(..).map(object).collect();
        if !calls.is_empty() {
            let Style { first, between, last, .. } = self.style;
            let is_apart = message.content.is_empty() || message.content.ends_with('\n');
            let gap = if is_apart { "" } else { "\n" };
            message.content =
                format!("{lead}{}{gap}{first}{}{last}", message.content, calls.join(between));
        }
        message
    }
}

/// The messages of some tools, as one of the user's.
fn results(run: &[Message]) -> Message {
    let tagged =
        |message: &Message| format!("<tool_response>\n{}\n</tool_response>", message.content);
    Message::new(Role::User, run.iter().map(tagged).collect::<Vec<_>>().join("\n"))
}

/// `messages`, with the tools that `ask` may call in their system prompt, and then `advice`.
fn with_tools(ask: &Ask, mut messages: Vec<Message>, advice: &str) -> Vec<Message> {
    let listed: Vec<String> = ask.tools.iter().map(|tool| json!(tool).to_string()).collect();
    let text = format!("You can call these tools:\n{}{advice}", listed.join("\n"));
    match messages.first_mut().filter(|first| first.role == Role::System) {
        _ if !ask.may_call() => {}
        Some(system) => system.content += &format!("\n\n{text}"),
        None => messages.insert(0, Message::new(Role::System, text)),
    }
    messages
}
