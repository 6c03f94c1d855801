//! The `Idempotency-Key` header.

use quorate_state_machine::proto::Idempotency;
use ring::digest::{Context, SHA256};

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::routes::Version;

const KEY_BYTES_MAX: usize = 255;

/// 128 bits of a hash that no client can steer. Each part goes in with its length, so that none can
/// pass for another.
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

/// A request's key, apart from the request so that a long body can be hashed on another thread.
pub(crate) struct Key {
    text: Vec<u8>,
    hash: [u64; 2],
    version: Version,
    window_s: u32,
}

impl Key {
    pub fn of(call: &Call<'_>) -> ApiResult<Option<Self>> {
        let Some(key) = call
            .request
            .headers
            .get("idempotency-key")
            .map(|key| key.as_bytes())
        else {
            return Ok(None);
        };
        if !(1..=KEY_BYTES_MAX).contains(&key.len()) {
            return Err(ApiError::invalid(format!(
                "Idempotency-Key has {} bytes, but may have 1 to {KEY_BYTES_MAX}",
                key.len()
            )));
        }
        let hash = hash(&[
            call.queue.project.as_bytes(),
            call.queue.name.as_bytes(),
            key,
        ]);
        Ok(Some(Self {
            text: key.to_vec(),
            hash,
            version: call.version,
            window_s: call.limits().idempotency_window,
        }))
    }

    /// `request` is all that makes this request what it is, apart from its queue and the API's
    /// version.
    pub fn with_request(&self, request: &[&[u8]]) -> Idempotency {
        let [key_high, key_low] = self.hash;
        // With the key mixed in, the stored hash is no help in guessing an encrypted body.
        let [fingerprint, _] =
            hash(&[&[&self.text[..], self.version.root().as_bytes()], request].concat());
        Idempotency {
            key_high,
            key_low,
            fingerprint,
            window_s: self.window_s,
        }
    }
}
