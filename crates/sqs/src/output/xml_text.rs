//! Escapes text for XML, at once or while the reply is sent.
//!
//! Escaping can make a text five times as long. The reply budget has admitted a receive by the size
//! of its messages, so a reply that was escaped whole would take five times what was allowed.

use bytes::Bytes;
use quorate_http::reply::{Content, Piecewise};
use quorate_http::text::count_bytes;

use crate::message::characters::is_allowed;

/// How much text is escaped at a time. A shorter text is never put off.
const PIECE_BYTES: usize = 8 << 10;
/// As in `&amp;`.
const ESCAPE_BYTES_MAX: usize = 5;

/// A document that is written from left to right.
#[derive(Default)]
pub(super) struct XmlText {
    /// Each text that is put off, after the finished XML that comes before it.
    put_off: Vec<(String, String)>,
    /// The finished XML after the last of those.
    tail: String,
}

impl XmlText {
    pub fn markup<const N: usize>(&mut self, parts: [&str; N]) {
        self.tail.extend(parts);
    }

    pub fn text(&mut self, text: &str) {
        if text.len() <= PIECE_BYTES || !grows_much(text) {
            return escape(text, &mut self.tail);
        }
        let mut before = std::mem::take(&mut self.tail);
        before.shrink_to_fit();
        self.put_off.push((before, text.to_owned()));
    }

    pub fn into_content(mut self) -> Content {
        // The reply budget counts the length, and growth may have left twice that.
        self.tail.shrink_to_fit();
        if self.put_off.is_empty() {
            return Content::Whole(self.tail.into());
        }

        let mut length_bytes = self.tail.len();
        let mut held_bytes = self.tail.len() + PIECE_BYTES * ESCAPE_BYTES_MAX;
        for (before, text) in &self.put_off {
            length_bytes += before.len() + escaped_bytes(text);
            held_bytes += before.len() + text.len();
        }

        let pieces = self
            .put_off
            .into_iter()
            .flat_map(|(before, text)| std::iter::once(before).chain(escaped_pieces(text)))
            .chain([self.tail])
            .map(Bytes::from);
        Content::Piecewise(Piecewise {
            length_bytes,
            held_bytes,
            pieces: Box::new(pieces),
        })
    }
}

/// Whether escaping may add over a quarter.
fn grows_much(text: &str) -> bool {
    let may_grow = |byte| matches!(byte, b'&' | b'<' | b'>') || (byte < b' ' && byte != b'\n');
    count_bytes(text.as_bytes(), may_grow) * (ESCAPE_BYTES_MAX - 1) > text.len() / 4
}

fn escaped_pieces(text: String) -> impl Iterator<Item = String> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let end = text.floor_char_boundary(start + PIECE_BYTES);
        let mut piece = String::new();
        escape(&text[start..end], &mut piece);
        start = end;
        Some(piece).filter(|piece| !piece.is_empty())
    })
}

fn escape(text: &str, out: &mut String) {
    out.reserve(text.len());
    for character in text.chars() {
        match replacement(character) {
            Some(replacement) => out.push_str(replacement),
            None => out.push(character),
        }
    }
}

fn escaped_bytes(text: &str) -> usize {
    let bytes = |character: char| replacement(character).map_or(character.len_utf8(), str::len);
    text.chars().map(bytes).sum()
}

fn replacement(character: char) -> Option<&'static str> {
    match character {
        '&' => Some("&amp;"),
        '<' => Some("&lt;"),
        '>' => Some("&gt;"),
        // A parser would make a line feed of it.
        '\r' => Some("&#xD;"),
        _ if is_allowed(character) => None,
        // XML has no way to write it. No message has one, but an error may quote one.
        _ => Some("\u{FFFD}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_that_escaping_multiplies_is_held_as_it_is() {
        let text = "&€\r<".repeat(100_000);
        let mut xml = XmlText::default();
        xml.markup(["<a>"]);
        xml.text(&text);
        xml.markup(["</a>"]);

        let Content::Piecewise(reply) = xml.into_content() else {
            panic!("the reply was escaped whole");
        };
        let expected = format!("<a>{}</a>", "&amp;€&#xD;&lt;".repeat(100_000));
        assert_eq!(reply.length_bytes, expected.len());
        assert!((text.len()..text.len() + 50_000).contains(&reply.held_bytes));

        let pieces: Vec<Bytes> = reply.pieces.collect();
        assert!(pieces.iter().all(|piece| piece.len() <= 40_960));
        assert!(pieces.concat() == expected.as_bytes());
    }
}
