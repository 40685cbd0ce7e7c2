//! Putting a conversation through a chat template, in a way that the template takes.

use chrono::{Local, TimeZone};
use serde_json::{Value, json};

use super::{
    ask::{Ask, Tool, ToolChoice},
    message::{Message, Role},
};
use crate::{
    error::{Error, Result},
    llama::{
        chat::{Applied, Call, Function, Inputs, Parsed, Parser, Template},
        reasoning::Marks,
        schema::Rewritten,
    },
};

pub struct ChatTemplate {
    pub source: String,
    template: Template,
    /// There if its answers may begin with reasoning.
    pub reasoning: Option<Marks>,
}

/// What a template writes into a prompt.
#[derive(Default)]
pub struct ToolSupport {
    pub tools: bool,
    pub calls: bool,
    pub results: bool,
}

/// A prompt, and how its answer is held to a format and read.
pub struct Framed {
    pub prompt: String,
    /// `None` if the answer is plain text.
    pub format: Option<Format>,
}

pub struct Format {
    pub applied: Applied,
    pub parser: Parser,
    /// The end of the prompt that the parser has to be given.
    pub unparsed: String,
    /// The keywords of schemas that the grammar lets an answer break.
    pub unenforced: Vec<&'static str>,
    /// The tools whose calls count even without their tags.
    pub untagged: Vec<String>,
}

impl Format {
    /// [`Parser::parse`], without the blank lines that set an answer off from its reasoning.
    pub fn parse(&self, text: &str, partial: bool) -> Option<Parsed> {
        let mut parsed = self.parser.parse(text, partial)?;
        let content = &mut parsed.content;
        let space = &content[..content.len() - content.trim_start().len()];
        let blank = space.rfind('\n').filter(|_| self.applied.reasons).map_or(0, |at| at + 1);
        content.drain(..blank);
        super::untagged::take_calls(&mut parsed, &self.untagged, partial);
        Some(parsed)
    }
}

impl ChatTemplate {
    /// `ends` are the spellings of the BOS and EOS tokens.
    pub fn new(source: String, ends: [&str; 2]) -> Result<Self> {
        let template = Template::new(&source, ends)?;
        let probe = template.apply(&Inputs::new(json!([Message::new(Role::User, "Hello")]), 0));
        let applied = probe.ok().map(|(applied, _)| applied).filter(|applied| applied.reasons);
        Ok(Self { source, template, reasoning: applied.as_ref().map(Applied::reasoning_marks) })
    }

    /// Tries it on a short conversation with a call.
    pub fn tools(&self) -> ToolSupport {
        let (id, name) = ("probe1234", "tool_of_the_probe");
        let parameters =
            json!({"type": "object", "properties": {"x": {"type": "string", "description": ""}}});
        let tool =
            Tool { name: name.into(), description: "Probes.".into(), parameters, strict: false };
        let function = Function { name: name.into(), arguments: json!({"x": "CALL?"}).to_string() };
        let calls = vec![Call { id: id.into(), function }];
        let messages = [
            Message::new(Role::User, "Hello"),
            Message { tool_calls: calls, ..Message::new(Role::Assistant, "") },
            Message { tool_call_id: id.into(), ..Message::new(Role::Tool, "RESULT?") },
        ];
        let render = |messages: &[Message]| {
            let inputs = Inputs {
                tools: vec![described(&tool)],
                plain: true,
                ..Inputs::new(json!(messages), 0)
            };
            self.template.apply(&inputs).map(|(applied, _)| applied.prompt).unwrap_or_default()
        };
        let (first, all) = (render(&messages[..1]), render(&messages));
        ToolSupport {
            tools: first.contains(name),
            calls: self.template.supports.calls && all.contains("CALL?"),
            results: all.contains("RESULT?"),
        }
    }

    /// `ask` has been quoted.
    pub fn frame(&self, ask: &Ask, schema: Option<Value>) -> Result<Framed> {
        // llama.cpp gives a template the local time of this.
        let now = Local.from_local_datetime(&ask.clock).earliest();
        let now = now.map_or(ask.clock.and_utc().timestamp(), |now| now.timestamp());
        let is_parsed = self.reasoning.is_some() || ask.may_call();
        // A template with no switch for reasoning gets some that is empty, and has ended.
        let skips_reasoning = ask.variables.get("enable_thinking") == Some(&json!(false))
            && !self.source.contains("enable_thinking")
            && !ask.may_call();
        let continues = self.reasoning.is_some() && (skips_reasoning || !ask.opening.is_empty());
        let schema = schema.filter(|_| is_parsed).map(Rewritten::new).transpose()?;
        let mut inputs = Inputs {
            tools: ask.tools.iter().map(described).collect(),
            tool_choice: match ask.choice {
                ToolChoice::Auto => "auto",
                ToolChoice::None => "none",
                ToolChoice::Required | ToolChoice::Named(_) => "required",
            },
            parallel_tool_calls: ask.parallel_calls != Some(false)
                && self.template.supports.parallel_calls,
            json_schema: schema.as_ref().map(|one| one.schema.to_string()).unwrap_or_default(),
            variables: ask.variables.clone(),
            continues,
            plain: !is_parsed,
            ..Inputs::new(Value::Null, now)
        };
        let opening = Message {
            reasoning_content: "\n".into(),
            ..Message::new(Role::Assistant, &ask.opening)
        };
        let (mut applied, parser) =
            self.apply(&mut inputs, &ask.messages, continues.then_some(opening))?;

        let unparsed = if continues { "" } else { &ask.opening }.to_owned();
        let (prompt, mut unenforced) =
            (std::mem::take(&mut applied.prompt) + &unparsed, Vec::new());
        if let Some(schema) = schema.filter(|_| !applied.grammar.is_empty()) {
            (applied.grammar, unenforced) = (schema.complete(applied.grammar), schema.unenforced);
        } else if ask.may_call() {
            unenforced = self.tighten(&mut applied, ask, inputs)?;
        }
        Ok(Framed {
            prompt,
            format: is_parsed.then_some(Format {
                applied,
                parser,
                unparsed,
                unenforced,
                untagged: Vec::new(),
            }),
        })
    }

