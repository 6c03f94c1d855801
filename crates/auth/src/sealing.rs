//! Encrypts message bodies with XChaCha20-Poly1305, whose nonces are long enough to be drawn at
//! random.
//!
//! A sealed body is its nonce and then its ciphertext. The project is authenticated with it, and
//! the queue is not, since a message may move to another.

use std::path::Path;

use bytes::Bytes;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use quorate_state_machine::Message;
use quorate_state_machine::proto::NewMessage;

use crate::{Digest, digest, read_secret};

const NONCE_BYTES: usize = 24;

struct Key {
    id: u32,
    cipher: XChaCha20Poly1305,
    signing_secret: Digest,
}

/// The first key encrypts.
#[derive(Default)]
pub struct Keyring(Vec<Key>);

impl Keyring {
    pub fn load(path: Option<&Path>) -> Result<Self, String> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        Self::parse(&read_secret(path)?)
            .map_err(|problem| format!("{path:?} {problem}; `quorate secret` makes one"))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let lines = text
            .lines()
            .map(str::trim)
            .zip(1..)
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
        let keys = lines.map(|(line, number)| {
            let mut key = [0; 32];
            hex::decode_to_slice(line, &mut key)
                .map_err(|_| format!("has no key of 64 hex digits on line {number}"))?;
            let [a, b, c, d, ..] = digest(&[b"quorate key id", &key[..]].concat());
            // 0 marks a body that is not sealed.
            let id = u32::from_be_bytes([a, b, c, d]).max(1);
            Ok(Key {
                id,
                cipher: XChaCha20Poly1305::new(&key.into()),
                signing_secret: digest(&[b"quorate signing key", &key[..]].concat()),
            })
        });
        let keys = keys.collect::<Result<Vec<_>, String>>()?;
        if keys.is_empty() {
            Err("holds no key".into())
        } else {
            Ok(Self(keys))
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn key_ids(&self) -> Vec<u32> {
        self.0.iter().map(|key| key.id).collect()
    }

    pub(crate) fn signing_secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|key| &key.signing_secret[..])
    }

    /// False, with the message unchanged, if there is no key.
    #[must_use]
    pub fn seal(&self, project: &str, message: &mut NewMessage) -> bool {
        let Some(Key {
            id: key_id, cipher, ..
        }) = self.0.first()
        else {
            return false;
        };
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let Ok(sealed) = cipher.encrypt(
            &XNonce::from(nonce),
            Payload {
                msg: &message.body,
                aad: project.as_bytes(),
            },
        ) else {
            return false;
        };
        (message.key_id, message.body) = (*key_id, [&nonce[..], &sealed].concat().into());
        true
    }

    /// False if the body is sealed and no key here opens it.
    #[must_use]
    pub fn open(&self, project: &str, message: &mut Message) -> bool {
        if message.key_id == 0 {
            return true;
        }
        let Some((nonce, sealed)) = message.body.split_first_chunk::<NONCE_BYTES>() else {
            return false;
        };
        let mut ciphers = self.0.iter().filter(|key| key.id == message.key_id);
        let opened = ciphers.find_map(|Key { cipher, .. }| {
            cipher
                .decrypt(
                    &XNonce::from(*nonce),
                    Payload {
                        msg: sealed,
                        aad: project.as_bytes(),
                    },
                )
                .ok()
        });
        opened
            .map(|body| (message.key_id, message.body) = (0, Bytes::from(body)))
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use quorate_state_machine::MessageId;

    use super::*;

    #[test]
    fn a_body_opens_only_unchanged_in_its_project_with_its_key() {
        let (old, new) = ("11".repeat(32), "22".repeat(32));
        let mut posted = NewMessage {
            body: "\"secret\"".into(),
            ..NewMessage::default()
        };
        assert!(Keyring::parse(&old).unwrap().seal("mine", &mut posted));
        let open = |keys: &str, project, body: Bytes| {
            let mut message = Message {
                id: MessageId(1),
                position: 1,
                ttl_s: 1,
                age_s: 0,
                claim: None,
                claim_count: 0,
                key_id: posted.key_id,
                body,
            };
            Keyring::parse(keys)
                .unwrap()
                .open(project, &mut message)
                .then_some(message.body)
        };
        assert_eq!(
            open(
                &format!("{new}\r\n# retired\r\n{old}"),
                "mine",
                posted.body.clone()
            )
            .unwrap(),
            "\"secret\""
        );
        assert_eq!(open(&new, "mine", posted.body.clone()), None);
        assert_eq!(open(&old, "theirs", posted.body.clone()), None);
        assert_eq!(
            open(&old, "mine", posted.body.slice(..posted.body.len() - 1)),
            None
        );
    }
}
