//! Pre-signed URLs, in the form that Zaqar gives them.
//!
//! A request brings a [`Grant`] and an HMAC of it, in place of a token. The URL itself is not
//! stored, so any node that has the key can check it.
//!
//! A signature in Zaqar's form is that HMAC alone. One that a built-in token makes has the token's
//! id in front, which the HMAC covers too. That is how a cascade can end it, while clients send
//! back only the headers that they know.

use std::path::Path;
use std::sync::OnceLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{QueueName, SetSigningKey};
use ring::hmac;

use crate::encryption::Keyring;
use crate::secret::read_secret;
use crate::token::{format_token_id, parse_token_id};

/// The methods that can be shared.
pub const METHODS: [&str; 7] = ["DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT"];
/// The parts of a queue that can be shared.
pub const RESOURCES: [&str; 3] = ["claims", "messages", "subscriptions"];

/// Sets the text that a token signs apart from Zaqar's, which never starts with a NUL, and from
/// that of access keys.
const TOKEN_PURPOSE: &[u8] = b"\0quorate signed url\0";
const HMAC_DIGITS: usize = 64;

/// What the holder of a signature may do.
#[derive(Debug, Clone)]
pub struct Grant {
    paths: Vec<String>,
    methods: Vec<String>,
    project: String,
    expires: Timestamp,
}

impl Grant {
    /// `None` unless every path and method is one that can be shared. That also keeps the separator
    /// out of them, so that no part of a signed text can be passed off as another.
    pub fn new(
        mut paths: Vec<String>,
        mut methods: Vec<String>,
        project: String,
        expires: Timestamp,
    ) -> Option<Self> {
        for list in [&mut paths, &mut methods] {
            list.sort();
            list.dedup();
        }
        let expires = Timestamp::from_second(expires.as_second()).ok()?;

        let is_valid = paths.iter().all(|path| is_shareable(path))
            && methods
                .iter()
                .all(|method| METHODS.contains(&method.as_str()));
        is_valid.then_some(Self {
            paths,
            methods,
            project,
            expires,
        })
    }

    pub fn paths(&self) -> &[String] {
        &self.paths
    }

    pub fn methods(&self) -> &[String] {
        &self.methods
    }

    pub fn project(&self) -> &str {
        &self.project
    }

    /// In UTC, as it is signed.
    pub fn expires(&self) -> String {
        self.expires.strftime("%Y-%m-%dT%H:%M:%S").to_string()
    }

    /// A path covers the whole segments below it.
    pub fn covers(&self, method: &str, path: &str, now_ms: u64) -> bool {
        let is_below = |signed: &String| {
            path.strip_prefix(signed)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        self.methods.iter().any(|signed| signed == method)
            && self.paths.iter().any(is_below)
            && (now_ms as i64) < self.expires.as_millisecond()
    }

    fn signed_bytes(&self, token_id: Option<u64>) -> Vec<u8> {
        let text = self.text().into_bytes();
        match token_id {
            Some(id) => [TOKEN_PURPOSE, &id.to_be_bytes(), &text].concat(),
            None => text,
        }
    }

    /// Zaqar's separator is a backslash and an `n`.
    fn text(&self) -> String {
        [
            self.paths.join(","),
            self.methods.join(","),
            self.project.clone(),
            self.expires(),
        ]
        .join(r"\n")
    }
}

fn is_shareable(path: &str) -> bool {
    let is_plain = path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte));
    let segments: Vec<_> = path.split('/').collect();
    match segments[..] {
        ["", "v2", "queues", _, resource, ..] => is_plain && RESOURCES.contains(&resource),
        _ => false,
    }
}

/// The id of the built-in token that a signature says has made it.
pub fn signing_token(signature: &str) -> Option<u64> {
    split_signature(signature).0
}

/// The token's id, if there is one, and the HMAC.
fn split_signature(signature: &str) -> (Option<u64>, &str) {
    let id_digits = signature.len().saturating_sub(HMAC_DIGITS);
    if let Some((id, hmac)) = signature.split_at_checked(id_digits)
        && let Some(id) = parse_token_id(id)
    {
        return (Some(id), hmac);
    }
    (None, signature)
}

/// ISO 8601; UTC if it has no zone.
pub fn parse_time(text: &str) -> Option<Timestamp> {
    if let Ok(time) = text.parse() {
        return Some(time);
    }
    let without_zone: DateTime = text.parse().ok()?;
    Offset::UTC.to_timestamp(without_zone).ok()
}

/// Makes and checks the signatures of grants. Access keys are derived from its keys too.
pub struct Signer {
    /// The first signs. They come from files, or else are the cluster's one key, which never
    /// changes.
    keys: OnceLock<Vec<hmac::Key>>,
}

impl Signer {
    /// The cluster's own key is in every backup, and would give access to encrypted queues through
    /// the API. So a node that has encryption keys derives its signing keys from those.
    pub fn new(key_file: Option<&Path>, keyring: &Keyring) -> Result<Self, String> {
        let keys = match key_file {
            Some(path) => vec![key_from(read_secret(path)?.as_bytes())],
            None => keyring.signing_secrets().map(key_from).collect(),
        };
        Ok(Self {
            keys: if keys.is_empty() {
                OnceLock::new()
            } else {
                keys.into()
            },
        })
    }

    /// The signature in Zaqar's form, in hex. If there is no key yet, this makes the cluster's.
    pub async fn sign(&self, node: &Node, grant: &Grant) -> Result<String, Unavailable> {
        self.sign_as(node, grant, None).await
    }

    /// The same, but with a `token_id` the signature names that token.
    pub async fn sign_as(
        &self,
        node: &Node,
        grant: &Grant,
        token_id: Option<u64>,
    ) -> Result<String, Unavailable> {
        let key = self.first_key(node).await?;
        let hmac = hex::encode(hmac::sign(key, &grant.signed_bytes(token_id)));
        let id = token_id.map(format_token_id).unwrap_or_default();
        Ok(format!("{id}{hmac}"))
    }

    /// The key that signs. If there is none yet, this makes the cluster's.
    pub(crate) async fn first_key(&self, node: &Node) -> Result<&hmac::Key, Unavailable> {
        loop {
            if let Some(key) = self.keys(node).await?.first() {
                return Ok(key);
            }

            // Another node may be first, so the key is read back.
            let key = rand::random::<[u8; 32]>().to_vec().into();
            let action = Action::SetSigningKey(SetSigningKey { key });
            node.execute(QueueName::default(), action).await?;
        }
    }

    /// Whether one of the keys made `signature`. What the grant covers, and whether the URLs of
    /// its [`signing_token`] have been ended, is for the caller to check.
    pub async fn verify(
        &self,
        node: &Node,
        grant: &Grant,
        signature: &str,
    ) -> Result<bool, Unavailable> {
        let (token_id, digits) = split_signature(signature);
        let signed = grant.signed_bytes(token_id);
        let tag = hex::decode(digits).unwrap_or_default();
        let is_signer = |key| hmac::verify(key, &signed, &tag).is_ok();
        Ok(self.keys(node).await?.iter().any(is_signer))
    }

    /// Empty if there are none from files, and the cluster has not made its key yet.
    pub(crate) async fn keys(&self, node: &Node) -> Result<&[hmac::Key], Unavailable> {
        if self.keys.get().is_none()
            && let Some(secret) = node.read(|view| view.signing_key()).await?
        {
            self.keys.get_or_init(|| vec![key_from(&secret)]);
        }
        Ok(self.keys.get().map_or(&[], Vec::as_slice))
    }
}

fn key_from(secret: &[u8]) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret)
}
