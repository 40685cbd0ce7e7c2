//! Custom tools, which take free text. A chat template knows only functions, so the model gets each as a
//! function of one string.

use serde_json::{Value, json};

use crate::{
    llama::chat::{Call, Function},
    server::{error::Result, fields::Fields},
};

const INPUT: &str = "input";

/// Makes functions of the custom ones among `tools`, and returns their names.
pub fn to_functions(tools: &mut Value) -> Vec<String> {
    let mut names = Vec::new();
    for tool in tools.as_array_mut().into_iter().flatten().filter(|tool| tool["type"] == "custom") {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let mut description = text(&tool["description"]);
        if let Some(grammar) = tool["format"]["definition"].as_str() {
            let syntax = text(&tool["format"]["syntax"]);
            description +=
                &format!("\nThe text of `{INPUT}` must match this {syntax} grammar:\n{grammar}");
        }
        let input =
            json!({"type": "string", "description": "All that the tool is given, as plain text."});
        let parameters =
            json!({"type": "object", "properties": {INPUT: input}, "required": [INPUT]});
        names.push(text(&tool["name"]));
        *tool = json!({"type": "function", "name": tool["name"], "description": description, "parameters": parameters});
    }
    names
}

/// An earlier call of one.
pub fn call(item: &mut Fields) -> Result<Call> {
    let arguments = json!({INPUT: item.require::<String>("input")?}).to_string();
    Ok(Call {
        id: item.require("call_id")?,
        function: Function { name: item.require("name")?, arguments },
    })
}

/// The text in the `arguments` of a call. If they are cut short or have none, the client gets them as they are.
pub fn input(arguments: &str) -> String {
    let parsed: Value = serde_json::from_str(arguments).unwrap_or_default();
    parsed[INPUT].as_str().unwrap_or(arguments).into()
}
