//! Walks a request's JSON one level at a time. Values stay text, so a body is never parsed into a
//! tree.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::text::{count_bytes, line_and_column};
use crate::error::{ApiError, ApiResult, excerpt, not_in_range};

/// Each item takes far more memory than its text. This also bounds the messages of a post.
const ITEMS_MAX: usize = 100_000;
/// More than the largest metadata can have.
const KEYS_MAX: usize = 250_000;

/// The text of one JSON value.
#[derive(Clone, Copy)]
pub(crate) struct Json<'a> {
    text: &'a str,
    /// The whole request, for saying where an error is.
    document: &'a str,
}

pub(crate) struct Object<'a>(pub Vec<(Cow<'a, str>, Json<'a>)>);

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
        match whole_number(self.text) {
            Some(number) => u32::try_from(number)
                .ok()
                .filter(|number| range.contains(number))
                .ok_or_else(|| ApiError::invalid(not_in_range(what, self.text, &range))),
            None => Err(ApiError::invalid_body(not_in_range(
                what, self.text, &range,
            ))),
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
        serde_json::from_str(self.text).map_err(|error| {
            // serde_json counts bytes from the start of this value; people count characters in the
            // whole request.
            let line_start: usize = self
                .text
                .split_inclusive('\n')
                .take(error.line().saturating_sub(1))
                .map(str::len)
                .sum();
            let value_start = self.text.as_ptr() as usize - self.document.as_ptr() as usize;
            let offset = value_start + line_start + error.column().saturating_sub(1);
            let (line, column) =
                line_and_column(&self.document[..self.document.floor_char_boundary(offset)]);
            let message = error.to_string();
            let cause = message
                .rsplit_once(" at line ")
                .map_or(&*message, |(cause, _)| cause);
            ApiError::invalid_body(format!(
                "the body is not valid JSON: {} at line {line}, column {column}",
                excerpt(cause)
            ))
        })
    }

    /// Broken syntax is the likelier mistake, so it is reported first.
    fn wrong_type(self, what: impl Display, wanted: &str) -> ApiError {
        self.parse::<IgnoredAny>().err().unwrap_or_else(|| {
            // The value is not quoted, since it may be a message's body in the wrong place.
            let found = match self.text.as_bytes().first() {
                Some(b'{') => "an object",
                Some(b'[') => "an array",
                Some(b'"') => "a string",
                Some(b't' | b'f' | b'n') => self.text,
                _ => "a number",
            };
            ApiError::invalid_body(format!("{what} is {found}, but must be {wanted}"))
        })
    }
}

impl<'a> Object<'a> {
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

/// Exact, unlike a float, and saturating. `None` unless `text` is a JSON number without a fraction.
fn whole_number(text: &str) -> Option<i64> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }
    let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    if !unsigned.starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent = exponent
        .parse::<i32>()
        .unwrap_or(if exponent.starts_with('-') {
            i32::MIN
        } else {
            i32::MAX
        });
    let (integer, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [integer, fraction].concat();
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Some(0);
    }
    let zeros = i64::from(exponent) + integer.len() as i64 - significant.len() as i64;
    let scale = 10_i64.saturating_pow(u32::try_from(zeros).ok()?);
    Some(
        sign * significant
            .parse()
            .unwrap_or(i64::MAX)
            .saturating_mul(scale),
    )
}

/// Nothing here recurses, but the consumers who read the message may.
fn check_depth(document: &str, depth_max: u32) -> ApiResult<()> {
    // Few documents have enough brackets to need more than a count.
    if count_bytes(document.as_bytes(), |byte| byte | 0x20 == b'{') <= depth_max as usize {
        return Ok(());
    }
    let (mut depth, mut in_string, mut escaped) = (0_u32, false, false);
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
            let problem = format!(
                "the body is nested deeper than the limit of {depth_max} at line {line}, column {column}"
            );
            return Err(ApiError::invalid_body(problem));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::whole_number;

    #[test]
    fn a_whole_number_is_read_exactly_however_it_is_spelled() {
        for text in [
            "60",
            "60.0",
            "6e1",
            "6E+1",
            "0.6e2",
            "6000e-2",
            "60.000000000000000000000",
        ] {
            assert_eq!(whole_number(text), Some(60), "{text}");
        }
        for text in [
            "60.5",
            "60.00000000000000000001",
            "6e-1",
            "1e-99999999999",
            "\"60\"",
            "true",
            "[60]",
        ] {
            assert_eq!(whole_number(text), None, "{text}");
        }
        assert_eq!(whole_number("-0.0"), Some(0));
        assert_eq!(whole_number("1e400"), Some(i64::MAX));
        assert_eq!(whole_number("-99999999999999999999"), Some(-i64::MAX));
    }
}