    /// Tries the messages as they are, and then as a stricter template wants them.
    fn apply(
        &self,
        inputs: &mut Inputs,
        messages: &[Message],
        last: Option<Message>,
    ) -> Result<(Applied, Parser)> {
        let mut attempt = |messages: &[Message]| {
            inputs.messages = json!(messages.iter().chain(&last).collect::<Vec<_>>());
            self.template.apply(inputs)
        };
        let systems = || messages.iter().filter(|message| message.role == Role::System);
        let has_role = self.template.supports.system_role;
        if has_role || systems().next().is_none() {
            // Some drop a system message that is not the first.
            let is_whole =
                |prompt: &str| systems().all(|message| prompt.contains(message.content.trim()));
            if let Some(found) =
                attempt(messages).ok().filter(|(applied, _)| is_whole(&applied.prompt))
            {
                return Ok(found);
            }
        }
        attempt(&in_turns(messages, has_role)).or_else(|_| attempt(&in_turns(messages, false)))
    }

    /// Makes the grammar that of only the tools that may be called, with our own rules for their
    /// schemas. Returns the keywords that are still not enforced.
    fn tighten(
        &self,
        applied: &mut Applied,
        ask: &Ask,
        mut inputs: Inputs,
    ) -> Result<Vec<&'static str>> {
        let is_allowed =
            |tool: &&Tool| !matches!(&ask.choice, ToolChoice::Named(name) if *name != tool.name);
        let (mut schemas, offered) = (Vec::new(), std::mem::take(&mut inputs.tools));
        for tool in ask.tools.iter().filter(is_allowed) {
            let mut schema = Rewritten::new(tool.parameters.clone())?;
            if applied.bare_strings {
                schema = schema.for_bare_strings(&tool.parameters);
            }
            let lacking = if applied.grammar.is_empty() || !applied.knows_schemas {
                "any keyword".into()
            } else {
                schema.unenforced.join(", ")
            };
            if tool.strict && !lacking.is_empty() {
                let problem = format!(
                    "this chat template's calls of `{}` cannot be held to {lacking}",
                    tool.name
                );
                return Err(Error::Invalid(format!("{problem}; turn `strict` off")));
            }
            inputs
                .tools
                .push(described(&Tool { parameters: schema.schema.clone(), ..tool.clone() }));
            schemas.push(schema);
        }
        if applied.grammar.is_empty() && ask.must_call() {
            return Err(Error::Template("llama.cpp cannot tell how it calls a tool".into()));
        } else if inputs.tools != offered && !applied.grammar.is_empty() {
            let rules = self.template.apply(&inputs)?.0.grammar;
            applied.grammar = schemas.iter().fold(rules, |rules, schema| schema.complete(rules));
        }
        let mut unenforced: Vec<_> =
            schemas.into_iter().flat_map(|schema| schema.unenforced).collect();
        unenforced.sort_unstable();
        unenforced.dedup();
        Ok(unenforced)
    }
}

fn described(tool: &Tool) -> Value {
    json!({"type": "function", "function": tool})
}

/// `messages` with the roles taking turns. System messages become the user's, but for those at the
/// start if the template `has_role` for them.
fn in_turns(messages: &[Message], has_role: bool) -> Vec<Message> {
    let mut turns: Vec<Message> = Vec::new();
    for mut message in messages.iter().cloned() {
        let is_leading = turns.iter().all(|turn| turn.role == Role::System);
        if message.role == Role::System && !(has_role && is_leading) {
            message.role = Role::User;
        }
        match turns.last_mut() {
            Some(last) if last.role == message.role && !last.is_about_a_call() => {
                *last = Message {
                    content: format!("{}\n\n{}", last.content, message.content),
                    ..message
                };
            }
            _ => turns.push(message),
        }
    }
    turns
}
