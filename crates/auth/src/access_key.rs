//! The pair of keys that a token can have, with which a client of SQS signs its requests.
//!
//! The access key id is the token's id in another spelling. A signature can be checked only with
//! the secret itself, so a stored hash would not do. The secret is instead derived whenever it is
//! needed, as an HMAC of the token's id under the signing key.
//!
//! The token's record keeps other bytes of that HMAC, its *check*. A token without a check has no
//! keys, even for someone who knows the signing key. And the check shows which of several signing
//! keys made the secret, or that this node has none that did.

use bytes::Bytes;
use http::request::Parts;
use quorate_cluster::{Node, Unavailable};
use ring::hmac;

use crate::principal::Principal;
use crate::role::Role;
use crate::signing::Signer;
use crate::sigv4::{BodyHash, Signature, SignatureError};
use crate::token::parse_token_id;

/// With the token's id, it makes 20 capitals and digits, as in AWS.
const ID_PREFIX: &str = "QKEY";
/// The same key signs pre-signed URLs, but the text of those never starts with a NUL.
const PURPOSE: &[u8] = b"\0quorate access key\0";
/// In hex they make 40 characters, as in AWS, and none that a broker's URL would have to escape.
const SECRET_BYTES: usize = 20;

/// Why a signed request was not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AccessKeyError {
    /// It has no signature of a kind that this node takes.
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Incomplete(String),
    #[error(
        "the access key id is unknown, expired or revoked; `quorate token create --sqs` makes one"
    )]
    UnknownKey,
    #[error("{0}")]
    Mismatch(String),
    /// The signature may well be good.
    #[error("the access key cannot be checked now: {0}")]
    CannotCheck(String),
}

impl From<SignatureError> for AccessKeyError {
    fn from(error: SignatureError) -> Self {
        match error {
            SignatureError::Incomplete(problem) => Self::Incomplete(problem),
            SignatureError::Mismatch(problem) => Self::Mismatch(problem),
        }
    }
}

impl From<Unavailable> for AccessKeyError {
    fn from(cause: Unavailable) -> Self {
        Self::CannotCheck(cause.to_string())
    }
}

pub fn format_access_key_id(token_id: u64) -> String {
    format!("{ID_PREFIX}{token_id:016X}")
}

/// The id of its token.
pub fn parse_access_key_id(text: &str) -> Option<u64> {
    let digits = text.strip_prefix(ID_PREFIX)?;
    // A key has one spelling, since clients see it again as a message's sender.
    let has_lower_case = digits.bytes().any(|byte| byte.is_ascii_lowercase());
    parse_token_id(digits).filter(|_| !has_lower_case)
}

/// What one signing key derives for one token.
pub struct KeyPair {
    token_id: u64,
    hmac: hmac::Tag,
}

impl KeyPair {
    /// For a new token. If there is no signing key yet, this makes the cluster's.
    pub async fn mint(signer: &Signer, node: &Node, token_id: u64) -> Result<Self, Unavailable> {
        Ok(Self::derive(signer.first_key(node).await?, token_id))
    }

    fn derive(signing_key: &hmac::Key, token_id: u64) -> Self {
        let text = [PURPOSE, &token_id.to_be_bytes()].concat();
        Self {
            token_id,
            hmac: hmac::sign(signing_key, &text),
        }
    }

    pub fn access_key_id(&self) -> String {
        format_access_key_id(self.token_id)
    }

    pub fn secret_access_key(&self) -> String {
        hex::encode(&self.hmac.as_ref()[..SECRET_BYTES])
    }

    /// For the token's record. It tells nothing of the secret.
    pub fn check(&self) -> Bytes {
        Bytes::copy_from_slice(&self.hmac.as_ref()[SECRET_BYTES..])
    }
}

/// A key that exists. The request that names it has yet to prove that it knows the secret.
pub struct AccessKey {
    holder: Principal,
    pair: KeyPair,
}

impl AccessKey {
    /// A key that has just been made is found on any node. One that has just been revoked may be
    /// found too, so each operation checks the token again.
    pub async fn find(signer: &Signer, node: &Node, id: &str) -> Result<Self, AccessKeyError> {
        let token_id = parse_access_key_id(id).ok_or(AccessKeyError::UnknownKey)?;
        let record = node
            .find_token(token_id)
            .await?
            .filter(|record| !record.access_key_check.is_empty())
            .ok_or(AccessKeyError::UnknownKey)?;
        let role = Role::from_name(&record.role).ok_or(AccessKeyError::UnknownKey)?;

        let signing_keys = signer.keys(node).await?;
        let pair = signing_keys
            .iter()
            .map(|signing_key| KeyPair::derive(signing_key, token_id))
            .find(|pair| pair.check() == record.access_key_check)
            .ok_or_else(made_under_another_key)?;

        Ok(Self {
            holder: Principal::of_built_in_token(record.project.clone(), role, token_id),
            pair,
        })
    }

    pub fn project(&self) -> &str {
        &self.holder.project
    }

    /// The key's holder, if that is who signed the request.
    pub fn verify(
        self,
        signature: &Signature,
        head: &Parts,
        body: BodyHash,
    ) -> Result<Principal, AccessKeyError> {
        signature.verify(&self.pair.secret_access_key(), head, body)?;
        Ok(self.holder)
    }
}

fn made_under_another_key() -> AccessKeyError {
    AccessKeyError::Mismatch(
        "the access key was made under a signing key that this node does not have; make a new \
         pair, or give the node the earlier --signing-key-file or --encryption-key-file"
            .into(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pairs that are in use depend on this. The values are from Python's `hmac`.
    #[test]
    fn the_derivation_never_changes() {
        let signing_key = hmac::Key::new(hmac::HMAC_SHA256, b"a signing key");
        let pair = KeyPair::derive(&signing_key, 0x00c0_ffee_0000_0001);

        assert_eq!(pair.access_key_id(), "QKEY00C0FFEE00000001");
        assert_eq!(
            pair.secret_access_key(),
            "e539cf5e3dd6fb66512a20aa56bbaf6bddfe4a92"
        );
        assert_eq!(hex::encode(pair.check()), "9ea5d409ff83788450639bbb");
    }

    #[test]
    fn an_access_key_id_has_one_spelling() {
        assert_eq!(parse_access_key_id("QKEY00000000000000AB"), Some(0xab));
        for other in ["QKEY00000000000000ab", "00000000000000AB", "QKEYAB", ""] {
            assert_eq!(parse_access_key_id(other), None, "{other}");
        }
    }
}
