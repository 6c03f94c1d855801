//! Encrypts message bodies with XChaCha20-Poly1305, whose nonces are long enough to be drawn at
//! random.
//!
//! An encrypted body is its nonce and then its ciphertext. The project is authenticated with it,
//! and the queue is not, since a message may move to another.

use std::path::Path;

use bytes::Bytes;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use quorate_state_machine::Message;
use quorate_state_machine::proto::NewMessage;

use crate::secret::{Digest, digest, read_secret};

const NONCE_BYTES: usize = 24;

struct Key {
    /// Stored with each body that the key has encrypted.
    id: u32,
    cipher: XChaCha20Poly1305,
    signing_secret: Digest,
}

impl Key {
    fn new(secret: [u8; 32]) -> Self {
        let derive = |purpose: &[u8]| digest(&[purpose, &secret].concat());
        let [a, b, c, d, ..] = derive(b"quorate key id");
        Self {
            // 0 marks a body that is not encrypted.
            id: u32::from_be_bytes([a, b, c, d]).max(1),
            cipher: XChaCha20Poly1305::new(&secret.into()),
            signing_secret: derive(b"quorate signing key"),
        }
    }
}

/// A node's encryption keys. The first encrypts, and the others still decrypt older bodies.
#[derive(Default)]
pub struct Keyring(Vec<Key>);

impl Keyring {
    /// Reads `--encryption-key-file`. Without one, the keyring is empty.
    pub fn load(path: Option<&Path>) -> Result<Self, String> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        Self::parse(&read_secret(path)?)
            .map_err(|problem| format!("{path:?} {problem}; `quorate secret` makes one"))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut keys = Vec::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let mut secret = [0; 32];
            hex::decode_to_slice(line, &mut secret)
                .map_err(|_| format!("has no key of 64 hex digits on line {number}"))?;
            keys.push(Key::new(secret));
        }

        if keys.is_empty() {
            return Err("holds no key".into());
        }
        Ok(Self(keys))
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
    pub fn encrypt(&self, project: &str, message: &mut NewMessage) -> bool {
        let Some(key) = self.0.first() else {
            return false;
        };

        let nonce: [u8; NONCE_BYTES] = rand::random();
        let payload = Payload {
            msg: &message.body,
            aad: project.as_bytes(),
        };
        let Ok(ciphertext) = key.cipher.encrypt(&XNonce::from(nonce), payload) else {
            return false;
        };

        message.key_id = key.id;
        message.body = [&nonce[..], &ciphertext].concat().into();
        true
    }

    /// False, with the message unchanged, if its body is encrypted and no key here decrypts it.
    #[must_use]
    pub fn decrypt(&self, project: &str, message: &mut Message) -> bool {
        if message.key_id == 0 {
            return true;
        }
        let Some((nonce, ciphertext)) = message.body.split_first_chunk::<NONCE_BYTES>() else {
            return false;
        };

        // Two keys may have the same id.
        let mut keys = self.0.iter().filter(|key| key.id == message.key_id);
        let decrypt = |key: &Key| {
            let payload = Payload {
                msg: ciphertext,
                aad: project.as_bytes(),
            };
            key.cipher.decrypt(&XNonce::from(*nonce), payload).ok()
        };
        let Some(body) = keys.find_map(decrypt) else {
            return false;
        };

        message.key_id = 0;
        message.body = Bytes::from(body);
        true
    }
}

#[cfg(test)]
mod tests {
    use quorate_state_machine::MessageId;

    use super::*;

    #[test]
    fn a_body_decrypts_only_unchanged_in_its_project_with_its_key() {
        let old = "11".repeat(32);
        let new = "22".repeat(32);
        let mut posted = NewMessage {
            body: "\"secret\"".into(),
            ..NewMessage::default()
        };
        assert!(Keyring::parse(&old).unwrap().encrypt("mine", &mut posted));

        let decrypt = |keys: &str, project, body: Bytes| {
            let mut message = Message {
                id: MessageId(1),
                position: 1,
                ttl_s: 1,
                age_s: 0,
                claim: None,
                claim_count: 0,
                key_id: posted.key_id,
                body,
                details: None,
            };
            Keyring::parse(keys)
                .unwrap()
                .decrypt(project, &mut message)
                .then_some(message.body)
        };

        let body = posted.body.clone();
        let both = format!("{new}\r\n# retired\r\n{old}");
        assert_eq!(decrypt(&both, "mine", body.clone()).unwrap(), "\"secret\"");
        assert_eq!(decrypt(&new, "mine", body.clone()), None);
        assert_eq!(decrypt(&old, "theirs", body.clone()), None);
        assert_eq!(decrypt(&old, "mine", body.slice(..body.len() - 1)), None);
    }
}
