//! Finds `update.key` in a call's inputs.

use std::fmt;

use qprop_protocol::{Call, Content};
use serde::Deserializer;
use serde::de::{DeserializeSeed, MapAccess, Visitor};
use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_64;

/// A JSON pointer into `inputs`.
pub struct KeyPointer {
    /// The first is a topic.
    steps: Vec<String>,
}

impl KeyPointer {
    pub fn new(pointer: &str) -> Self {
        Self { steps: pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")).collect() }
    }

    /// The hash of the call's key. A string counts by its text, so `"7"` and `7` are one key.
    pub fn hash(&self, call: &Call) -> Option<u64> {
        let (topic, steps) = self.steps.split_first()?;
        let argument = call.arguments.iter().find(|argument| *argument.topic == **topic)?;
        let Content::Json(json) = &argument.content else { return None };
        hash_at(json, steps)
    }
}

fn hash_at(json: &[u8], steps: &[String]) -> Option<u64> {
    let mut text = str::from_utf8(json).ok()?.trim();
    for step in steps {
        let found = if text.starts_with('[') {
            serde_json::from_str::<Vec<&RawValue>>(text).ok()?.get(step.parse::<usize>().ok()?).copied()
        } else {
            serde_json::Deserializer::from_str(text).deserialize_map(Field(step)).ok()?
        };
        text = found?.get();
    }
    let string = text.starts_with('"').then(|| serde_json::from_str::<String>(text).ok()).flatten();
    Some(xxh3_64(string.as_deref().unwrap_or(text).as_bytes()))
}

/// Picks one field from an object, without building the rest.
struct Field<'a>(&'a str);

impl<'de> Visitor<'de> for Field<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(wanted) = map.next_key_seed(NameIs(self.0))? {
            let value = map.next_value()?;
            // The last of a repeated name counts, as in most apps' parsers.
            found = if wanted { Some(value) } else { found };
        }
        Ok(found)
    }
}

struct NameIs<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for NameIs<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_bytes(self)
    }
}

impl Visitor<'_> for NameIs<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_bytes<E>(self, name: &[u8]) -> Result<bool, E> {
        Ok(name == self.0.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(pointer: &str, json: &str) -> Option<u64> {
        hash_at(json.as_bytes(), &KeyPointer::new(pointer).steps[1..])
    }

    #[test]
    fn a_key_is_found_however_it_is_written() {
        let bus = key("/data", r#""bus""#);
        assert!(bus.is_some());
        assert_eq!(key("/data/id", r#" {"n": 1e999, "\u0069d" : "b\u0075s"} "#), bus);
        assert_eq!(key("/data/a~1b/1/~0", r#"{"a/b": [0, {"~": "bus"}]}"#), bus);
        assert_ne!(key("/data/id", r#"{"id": "tram"}"#), bus);
        assert_ne!(key("/data", "9223372036854775809"), key("/data", "9223372036854775808"));
    }

    #[test]
    fn a_pointer_that_leads_nowhere_gives_no_key() {
        for json in ["{}", "[]", "7", r#""id""#, r#"{"inner": {"id": 1}}"#] {
            assert_eq!(key("/data/id", json), None);
        }
    }
}
