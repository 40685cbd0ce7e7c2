//! Putting a conversation through a chat template, in a way that the template takes.

use serde_json::{Value, json};

use super::ask::{Ask, Entry, Speaker, Tool, ToolChoice};
use crate::{
    error::{Error, Result},
    llama::{
        chat::{Applied, Inputs, Parser, Template},
        schema::Rewritten,
    },
};

pub struct ChatTemplate {
    pub source: String,
    template: Template,
    /// Whether its answers may begin with reasoning.
    reasons: bool,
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
}

impl ChatTemplate {
    /// `ends` are the spellings of the BOS and EOS tokens.
    pub fn new(source: String, ends: [&str; 2]) -> Result<Self> {
        let template = Template::new(&source, ends)?;
        let probe = template.apply(&Inputs::new(json!([Entry::new(Speaker::User, "Hello")]), 0));
        Ok(Self { source, template, reasons: probe.is_ok_and(|(applied, _)| applied.reasons) })
    }

    pub fn has_tools(&self) -> bool {
        self.template.supports.tools
    }

    /// `ask` has been quoted. `now` stands still, or each turn would change the prompt's start.
    pub fn frame(&self, ask: &Ask, schema: Option<Value>, now: i64) -> Result<Framed> {
        let is_parsed = self.reasons || ask.may_call();
        // A template with no switch for reasoning gets some that is empty, and has ended.
        let skips_reasoning = ask.variables.get("enable_thinking") == Some(&json!(false))
            && !self.source.contains("enable_thinking")
            && !ask.may_call();
        let continues = self.reasons && (skips_reasoning || !ask.opening.is_empty());
        let schema = schema.filter(|_| is_parsed).map(Rewritten::new).transpose()?;
        let mut inputs = Inputs {
            tools: ask.tools.iter().map(function).collect(),
            tool_choice: match ask.choice {
                ToolChoice::Auto => "auto",
                ToolChoice::None => "none",
                ToolChoice::Required | ToolChoice::Named(_) => "required",
            },
            parallel_tool_calls: !ask.one_call && self.template.supports.parallel_calls,
            json_schema: schema.as_ref().map(|one| one.schema.to_string()).unwrap_or_default(),
            variables: ask.variables.clone(),
            continues,
            plain: !is_parsed,
            ..Inputs::new(Value::Null, now)
        };
        let opening = Entry {
            reasoning_content: "\n".into(),
            ..Entry::new(Speaker::Assistant, &ask.opening)
        };
        let (mut applied, parser) =
            self.apply(&mut inputs, &ask.entries, continues.then_some(opening))?;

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
            format: is_parsed.then_some(Format { applied, parser, unparsed, unenforced }),
        })
    }

    /// Tries the messages as they are, and then as a stricter template wants them.
    fn apply(
        &self,
        inputs: &mut Inputs,
        entries: &[Entry],
        last: Option<Entry>,
    ) -> Result<(Applied, Parser)> {
        let mut attempt = |entries: &[Entry]| {
            inputs.messages = json!(entries.iter().chain(&last).collect::<Vec<_>>());
            self.template.apply(inputs)
        };
        let systems = || entries.iter().filter(|entry| entry.role == Speaker::System);
        let has_role = self.template.supports.system_role;
        if has_role || systems().next().is_none() {
            // Some drop a system message that is not the first.
            let is_whole =
                |prompt: &str| systems().all(|entry| prompt.contains(entry.content.trim()));
            if let Some(found) =
                attempt(entries).ok().filter(|(applied, _)| is_whole(&applied.prompt))
            {
                return Ok(found);
            }
        }
        attempt(&in_turns(entries, has_role)).or_else(|_| attempt(&in_turns(entries, false)))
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
                .push(function(&Tool { parameters: schema.schema.clone(), ..tool.clone() }));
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

fn function(tool: &Tool) -> Value {
    json!({"type": "function", "function": tool})
}

/// `entries` with the roles taking turns. System messages become the user's, but for those at the
/// start if the template `has_role` for them.
fn in_turns(entries: &[Entry], has_role: bool) -> Vec<Entry> {
    let mut turns: Vec<Entry> = Vec::new();
    for mut entry in entries.iter().cloned() {
        let is_leading = turns.iter().all(|turn| turn.role == Speaker::System);
        if entry.role == Speaker::System && !(has_role && is_leading) {
            entry.role = Speaker::User;
        }
        match turns.last_mut() {
            Some(last) if last.role == entry.role && !last.is_about_a_call() => {
                *last =
                    Entry { content: format!("{}\n\n{}", last.content, entry.content), ..entry };
            }
            _ => turns.push(entry),
        }
    }
    turns
}
