//! The `Idempotency-Key` header.

use quorate_state_machine::proto::Idempotency;
use ring::digest::{Context, SHA256};

use crate::call::Call;
use crate::error::{ApiError, ApiResult};

const KEY_BYTES_MAX: usize = 255;

/// 128 bits of a hash that no client can steer. Each part goes in with its length, so that none can pass for another.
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

/// `request` is all that makes this request what it is, apart from its queue and the API's version.
pub(crate) fn of(call: &Call<'_>, request: &[&[u8]]) -> ApiResult<Option<Idempotency>> {
    let Some(key) = call.request.headers.get("idempotency-key").map(|key| key.as_bytes()) else { return Ok(None) };
    if !(1..=KEY_BYTES_MAX).contains(&key.len()) {
        return Err(ApiError::invalid(format!(
            "Idempotency-Key has {} bytes, but may have 1 to {KEY_BYTES_MAX}",
            key.len()
        )));
    }
    let [key_high, key_low] = hash(&[call.queue.project.as_bytes(), call.queue.name.as_bytes(), key]);
    // With the key mixed in, the stored hash is no help in guessing an encrypted body.
    let [fingerprint, _] = hash(&[&[key, call.version.root().as_bytes()], request].concat());
    Ok(Some(Idempotency { key_high, key_low, fingerprint, window_s: call.limits().idempotency_window }))
}
