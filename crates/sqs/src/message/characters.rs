//! The characters that SQS carries, which are those of XML 1.0.

use quorate_http::text::count_bytes;

use crate::error::{SqsError, SqsResult};
use crate::input::Input;

const ID_CHARS_MAX: usize = 128;

pub(crate) fn is_allowed(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

/// Completes the sentence "The message body ...", if the text has a character that is not allowed.
pub(crate) fn problem_with(text: &str) -> Option<String> {
    let code = u32::from(first_forbidden(text)?);
    Some(format!(
        "has the character #x{code:X}. The allowed characters are #x9, #xA, #xD, #x20 to #xD7FF, \
         #xE000 to #xFFFD and #x10000 to #x10FFFF."
    ))
}

fn first_forbidden(text: &str) -> Option<char> {
    // Counting bytes is far faster than decoding them. U+FFFE and U+FFFF begin with 0xEF.
    let is_suspect = |byte| (byte < b' ' && !matches!(byte, b'\t' | b'\n' | b'\r')) || byte == 0xEF;
    if count_bytes(text.as_bytes(), is_suspect) == 0 {
        return None;
    }
    text.chars().find(|&character| !is_allowed(character))
}

/// The id of a group, of a deduplication or of an attempt.
pub(crate) fn id<'a>(input: &'a Input, name: &str) -> SqsResult<Option<&'a str>> {
    let is_valid = |id: &str| {
        (1..=ID_CHARS_MAX).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic())
    };
    match input.text(name)? {
        Some(id) if !is_valid(id) => {
            let reason = format!(
                "{name} can only include alphanumeric and punctuation characters. 1 to \
                 {ID_CHARS_MAX} in length."
            );
            Err(SqsError::invalid_value(name, id, reason))
        }
        id => Ok(id),
    }
}

/// What SQS shows of a body that REST posted: the text of a string, if SQS can carry that, and
/// else the JSON.
pub(crate) fn body_from_rest(json: &[u8]) -> String {
    match serde_json::from_slice::<String>(json) {
        Ok(text) if can_carry(&text) => text,
        _ => escape_noncharacters(String::from_utf8_lossy(json).into_owned()),
    }
}

/// The same rule for other text that REST posted, such as the value of an attribute.
pub(crate) fn text_from_rest(text: String) -> String {
    if can_carry(&text) {
        return text;
    }
    escape_noncharacters(serde_json::Value::String(text).to_string())
}

fn can_carry(text: &str) -> bool {
    !text.is_empty() && first_forbidden(text).is_none()
}

/// JSON must escape control characters, but may have these two as they are.
fn escape_noncharacters(json: String) -> String {
    if first_forbidden(&json).is_none() {
        return json;
    }
    json.replace('\u{FFFE}', r"\ufffe")
        .replace('\u{FFFF}', r"\uffff")
}
