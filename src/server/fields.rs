//! A JSON object in a request, whose fields are taken out as they are used.

use axum::http::StatusCode;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use super::error::{ApiError, Result};

/// Some 80,000 messages. Parsed, each value takes about a hundred bytes.
const MAX_VALUES: usize = 1 << 18;

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or a list of strings")]
enum Strings {
    One(String),
    Many(Vec<String>),
}

/// An object's fields, and its place in the request.
pub struct Fields(Map<String, Value>, String);

impl Fields {
    pub fn of_body(body: &[u8]) -> Result<Self> {
        let not_json = |cause| {
            ApiError::new(
                StatusCode::BAD_REQUEST,
                format!("the body is not a JSON object: {cause}"),
            )
        };
        if count_values(body) > MAX_VALUES {
            let limit =
                format!("a request may have at most {MAX_VALUES} JSON values; send fewer messages");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, limit));
        }
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        Ok(Self(serde_json::from_slice(body).map_err(not_json)?, String::new()))
    }

    pub fn of(value: Value, place: &str) -> Result<Self> {
        match value {
            Value::Object(fields) => Ok(Self(fields, format!("{place}."))),
            _ => Err(ApiError::field(place, "must be an object")),
        }
    }

    pub fn error(&self, name: &str, problem: impl std::fmt::Display) -> ApiError {
        ApiError::field(&format!("{}{name}", self.1), problem)
    }

    pub fn take<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>> {
        let value = self.0.shift_remove(name).unwrap_or_default();
        serde_json::from_value(value)
            .map_err(|cause| self.error(name, format!("is not valid: {cause}")))
    }

    pub fn require<T: DeserializeOwned>(&mut self, name: &str) -> Result<T> {
        self.take(name)?.ok_or_else(|| self.error(name, "is required"))
    }

    pub fn strings(&mut self, name: &str) -> Result<Option<Vec<String>>> {
        Ok(self.take(name)?.map(|strings| match strings {
            Strings::One(one) => vec![one],
            Strings::Many(many) => many,
        }))
    }

    /// Those that have not been taken, and are not null.
    pub fn left(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name.as_str(), value))
    }
}

/// About how many values `json` has, without parsing it.
fn count_values(json: &[u8]) -> usize {
    let (mut count, mut in_string, mut bytes) = (0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}
