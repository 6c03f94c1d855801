//! Walks a request's JSON one level at a time. Values stay text, so a body is never parsed into a
//! tree.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use quorate_http::text::{self, count_bytes, line_and_column};
use quorate_service::{excerpt, not_in_range};
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::number::whole_number;
use crate::error::{ApiError, ApiResult};

/// Each item takes far more memory than its text. This also bounds the messages of a post.
const ITEMS_MAX: usize = 100_000;
/// More than the largest metadata can have.
const KEYS_MAX: usize = 250_000;

/// Turns a body into UTF-8. It is read as JSON whatever its media type, since plain `curl -d` calls
/// it a form.
pub(crate) fn decode<'a>(body: &'a [u8], charset: Option<&str>) -> ApiResult<Cow<'a, str>> {
    let refuse = |problem| ApiError::invalid_body(format!("the body {problem}"));
    text::decode(body, charset).map_err(refuse)
}

/// The text of one JSON value.
#[derive(Clone, Copy)]
pub(crate) struct Json<'a> {
    text: &'a str,
    /// The whole request, for saying where an error is.
    document: &'a str,
}

/// An object's fields, in the order given.
pub(crate) struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

// In these methods, `what` names the value in an error.
impl<'a> Json<'a> {
    /// `None` for a body that is only white space. The syntax is checked by the first `object` or
    /// `array`.
    pub fn document(document: &'a str, depth_max: u32) -> ApiResult<Option<Self>> {
        check_depth(document, depth_max)?;
        let text = document.trim_matches([' ', '\t', '\r', '\n']);
        Ok((!text.is_empty()).then_some(Self { text, document }))
    }

    pub fn text(self) -> &'a str {
        self.text
    }

    pub fn is_null(self) -> bool {
        self.text == "null"
    }

    pub fn object(self, what: impl Display) -> ApiResult<Object<'a>> {
        if !self.text.starts_with('{') {
            return Err(self.wrong_type(what, "an object"));
        }
        let Fields(fields) = self.parse()?;
        if fields.len() > KEYS_MAX {
            return Err(ApiError::invalid(format!(
                "{what} has over {KEYS_MAX} keys"
            )));
        }
        Ok(Object(
            fields
                .into_iter()
                .map(|(Key(key), value)| (key, self.part(value)))
                .collect(),
        ))
    }

    pub fn array(self, what: impl Display) -> ApiResult<Vec<Json<'a>>> {
        if !self.text.starts_with('[') {
            return Err(self.wrong_type(what, "an array"));
        }
        let Items { first, count } = self.parse()?;
        if count > ITEMS_MAX {
            return Err(ApiError::invalid(format!(
                "{what} has {count} items, but may have at most {ITEMS_MAX}"
            )));
        }
        Ok(first.into_iter().map(|value| self.part(value)).collect())
    }

    pub fn string(self, what: impl Display) -> ApiResult<String> {
        if self.text.starts_with('"') {
            self.parse()
        } else {
            Err(self.wrong_type(what, "a string"))
        }
    }

    pub fn boolean(self, what: impl Display) -> ApiResult<bool> {
        self.text
            .parse()
            .map_err(|_| self.wrong_type(what, "true or false"))
    }

    /// A whole number, however it is spelled: `60`, `60.0` or `6e1`.
    pub fn whole(self, what: impl Display, range: RangeInclusive<u32>) -> ApiResult<u32> {
        let problem = || not_in_range(&what, self.text, &range);
        match whole_number(self.text).map(u32::try_from) {
            Some(Ok(number)) if range.contains(&number) => Ok(number),
            Some(_) => Err(ApiError::invalid(problem())),
            None => Err(ApiError::invalid_body(problem())),
        }
    }

    /// For the small documents that the server itself must understand.
    pub fn tree(self) -> ApiResult<serde_json::Value> {
        self.parse()
    }

    fn part(self, value: &'a RawValue) -> Self {
        Self {
            text: value.get(),
            document: self.document,
        }
    }

    fn parse<T: Deserialize<'a>>(self) -> ApiResult<T> {
        serde_json::from_str(self.text).map_err(|error| self.syntax_error(&error))
    }

    fn syntax_error(self, error: &serde_json::Error) -> ApiError {
        // serde_json counts bytes from the start of this value. People count characters in the
        // whole request.
        let lines_before = self
            .text
            .split_inclusive('\n')
            .take(error.line().saturating_sub(1));
        let line_start: usize = lines_before.map(str::len).sum();
        let value_start = self.text.as_ptr() as usize - self.document.as_ptr() as usize;
        let offset = value_start + line_start + error.column().saturating_sub(1);
        let before = &self.document[..self.document.floor_char_boundary(offset)];
        let (line, column) = line_and_column(before);

        let message = error.to_string();
        let cause = message
            .rsplit_once(" at line ")
            .map_or(&*message, |(cause, _)| cause);
        let cause = excerpt(cause);
        ApiError::invalid_body(format!(
            "the body is not valid JSON: {cause} at line {line}, column {column}"
        ))
    }

    fn wrong_type(self, what: impl Display, wanted: &str) -> ApiError {
        // Broken syntax is the likelier mistake, so it is reported first.
        if let Err(syntax_error) = self.parse::<IgnoredAny>() {
            return syntax_error;
        }

        // The value is not quoted, since it may be a message's body in the wrong place.
        let found = match self.text.as_bytes().first() {
            Some(b'{') => "an object",
            Some(b'[') => "an array",
            Some(b'"') => "a string",
            Some(b't' | b'f' | b'n') => self.text,
            _ => "a number",
        };
        ApiError::invalid_body(format!("{what} is {found}, but must be {wanted}"))
    }
}

