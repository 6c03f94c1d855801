//! Checks AWS Signature Version 4, with which the clients of SQS sign their requests.
//!
//! A client writes its request in a canonical form, and sends an HMAC of that under a key made from
//! its secret. The server does the same with the request that arrived, and compares. There are
//! three steps, so that most refusals come before the body is read: [`Signature::parse`],
//! [`Signature::check_scope`] and [`Signature::verify`].
//!
//! This is written on `ring`, since neither crate for it fits. `aws-sigv4` only signs, so reading a
//! signature, its times and the comparison would still be here, and it brings the AWS SDK's runtime
//! crates. `scratchstack-aws-signature` 0.11 verifies, but ignores `X-Amz-Expires`, and reads the
//! whole body before it looks for the key. `tests/sigv4.rs` holds this to what botocore signs.
//!
//! - `parse`: reads a signature from the `Authorization` header or from a presigned URL.
//! - `canonical`: writes the canonical form of a request.

mod canonical;
mod parse;

use http::request::Parts;
use jiff::{SignedDuration, Timestamp};
use ring::hmac;

use crate::secret::digest;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const SERVICE: &str = "sqs";
const TERMINATOR: &str = "aws4_request";
const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";
/// How far a client's clock may be from the cluster's, either way.
const SKEW_MAX: SignedDuration = SignedDuration::from_mins(15);

/// What a request says of its signature. None of it is known to be true.
#[derive(Debug, Clone)]
pub struct Signature {
    access_key_id: String,
    /// As `20260131`.
    day: String,
    region: String,
    service: String,
    /// Names joined by `;`.
    signed_headers: String,
    /// `None` unless the client sent 64 hex digits. An open node does not mind.
    hmac: Option<[u8; 32]>,
    /// `None` unless the client sent a time that can be read. An open node does not mind.
    signed_at: Option<Timestamp>,
    /// Only a presigned URL has one.
    life: Option<SignedDuration>,
}

/// Why a signature cannot be right. The texts are for the client, and quote only the times that it
/// sent and the names of its headers.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    /// A part is missing or malformed.
    #[error("{0}")]
    Incomplete(String),
    /// It is not for this request, service or time.
    #[error("{0}")]
    Mismatch(String),
}

fn incomplete(problem: impl Into<String>) -> SignatureError {
    SignatureError::Incomplete(problem.into())
}

fn mismatch(problem: impl Into<String>) -> SignatureError {
    SignatureError::Mismatch(problem.into())
}

/// The SHA-256 of a request's body.
#[derive(Debug, Clone, Copy)]
pub struct BodyHash([u8; 32]);

impl BodyHash {
    pub fn of(body: &[u8]) -> Self {
        Self(digest(body))
    }
}

impl Signature {
    /// Any text that the client chose.
    pub fn access_key_id(&self) -> &str {
        &self.access_key_id
    }

    /// It has only letters, digits and `-_.`, so it is safe in an ARN.
    pub fn region(&self) -> &str {
        &self.region
    }

    pub fn is_presigned(&self) -> bool {
        self.life.is_some()
    }

    /// Checks that the signature is for SQS and for about now.
    pub fn check_scope(&self, now: Timestamp) -> Result<(), SignatureError> {
        let signed_at = self.signed_at.ok_or_else(|| {
            incomplete("X-Amz-Date must give the time of signing, as in 20260131T120000Z")
        })?;
        if self.service != SERVICE {
            return Err(mismatch("the Credential must name the service sqs"));
        }
        if self.day != signed_at.strftime("%Y%m%d").to_string() {
            return Err(mismatch("the Credential must name the day of X-Amz-Date"));
        }

        // Some SDKs look for these openings, and then correct their clock by the reply's `Date`.
        let age = now.duration_since(signed_at);
        let life = self.life.unwrap_or(SKEW_MAX);
        if age > life {
            return Err(mismatch(format!(
                "Signature expired: it was made at {signed_at} and is good for {} seconds, but it \
                 is now {now:.0}",
                life.as_secs()
            )));
        }
        if age < -SKEW_MAX {
            return Err(mismatch(format!(
                "Signature not yet current: it is dated {signed_at}, but it is now {now:.0}"
            )));
        }
        Ok(())
    }

    /// Checks, in constant time, that the holder of `secret` signed this very request.
    pub fn verify(&self, secret: &str, head: &Parts, body: BodyHash) -> Result<(), SignatureError> {
        let request = canonical::request(self, head, body)?;
        let (Some(signed_at), Some(claimed)) = (self.signed_at, self.hmac) else {
            return Err(mismatch("the Signature must be 64 hex digits"));
        };

        let scope = [&*self.day, &self.region, &self.service, TERMINATOR];
        let text = format!(
            "{ALGORITHM}\n{}\n{}\n{}",
            signed_at.strftime(TIME_FORMAT),
            scope.join("/"),
            hex::encode(digest(&request))
        );

        hmac::verify(&signing_key(secret, scope), text.as_bytes(), &claimed).map_err(|_| {
            mismatch(
                "the signature does not match; check the secret access key, and that no proxy \
                 changes the Host header, the path or the body",
            )
        })
    }
}

fn signing_key(secret: &str, scope: [&str; 4]) -> hmac::Key {
    let mut key = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret}").as_bytes());
    for part in scope {
        let next = hmac::sign(&key, part.as_bytes());
        key = hmac::Key::new(hmac::HMAC_SHA256, next.as_ref());
    }
    key
}
