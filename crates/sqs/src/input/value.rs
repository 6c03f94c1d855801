//! The tree of a request's parameters, and how a handler reads it.

use std::ops::RangeInclusive;

use quorate_http::text::count_bytes;
use quorate_service::excerpt;

use crate::error::{Kind, SqsError, SqsResult};

/// The fullest batch has about half as many, in the Query dialect.
pub(super) const VALUES_MAX: usize = 4096;
/// An attribute of a message in a batch lies six deep.
pub(super) const DEPTH_MAX: usize = 8;

/// A value's place in the tree, without its text.
const VALUE_BYTES: usize = 80;
/// A message's text is held as it was parsed, as it is stored, which escaping can double, and as it
/// is encrypted.
const COPIES_OF_TEXT: usize = 4;
/// In a longer body the separators are not counted, since that would hold up other requests.
const COUNTED_BYTES_MAX: usize = 32 << 10;

/// The most memory that is made from a request's body.
pub(crate) fn parsed_bytes_max(body: &[u8]) -> usize {
    let is_separator = |byte| matches!(byte, b',' | b'[' | b'{' | b'&' | b'.');
    let values = match body.len() {
        ..=COUNTED_BYTES_MAX => count_bytes(body, is_separator).min(VALUES_MAX),
        _ => VALUES_MAX,
    };
    COPIES_OF_TEXT * body.len() + VALUE_BYTES * values
}

#[derive(Debug, PartialEq)]
pub(super) enum Value {
    Null,
    Text(String),
    /// A string that is not UTF-8, or has half a surrogate pair.
    NotUnicode,
    /// A number or a boolean of JSON, as text. Query has only text.
    Scalar(String),
    List(Vec<Value>),
    Object(Input),
}

/// The parameters of a request, or the fields of one of them. They are sorted by name.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Input(Vec<(String, Value)>);

impl Input {
    pub(super) fn new(mut fields: Vec<(String, Value)>) -> Result<Self, String> {
        fields.sort_unstable_by(|(left, _), (right, _)| left.cmp(right));
        match fields
            .array_windows()
            .find(|[left, right]| left.0 == right.0)
        {
            Some([(name, _), _]) => Err(given_twice(name)),
            None => Ok(Self(fields)),
        }
    }

    pub fn text(&self, name: &str) -> SqsResult<Option<&str>> {
        self.get(name).map(|value| value.text(name)).transpose()
    }

    /// Text that is empty is missing too.
    pub fn required(&self, name: &str) -> SqsResult<&str> {
        let text = self.text(name)?.filter(|text| !text.is_empty());
        text.ok_or_else(|| SqsError::missing(name))
    }

    pub fn whole(&self, name: &str, range: RangeInclusive<u32>) -> SqsResult<Option<u32>> {
        let text = match self.get(name) {
            None => return Ok(None),
            Some(Value::Text(text) | Value::Scalar(text)) => text,
            Some(_) => return Err(wrong_type(name, "a whole number")),
        };
        let number = text.parse().ok().filter(|number| range.contains(number));
        let number = number.ok_or_else(|| SqsError::out_of_range(name, text, range))?;
        Ok(Some(number))
    }

    /// A list of strings. Like the other lists and maps, it is empty if it is absent.
    pub fn texts(&self, name: &str) -> SqsResult<Vec<&str>> {
        let items = self.list(name)?.iter();
        items.map(|item| item.text(name)).collect()
    }

    pub fn objects(&self, name: &str) -> SqsResult<Vec<&Input>> {
        let items = self.list(name)?.iter();
        items.map(|item| item.object(name)).collect()
    }

    /// A map of strings, sorted by its keys, which are distinct.
    pub fn text_map(&self, name: &str) -> SqsResult<Vec<(&str, &str)>> {
        let entries = self.map(name)?.iter();
        entries
            .map(|(key, value)| Ok((key.as_str(), value.text(key)?)))
            .collect()
    }

    /// A map of objects, sorted by its keys, which are distinct.
    pub fn object_map(&self, name: &str) -> SqsResult<Vec<(&str, &Input)>> {
        let entries = self.map(name)?.iter();
        entries
            .map(|(key, value)| Ok((key.as_str(), value.object(key)?)))
            .collect()
    }

    /// Whether the parameter is there, and is not an empty list or an empty string.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| match value {
            Value::List(items) => !items.is_empty(),
            Value::Text(text) => !text.is_empty(),
            _ => true,
        })
    }

    /// The length of all the text in it.
    pub fn text_bytes(&self) -> usize {
        let fields = self.0.iter();
        fields
            .map(|(name, value)| name.len() + value.text_bytes())
            .sum()
    }

    fn get(&self, name: &str) -> Option<&Value> {
        let (_, value) = self.0.iter().find(|(key, _)| key == name)?;
        Some(value).filter(|value| !matches!(value, Value::Null))
    }

    fn list(&self, name: &str) -> SqsResult<&[Value]> {
        match self.get(name) {
            None => Ok(&[]),
            Some(Value::List(items)) => Ok(items),
            // This is how botocore writes an empty list in Query.
            Some(Value::Text(text)) if text.is_empty() => Ok(&[]),
            Some(_) => Err(wrong_type(name, "a list")),
        }
    }

    fn map(&self, name: &str) -> SqsResult<&[(String, Value)]> {
        match self.get(name) {
            None => Ok(&[]),
            Some(Value::Object(map)) => Ok(&map.0),
            // PHP writes an empty map as it writes an empty list.
            Some(Value::List(items)) if items.is_empty() => Ok(&[]),
            Some(_) => Err(wrong_type(name, "a map")),
        }
    }
}

impl Value {
    pub(super) fn of_bytes(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes).map_or(Self::NotUnicode, Self::Text)
    }

    fn text_bytes(&self) -> usize {
        match self {
            Self::Null | Self::NotUnicode => 0,
            Self::Text(text) | Self::Scalar(text) => text.len(),
            Self::List(items) => items.iter().map(Self::text_bytes).sum(),
            Self::Object(object) => object.text_bytes(),
        }
    }

    fn text(&self, name: &str) -> SqsResult<&str> {
        match self {
            Self::Text(text) => Ok(text),
            Self::NotUnicode => Err(not_unicode(name)),
            _ => Err(wrong_type(name, "a string")),
        }
    }

    fn object(&self, name: &str) -> SqsResult<&Input> {
        match self {
            Self::Object(object) => Ok(object),
            _ => Err(wrong_type(name, "an object")),
        }
    }
}

fn not_unicode(name: &str) -> SqsError {
    let kind = match name {
        "MessageBody" => Kind::InvalidMessageContents,
        _ => Kind::InvalidParameterValue,
    };
    let name = excerpt(name);
    let problem = format!("A value of {name} is not UTF-8, or has half a surrogate pair.");
    SqsError::new(kind, problem)
}

fn wrong_type(name: &str, expected: &str) -> SqsError {
    let name = excerpt(name);
    SqsError::invalid(format!(
        "A value of {name} has the wrong type. It must be {expected}."
    ))
}

pub(super) fn given_twice(name: &str) -> String {
    format!("{:?} is given twice", excerpt(name))
}

pub(super) fn too_many_values() -> String {
    format!("it has more than {VALUES_MAX} values")
}

pub(super) fn too_deep() -> String {
    format!("it is nested more than {DEPTH_MAX} deep")
}
