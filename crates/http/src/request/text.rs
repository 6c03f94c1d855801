//! Turns bytes into text, however an editor or a shell has saved them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quorate_service::excerpt;

/// Goes by a byte-order mark, then by the zero bytes that UTF-16 gives an ASCII first character,
/// then by `declared`, and else takes UTF-8. An error completes the sentence "the input ...".
pub fn decode<'a>(bytes: &'a [u8], declared: Option<&str>) -> Result<Cow<'a, str>, String> {
    if is_utf_32(bytes) {
        return Err("is UTF-32; save it as UTF-8".into());
    }
    let (encoding, bytes) = match (bytes, Encoding::for_bom(bytes)) {
        ([0x1f, 0x8b, ..], _) => return Err("is gzip data, not text".into()),
        (_, Some((encoding, mark_length))) => (encoding, &bytes[mark_length..]),
        ([1..=0x7f, 0, ..], _) => (UTF_16LE, bytes),
        ([0, 1..=0x7f, ..], _) => (UTF_16BE, bytes),
        _ => (declared.map_or(Ok(UTF_8), encoding_for)?, bytes),
    };

    if encoding == UTF_8 {
        return check_utf_8(bytes).map(Cow::Borrowed);
    }
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| format!("is not valid {}", encoding.name()))
}

/// By its byte-order mark, or by the zero bytes around an ASCII first character.
fn is_utf_32(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..])
        || matches!(bytes, [0, 0, 0, 1..=0x7f, ..] | [1..=0x7f, 0, 0, 0, ..])
}

fn check_utf_8(bytes: &[u8]) -> Result<&str, String> {
    str::from_utf8(bytes).map_err(|error| {
        let valid = &bytes[..error.valid_up_to()];
        let (line, column) = line_and_column(&String::from_utf8_lossy(valid));
        let byte = bytes[valid.len()];
        format!(
            "is not UTF-8: line {line}, column {column} has the byte {byte:#04x}; save it as UTF-8"
        )
    })
}

fn encoding_for(label: &str) -> Result<&'static Encoding, String> {
    // The web's table of labels would read these as windows-1252, and garble the UTF-8 that is
    // usually meant.
    if ["ascii", "us-ascii"]
        .iter()
        .any(|ascii| label.eq_ignore_ascii_case(ascii))
    {
        return Ok(UTF_8);
    }
    let known = Encoding::for_label_no_replacement(label.as_bytes());
    let known = known
        .or_else(|| Encoding::for_label_no_replacement(label.replace(['-', '_'], "").as_bytes()));
    known.ok_or_else(|| format!("has the unknown charset {:?}", excerpt(label)))
}

/// Where the character after `before` stands, counting from 1.
pub fn line_and_column(before: &str) -> (usize, usize) {
    let last_line = before.rsplit('\n').next().unwrap_or_default();
    (
        before.matches('\n').count() + 1,
        last_line.chars().count() + 1,
    )
}

pub fn count_bytes(bytes: &[u8], is_counted: impl Fn(u8) -> bool) -> usize {
    // Counting in bytes lets the compiler vectorise this. So does wrapping, since a check for
    // overflow would be a branch.
    let count_in = |chunk: &[u8]| {
        chunk
            .iter()
            .map(|&byte| u8::from(is_counted(byte)))
            .fold(0, u8::wrapping_add)
    };
    bytes
        .chunks(128)
        .map(|chunk| usize::from(count_in(chunk)))
        .sum()
}
