//! Zaqar's message checksum: the MD5 of the body as Python's `json.dumps` would write it.

use std::fmt::Write;

use md5::{Digest, Md5};

/// `body` must be valid JSON.
pub(crate) fn checksum(body: &[u8]) -> String {
    let digest = Md5::digest(as_python_writes_it(&String::from_utf8_lossy(body)));
    format!("MD5:{:032x}", u128::from_be_bytes(digest.into()))
}

fn as_python_writes_it(json: &str) -> String {
    let mut out = String::with_capacity(json.len());
    let mut rest = json;
    while let Some(first) = rest.chars().next() {
        let mut length = first.len_utf8();
        match first {
            ' ' | '\t' | '\r' | '\n' => {}
            ',' | ':' => out.extend([first, ' ']),
            '"' => length = write_string(rest, &mut out),
            '-' | '0'..='9' => {
                let ends_number = |next| !matches!(next, '0'..='9' | '-' | '+' | '.' | 'e' | 'E');
                length = rest.find(ends_number).unwrap_or(rest.len());
                write_number(&rest[..length], &mut out);
            }
            _ => out.push(first),
        }
        rest = &rest[length..];
    }
    out
}

/// Writes the string that `json` begins with, and gives its length there.
fn write_string(json: &str, out: &mut String) -> usize {
    let mut chars = json[1..].chars();
    out.push('"');
    while let Some(next) = chars.next().filter(|&next| next != '"') {
        if next != '\\' {
            for &mut unit in next.encode_utf16(&mut [0; 2]) {
                write_unit(unit, out);
            }
            continue;
        }
        match chars.next() {
            Some('u') => {
                let digits: String = chars.by_ref().take(4).collect();
                write_unit(u16::from_str_radix(&digits, 16).unwrap_or(0), out);
            }
            Some('/') => out.push('/'),
            escape => out.extend(std::iter::once('\\').chain(escape)),
        }
    }
    out.push('"');
    json.len() - chars.as_str().len()
}

fn write_unit(unit: u16, out: &mut String) {
    match u8::try_from(unit).map(char::from) {
        Ok(quoted @ ('"' | '\\')) => out.extend(['\\', quoted]),
        Ok('\n') => out.push_str("\\n"),
        Ok('\r') => out.push_str("\\r"),
        Ok('\t') => out.push_str("\\t"),
        Ok('\x08') => out.push_str("\\b"),
        Ok('\x0c') => out.push_str("\\f"),
        Ok(plain @ ' '..='~') => out.push(plain),
        _ => write!(out, "\\u{unit:04x}").unwrap_or_default(),
    }
}

fn write_number(text: &str, out: &mut String) {
    if !text.contains(['.', 'e', 'E']) {
        return out.push_str(if text == "-0" { "0" } else { text });
    }

    let float: f64 = text.parse().unwrap_or_default();
    let scientific = format!("{float:e}");
    let parts = scientific.split_once('e');
    let parts = parts.and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?)));

    // Python writes an exponent only outside this range.
    let written = match parts {
        None => write!(out, "{}Infinity", if float < 0.0 { "-" } else { "" }),
        Some((_, -4..16)) => write!(
            out,
            "{float}{}",
            if float.fract() == 0.0 { ".0" } else { "" }
        ),
        Some((digits, exponent)) => write!(out, "{digits}e{exponent:+03}"),
    };
    written.unwrap_or_default();
}

#[cfg(test)]
mod tests {
    use super::*;

    // The expected texts are the output of Python 3.11's json.dumps(json.loads(input)).
    #[test]
    fn bodies_are_rewritten_as_python_would() {
        let cases = [
            (
                r#"{"b":1,  "a" :[true,null,{}]}"#,
                r#"{"b": 1, "a": [true, null, {}]}"#,
            ),
            (
                r#""é😀\u00E9\/\u0041\u000a\"\u007f, :""#,
                r#""\u00e9\ud83d\ude00\u00e9/A\n\"\u007f, :""#,
            ),
            (
                "[1.50,1e2,-0,-0.0,1E16,1e15,0.0001,1.5e-5]",
                "[1.5, 100.0, 0, -0.0, 1e+16, 1000000000000000.0, 0.0001, 1.5e-05]",
            ),
            (
                "[1e400,-1e400,9007199254740993]",
                "[Infinity, -Infinity, 9007199254740993]",
            ),
        ];
        for (input, expected) in cases {
            assert_eq!(as_python_writes_it(input), expected);
        }
    }
}
