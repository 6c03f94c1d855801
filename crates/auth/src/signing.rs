//! Pre-signed URLs, in the form that Zaqar gives them.

use std::path::Path;
use std::sync::OnceLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{QueueName, SetSigningKey};
use ring::hmac;

use crate::{Keyring, read_secret};

pub const METHODS: [&str; 7] = ["DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT"];
/// The parts of a queue that can be shared.
pub const RESOURCES: [&str; 3] = ["claims", "messages", "subscriptions"];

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
        let is_shareable = |path: &String| {
            let is_plain = path
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte));
            is_plain
                && matches!(path.split('/').collect::<Vec<_>>()[..], ["", "v2", "queues", _, resource, ..] if RESOURCES.contains(&resource))
        };
        for list in [&mut paths, &mut methods] {
            list.sort();
            list.dedup();
        }
        let expires = Timestamp::from_second(expires.as_second()).ok()?;
        let is_valid = paths.iter().all(is_shareable)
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

/// ISO 8601; UTC if it has no zone.
pub fn parse_time(text: &str) -> Option<Timestamp> {
    text.parse().ok().or_else(|| {
        Offset::UTC
            .to_timestamp(text.parse::<DateTime>().ok()?)
            .ok()
    })
}

pub struct Signer {
    /// The first signs. They come from files, or else are the cluster's one key, which never
    /// changes.
    keys: OnceLock<Vec<hmac::Key>>,
}

impl Signer {
    /// The cluster's own key is in every backup, and would open encrypted queues through the API.
    /// So a node that has encryption keys derives its signing keys from those.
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

    pub async fn sign(&self, node: &Node, grant: &Grant) -> Result<String, Unavailable> {
        loop {
            if let Some(key) = self.keys(node).await?.first() {
                return Ok(hex::encode(hmac::sign(key, grant.text().as_bytes())));
            }
            let key = rand::random::<[u8; 32]>().to_vec().into();
            node.execute(
                QueueName::default(),
                Action::SetSigningKey(SetSigningKey { key }),
            )
            .await?;
        }
    }

    pub async fn verify(
        &self,
        node: &Node,
        grant: &Grant,
        signature: &str,
    ) -> Result<bool, Unavailable> {
        let (text, signature) = (grant.text(), hex::decode(signature).unwrap_or_default());
        Ok(self
            .keys(node)
            .await?
            .iter()
            .any(|key| hmac::verify(key, text.as_bytes(), &signature).is_ok()))
    }

    async fn keys(&self, node: &Node) -> Result<&[hmac::Key], Unavailable> {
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
