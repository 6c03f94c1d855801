//! Parses a request in the JSON dialect.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::value::{DEPTH_MAX, Input, VALUES_MAX, Value, too_deep, too_many_values};

/// An error completes the sentence "The request cannot be read: ...".
pub(crate) fn parse(body: &[u8]) -> Result<Input, String> {
    if body.is_empty() {
        return Ok(Input::default());
    }

    let values = Cell::new(0);
    let reader = Reader {
        values: &values,
        depth: 0,
        is_message_text: false,
    };
    let mut parser = serde_json::Deserializer::from_slice(body);
    let value = reader.deserialize(&mut parser);
    match value.and_then(|value| parser.end().map(|()| value)) {
        Ok(Value::Object(input)) => Ok(input),
        Ok(_) => Err("its body must be a JSON object".into()),
        Err(error) if error.is_data() => Err(error.to_string()),
        Err(error) => Err(format!("its body is not JSON: {error}")),
    }
}

/// Reads one value, and stops as soon as a bound is passed.
#[derive(Clone, Copy)]
struct Reader<'a> {
    /// How many have been read in the whole request.
    values: &'a Cell<usize>,
    depth: usize,
    /// Half a surrogate pair in such a string fails its message, and not the whole batch.
    is_message_text: bool,
}

impl Reader<'_> {
    fn inner(self, is_message_text: bool) -> Self {
        Self {
            depth: self.depth + 1,
            is_message_text,
            ..self
        }
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Value, D::Error> {
        self.values.set(self.values.get() + 1);
        if self.values.get() > VALUES_MAX {
            return Err(Error::custom(too_many_values()));
        }
        if self.depth > DEPTH_MAX {
            return Err(Error::custom(too_deep()));
        }

        if self.is_message_text {
            return parser.deserialize_option(self);
        }
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    /// Only a message's text can have a type that is not visited.
    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a string for MessageBody or StringValue")
    }

    fn visit_some<D: Deserializer<'de>>(self, parser: D) -> Result<Value, D::Error> {
        parser.deserialize_bytes(self)
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Value, E> {
        Ok(Value::of_bytes(bytes.to_vec()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Value, E> {
        Ok(Value::Scalar(flag.to_string()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Scalar(number.to_string()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Scalar(number.to_string()))
    }

    /// A client that computes a timeout may send 30.0, which is 30.
    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        // This form has an exponent where the plain one would have hundreds of digits.
        let text = format!("{number:?}");
        Ok(Value::Scalar(text.trim_end_matches(".0").to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self.inner(false))? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Value, A::Error> {
        let mut fields = Vec::new();
        while let Some(name) = object.next_key::<String>()? {
            // An attribute or a tag may have either name too, but at another depth.
            let is_message_text = match name.as_str() {
                "MessageBody" => matches!(self.depth, 0 | 2),
                "StringValue" => matches!(self.depth, 2 | 4),
                _ => false,
            };
            fields.push((name, object.next_value_seed(self.inner(is_message_text))?));
        }
        Input::new(fields).map(Value::Object).map_err(Error::custom)
    }
}
