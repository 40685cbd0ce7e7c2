//! The files in a request's messages. Only one whose bytes come with it can be read.

use std::path::Path;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use crate::{
    documents::{self, ReadAs},
    text::Text,
};

/// The text of `part` under its name, if it is a file in any of the protocols, or what is wrong with it.
pub fn text_of(part: &Value) -> Option<Result<Text, String>> {
    let (name, data) = match part["type"].as_str()? {
        "file" => (&part["file"]["filename"], &part["file"]["file_data"]),
        "input_file" => (&part["filename"], &part["file_data"]),
        "document" => (&part["title"], &part["source"]["data"]),
        _ => return None,
    };
    let name = name.as_str().filter(|name| !name.is_empty());
    let labelled = |mut text: Text| {
        text.content.truncate(text.content.trim_end().len());
        name.into_iter().fold(text, Text::labelled)
    };
    if let Some(text) = data.as_str().filter(|_| part["source"]["type"] == "text") {
        return Some(Ok(labelled(text.to_owned().into())));
    }
    // It may be a data URL.
    let bytes = data.as_str().and_then(|data| STANDARD.decode(data.rsplit(',').next()?).ok());
    let Some(bytes) = bytes else {
        return Some(Err(
            "has a file without its data in base64; an ID or a URL is not supported".into()
        ));
    };
    let text =
        documents::read_stream(&bytes[..], Path::new(name.unwrap_or("the file")), ReadAs::Document);
    Some(text.map(labelled).map_err(|error| format!("cannot be read: {error}")))
}
