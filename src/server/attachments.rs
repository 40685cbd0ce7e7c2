//! The files in a request's messages. Only one whose bytes come with it can be read.

use std::path::Path;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use crate::{
    documents::{self, ReadAs},
    picture::Picture,
    text::Text,
};

/// The text of `part` under its name, if it is a file or a picture in any of the protocols, or what is wrong with it.
pub fn text_of(part: &Value) -> Option<Result<Text, String>> {
    let (name, data) = match part["type"].as_str()? {
        "file" => (&part["file"]["filename"], &part["file"]["file_data"]),
        "input_file" => (&part["filename"], &part["file_data"]),
        "document" => (&part["title"], &part["source"]["data"]),
        _ => return picture_of(part).map(|picture| picture.map(Text::from)),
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
    let text = documents::read_attachment(
        &bytes[..],
        Path::new(name.unwrap_or("the file")),
        ReadAs::Document,
    );
    Some(text.map(labelled).map_err(|error| format!("cannot be read: {error}")))
}

fn picture_of(part: &Value) -> Option<Result<Picture, String>> {
    let data = match part["type"].as_str()? {
        "image_url" | "input_image" => {
            let url = part["image_url"]["url"].as_str().or(part["image_url"].as_str());
            url.and_then(|url| Some(url.strip_prefix("data:")?.split_once(";base64,")?.1))
        }
        "image" => part["source"]["data"].as_str(),
        _ => return None,
    };
    let absent =
        "has an image without its data in base64; an ID is not supported, and no URL is fetched";
    let picture = |data: &str| {
        Picture::try_from(data.to_owned()).map_err(|problem| format!("has an image that {problem}"))
    };
    Some(data.ok_or_else(|| absent.into()).and_then(picture))
}
