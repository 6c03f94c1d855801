//! Idempotency keys: a post or claim that is repeated with its key gets its first answer.
//!
//! The state machine keeps the answer under a hash of the key. Beside it is a fingerprint of the
//! request, by which it refuses a key that comes back with a different one.

use quorate_state_machine::proto::Idempotency;
use ring::digest::{Context, SHA256};

use crate::error::{Error, Result};
use crate::names::Queue;

const KEY_BYTES_MAX: usize = 255;

/// 128 bits of a hash that no client can steer. Each part goes in with its length, so that none
/// can pass for another.
pub(crate) fn hash(parts: &[&[u8]]) -> [u64; 2] {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    let digest = context.finish();
    let (words, _) = digest.as_ref().as_chunks();
    [words[0], words[1]].map(u64::from_be_bytes)
}

/// A checked key. It owns its text, so that a long body can be hashed on another thread.
pub struct IdempotencyKey {
    text: Vec<u8>,
    hash: [u64; 2],
    dialect: &'static str,
    window_s: u32,
}

/// A key together with the fingerprint of its post.
pub struct KeyedPost(pub(crate) Idempotency);

impl IdempotencyKey {
    pub(crate) fn new(
        queue: &Queue,
        key: &[u8],
        dialect: &'static str,
        window_s: u32,
    ) -> Result<Self> {
        if !(1..=KEY_BYTES_MAX).contains(&key.len()) {
            return Err(Error::IdempotencyKeyLength {
                bytes: key.len(),
                bytes_max: KEY_BYTES_MAX,
            });
        }
        let hash = hash(&[queue.0.project.as_bytes(), queue.0.name.as_bytes(), key]);
        Ok(Self {
            text: key.to_vec(),
            hash,
            dialect,
            window_s,
        })
    }

    /// Goes through the whole body, so it belongs in the same step as parsing that.
    pub fn for_post(&self, request_body: &[u8]) -> KeyedPost {
        KeyedPost(self.with_request(b"post", request_body))
    }

    pub(crate) fn for_claim(&self, limit: u32, ttl_s: u32, grace_s: u32) -> Idempotency {
        let terms = [limit, ttl_s, grace_s].map(u32::to_be_bytes);
        self.with_request(b"claim", terms.as_flattened())
    }

    fn with_request(&self, kind: &[u8], request: &[u8]) -> Idempotency {
        let [key_high, key_low] = self.hash;
        // With the key mixed in, the stored hash is no help in guessing an encrypted body.
        let [fingerprint, _] = hash(&[&self.text, self.dialect.as_bytes(), kind, request]);
        Idempotency {
            key_high,
            key_low,
            fingerprint,
            window_s: self.window_s,
        }
    }
}
