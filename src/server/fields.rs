//! A JSON object in a request, whose fields are taken out as they are used.

use axum::http::StatusCode;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Visitor},
};
use serde_json::{Map, Value, json};

use super::error::{ApiError, Result};
use crate::chat::message::Role;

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

    fn of(value: Value, place: &str) -> Result<Self> {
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

    /// Takes the fields of the struct `T`. One that is null counts as missing.
    pub fn parse<T: DeserializeOwned>(&mut self) -> Result<T> {
        serde_path_to_error::deserialize(Taking(&mut self.0)).map_err(|error| {
            self.error(&error.path().to_string(), format!("is not valid: {}", error.inner()))
        })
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

    pub fn has(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|value| !value.is_null())
    }

    /// Those of `names` that it has. They stay to be taken.
    pub fn copy(&self, names: &[&str]) -> Map<String, Value> {
        self.left()
            .filter(|(name, _)| names.contains(name))
            .map(|(name, value)| (name.into(), value.clone()))
            .collect()
    }

    /// Lets `change` have the field `name`, if there is one. It stays to be taken.
    pub fn edit<T>(&mut self, name: &str, change: impl FnOnce(&mut Value) -> T) -> Option<T> {
        self.0.get_mut(name).map(change)
    }

    pub fn object(&mut self, name: &str) -> Result<Option<Self>> {
        self.take(name)?.map(|value| Self::of(value, &format!("{}{name}", self.1))).transpose()
    }

    /// A list of objects; an empty one if it is missing.
    pub fn objects(&mut self, name: &str) -> Result<Vec<Self>> {
        let values = self.take::<Vec<Value>>(name)?.unwrap_or_default().into_iter().enumerate();
        values
            .map(|(index, value)| Self::of(value, &format!("{}{name}[{index}]", self.1)))
            .collect()
    }

    /// The same, where a string stands for one object of the type `text`.
    pub fn blocks(&mut self, name: &str) -> Result<Vec<Self>> {
        if let Some(text @ Value::String(_)) = self.0.get_mut(name) {
            *text = json!([{"type": "text", "text": text.take()}]);
        }
        self.objects(name)
    }

    pub fn role(&mut self) -> Result<Role> {
        match self.require::<String>("role")?.as_str() {
            "system" | "developer" => Ok(Role::System),
            "user" => Ok(Role::User),
            "assistant" => Ok(Role::Assistant),
            "tool" => Ok(Role::Tool),
            other => Err(self.error("role", format!("is `{other}`, which is not supported"))),
        }
    }

    /// The object, with the fields that have not been taken.
    pub fn rest(&mut self) -> Value {
        std::mem::take(&mut self.0).into()
    }

    /// Those that have not been taken, and are not null.
    pub fn left(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name.as_str(), value))
    }
}

/// Gives a struct those fields of an object that it names, and leaves the others there.
struct Taking<'a>(&'a mut Map<String, Value>);

impl<'de> Deserializer<'de> for Taking<'_> {
    type Error = serde_json::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        names: &[&str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        let taken = names.iter().filter_map(|name| self.0.shift_remove_entry(*name));
        Map::from_iter(taken.filter(|(_, value)| !value.is_null())).deserialize_any(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        std::mem::take(self.0).deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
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
