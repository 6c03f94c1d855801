//! What rides in front of a message's body: its attributes, and the name of its group.
//!
//! Being part of the stored body, an envelope is encrypted with it, counted with it, shared with it
//! and moved with it. The rules never look inside. A body is JSON, which cannot begin with a zero
//! byte, so that byte marks an envelope:
//!
//! ```text
//! 0x00 | length of the envelope, as a varint | the envelope | the body
//! ```

use bytes::{Buf, Bytes};
use prost::Message as _;

use crate::proto::Envelope;

const MARK: u8 = 0;

impl Envelope {
    /// The bytes to store for `body`.
    pub fn wrap(&self, body: &[u8]) -> Bytes {
        self.wrap_with(body.len(), |stored| stored.extend_from_slice(body))
    }

    /// The same for a body of about `body_bytes`, which `write_body` adds.
    pub fn wrap_with(&self, body_bytes: usize, write_body: impl FnOnce(&mut Vec<u8>)) -> Bytes {
        let length = self.encoded_len();
        let head_bytes = 1 + prost::length_delimiter_len(length) + length;

        let mut stored = Vec::with_capacity(head_bytes + body_bytes);
        stored.push(MARK);
        self.encode_length_delimited(&mut stored)
            .expect("a vector takes any write");
        write_body(&mut stored);
        stored.into()
    }

    /// Takes the envelope off a stored body that is in plain text, and gives it still encoded.
    pub fn take_from(stored: &mut Bytes) -> Option<Bytes> {
        if stored.first() != Some(&MARK) {
            return None;
        }

        let mut rest = stored.slice(1..);
        let length = prost::decode_length_delimiter(&mut rest).ok()?;
        let envelope = (length <= rest.len()).then(|| rest.copy_to_bytes(length))?;
        *stored = rest;
        Some(envelope)
    }

    /// For what [`take_from`](Self::take_from) gave. No bytes make an empty envelope.
    pub fn from_encoded(encoded: Bytes) -> Self {
        Self::decode(encoded).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_comes_out_as_it_went_in() {
        let envelope = Envelope {
            group: "g".repeat(300),
            ..Envelope::default()
        };
        let mut stored = envelope.wrap(b" [1] ");
        let encoded = Envelope::take_from(&mut stored).unwrap();
        assert_eq!(Envelope::from_encoded(encoded), envelope);
        assert_eq!(stored, " [1] ");

        assert_eq!(Envelope::take_from(&mut stored), None);
        assert_eq!(stored, " [1] ");
    }
}
