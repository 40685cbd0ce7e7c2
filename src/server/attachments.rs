//! The files in a request's messages. Only one whose bytes come with it can be read.

use std::path::Path;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use crate::documents::{self, ReadAs};

/// The text of `part`, if that is a file in any of the protocols, or what is wrong with it.
pub fn text_of(part: &Value) -> Option<Result<String, String>> {
    let (name, data) = match part["type"].as_str()? {
        "file" => (&part["file"]["filename"], &part["file"]["file_data"]),
        "input_file" => (&part["filename"], &part["file_data"]),
        "document" if part["source"]["type"] == "text" => {
            return Some(Ok(part["source"]["data"].as_str()?.into()));
        }
        "document" => (&part["title"], &part["source"]["data"]),
        _ => return None,
    };
    // It may be a data URL.
    let bytes = data.as_str().and_then(|data| STANDARD.decode(data.rsplit(',').next()?).ok());
    let Some(bytes) = bytes else {
        return Some(Err(
            "has a file without its data in base64; an ID or a URL is not supported".into()
        ));
    };
    let name = Path::new(name.as_str().unwrap_or("the file"));
    let text = documents::read_stream(&bytes[..], name, ReadAs::Document);
    Some(text.map(|text| text.content).map_err(|error| format!("cannot be read: {error}")))
}