impl<'a> Object<'a> {
    pub fn fields(&self) -> impl Iterator<Item = (&str, Json<'a>)> {
        self.0.iter().map(|(key, value)| (&**key, *value))
    }

    /// The last value of a key, as most JSON readers have it.
    pub fn get_even_null(&self, key: &str) -> Option<Json<'a>> {
        self.0
            .iter()
            .rev()
            .find(|(known, _)| known == key)
            .map(|(_, value)| *value)
    }

    /// python-zaqarclient sends null for a field that it has no value for.
    pub fn get(&self, key: &str) -> Option<Json<'a>> {
        self.get_even_null(key).filter(|value| !value.is_null())
    }

    pub fn require(&self, key: &str, within: impl Display) -> ApiResult<Json<'a>> {
        self.get(key)
            .ok_or_else(|| ApiError::invalid_body(format!("{within} has no {key:?}")))
    }

    /// Refuses any other key.
    pub fn only(self, keys: &[&str]) -> ApiResult<Self> {
        match self.0.iter().find(|(key, _)| !keys.contains(&&**key)) {
            Some((key, _)) => Err(ApiError::invalid(format!(
                "the key {:?} is not one of {}",
                excerpt(key),
                keys.join(", ")
            ))),
            None => Ok(self),
        }
    }

    pub fn string(&self, key: &str) -> ApiResult<Option<String>> {
        self.get(key).map(|value| value.string(key)).transpose()
    }

    pub fn whole(&self, key: &str, range: RangeInclusive<u32>) -> ApiResult<Option<u32>> {
        self.get(key)
            .map(|value| value.whole(key, range))
            .transpose()
    }
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Keeps one more than an object may have.
struct Fields<'a>(Vec<(Key<'a>, &'a RawValue)>);

impl<'de: 'a, 'a> Deserialize<'de> for Fields<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields(Vec::new()))
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(field) = map.next_entry()? {
            if self.0.len() <= KEYS_MAX {
                self.0.push(field);
            }
        }
        Ok(self)
    }
}

/// Keeps as many as an array may have, and counts the rest.
#[derive(Default)]
struct Items<'a> {
    first: Vec<&'a RawValue>,
    count: usize,
}

impl<'de: 'a, 'a> Deserialize<'de> for Items<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Items::default())
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Items<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut items: S) -> Result<Self, S::Error> {
        while let Some(item) = items.next_element()? {
            self.count += 1;
            if self.count <= ITEMS_MAX {
                self.first.push(item);
            }
        }
        Ok(self)
    }
}

/// Nothing here recurses, but the consumers who read the message may.
fn check_depth(document: &str, depth_max: u32) -> ApiResult<()> {
    // Few documents have enough brackets to need more than a count.
    // `[` and `{` differ in one bit.
    let is_opening = |byte| byte | 0x20 == b'{';
    if count_bytes(document.as_bytes(), is_opening) <= depth_max as usize {
        return Ok(());
    }

    let mut depth = 0_u32;
    let mut in_string = false;
    let mut escaped = false;
    for (offset, byte) in document.bytes().enumerate() {
        match byte {
            _ if std::mem::take(&mut escaped) => {}
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > depth_max {
            let (line, column) = line_and_column(&document[..offset]);
            return Err(ApiError::invalid_body(format!(
                "the body is nested deeper than the limit of {depth_max} at line {line}, \
                 column {column}"
            )));
        }
    }
    Ok(())
}
