//! The fields of a spec that are kept as their author wrote them.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::Value;

/// Any JSON, as text, so that a manifest's `1.10` reaches the app as typed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonText(pub String);

impl JsonText {
    /// `Option`'s own decoding would take `null` for a missing field.
    pub(crate) fn even_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        Value::deserialize(deserializer).map(|value| Some(Self(value.to_string())))
    }
}

impl Serialize for JsonText {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<Value>(&self.0).map_err(ser::Error::custom)?.serialize(serializer)
    }
}

/// A number of bytes, as a Kubernetes quantity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Size(pub String);

impl Size {
    pub fn bytes(&self) -> Result<u64, String> {
        let refusal = || format!("`{}` is not a size; write it like 64Ki, 100Mi or 1Gi", self.0);
        let digits = self.0.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(self.0.len());
        let (number, suffix) = self.0.split_at(digits);
        let power = |suffixes: [&str; 5]| suffixes.iter().zip(1..).find(|(s, _)| **s == suffix).map(|(_, n)| n);
        let unit = match (power(["Ki", "Mi", "Gi", "Ti", "Pi"]), power(["k", "M", "G", "T", "P"])) {
            (Some(n), _) => 1024_f64.powi(n),
            (_, Some(n)) => 1000_f64.powi(n),
            _ if suffix.is_empty() => 1.0,
            _ => return Err(refusal()),
        };
        match (number.parse::<f64>().map_err(|_| refusal())? * unit).round() as u64 {
            0 => Err("must be more than zero".into()),
            bytes if bytes > 1 << 60 => Err(format!("`{}` is more than any disk holds", self.0)),
            bytes => Ok(bytes),
        }
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self(text)),
            Value::Number(number) => Ok(Self(number.to_string())),
            _ => Err(de::Error::custom("expected a size, such as 1Gi")),
        }
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "pattern": "^[0-9]+(\\.[0-9]+)?([KMGTP]i|[kMGTP])?$"})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [("1Gi", 1 << 30), ("1.5Ki", 1536), ("2k", 2000), ("4096", 4096), ("0.5M", 500_000)] {
            assert_eq!(Size(text.into()).bytes(), Ok(bytes));
        }
        for text in ["", "Gi", "1GB", "1 Gi", "-1", "0", "1.2.3", "100m", "99999999Pi"] {
            assert!(Size(text.into()).bytes().is_err(), "{text}");
        }
    }
}
