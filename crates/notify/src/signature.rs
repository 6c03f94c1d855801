//! A notification's id, and its signature as Standard Webhooks 1.0 specifies it.

use std::ops::RangeInclusive;

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use bytes::Bytes;
use quorate_state_machine::MessageId;
use quorate_state_machine::proto::SubscriptionRecord;
use ring::{digest, hmac};

const SECRET_PREFIX: &str = "whsec_";
const SECRET_BYTES: RangeInclusive<usize> = 24..=64;

/// Made from replicated state alone, so every leader gives a notification the same id.
///
/// A serial number would not do. Receivers drop an id that they have seen, and another cluster, or
/// this one after a restore, gives out the same serials again.
pub(crate) fn notification_id(
    subscription: &SubscriptionRecord,
    message: MessageId,
    stored_ms: u64,
) -> String {
    let parts = [
        subscription.id,
        subscription.created_ms,
        message.0,
        stored_ms,
    ];
    let hash = digest::digest(&digest::SHA256, parts.map(u64::to_be_bytes).as_flattened());
    format!("msg_{}", hex::encode(&hash.as_ref()[..16]))
}

#[derive(Clone)]
pub(crate) struct Secret(hmac::Key);

impl Secret {
    /// The error does not quote the text.
    pub fn parse(text: &str) -> Result<Self, String> {
        let key = text
            .strip_prefix(SECRET_PREFIX)
            .and_then(|key| STANDARD_NO_PAD.decode(key.trim_end_matches('=')).ok())
            .filter(|key| SECRET_BYTES.contains(&key.len()));
        let key = key.ok_or_else(|| {
            format!(
                "options.secret must be {SECRET_PREFIX} and then {} to {} random bytes in base64",
                SECRET_BYTES.start(),
                SECRET_BYTES.end()
            )
        })?;
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &key)))
    }

    /// The value of the header `webhook-signature`.
    pub fn sign(&self, id: &str, unix_s: u64, body: impl Iterator<Item = Bytes>) -> String {
        let mut signer = hmac::Context::with_key(&self.0);
        signer.update(format!("{id}.{unix_s}.").as_bytes());
        for part in body {
            signer.update(&part);
        }
        format!("v1,{}", STANDARD.encode(signer.sign()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_has_the_prefix_and_a_length_that_the_specification_allows() {
        let secret = |bytes| format!("whsec_{}", STANDARD.encode(vec![0xfb; bytes]));
        for good in [&secret(24), &secret(64), secret(32).trim_end_matches('=')] {
            assert!(Secret::parse(good).is_ok(), "{good}");
        }
        for bad in [
            &secret(23),
            &secret(65),
            &secret(32)[6..],
            "whsec_",
            &secret(32).replace('+', "-"),
        ] {
            assert!(Secret::parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_serial_that_is_given_out_again_makes_another_id() {
        let id =
            |stored_ms| notification_id(&SubscriptionRecord::default(), MessageId(7), stored_ms);
        assert_eq!(id(1), id(1));
        assert_ne!(id(1), id(2));
    }
}
