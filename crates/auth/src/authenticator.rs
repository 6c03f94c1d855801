//! From a token to its holder.

use std::sync::Arc;
use std::time::Duration;

use quorate_cluster::{Node, Unavailable};

use crate::token::{self, format_token_id};
use crate::{DEFAULT_PROJECT, Digest, Keystone, Role, Settings, digest, read_secret};

const ADMIN_TOKEN_CHARS_MIN: usize = 16;
const CONFIRMATION_TIME_MAX: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct Principal {
    pub project: String,
    pub role: Role,
    holder: Holder,
}

#[derive(Debug, Clone)]
enum Holder {
    FirstAdmin,
    BuiltIn(u64),
    Keystone {
        user_id: Arc<str>,
        roles: Arc<[String]>,
    },
    SignedUrl,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum AuthError {
    #[error("the token is unknown, expired or revoked")]
    Invalid,
    /// The token may well be good.
    #[error("the token cannot be checked now: {0}")]
    CannotCheck(String),
}

impl From<Unavailable> for AuthError {
    fn from(cause: Unavailable) -> Self {
        if cause == Unavailable::TokenRevoked {
            Self::Invalid
        } else {
            Self::CannotCheck(cause.to_string())
        }
    }
}

impl Principal {
    pub(crate) fn of_keystone(
        project: String,
        role: Role,
        user_id: &str,
        roles: Vec<String>,
    ) -> Self {
        Self {
            project,
            role,
            holder: Holder::Keystone {
                user_id: user_id.into(),
                roles: roles.into(),
            },
        }
    }

    /// The signature, and not the role, is what limits such a caller.
    pub fn of_signed_url(project: String) -> Self {
        Self {
            project,
            role: Role::Full,
            holder: Holder::SignedUrl,
        }
    }

    /// The built-in token that each of this caller's operations must check again, at its place in
    /// the log.
    pub fn token_id(&self) -> Option<u64> {
        if let Holder::BuiltIn(id) = self.holder {
            Some(id)
        } else {
            None
        }
    }

    /// The Keystone user's id and roles.
    pub fn keystone_user(&self) -> Option<(&str, &[String])> {
        if let Holder::Keystone { user_id, roles } = &self.holder {
            Some((user_id, roles))
        } else {
            None
        }
    }

    /// For the log. It holds no secret.
    pub fn name(&self) -> String {
        match &self.holder {
            Holder::FirstAdmin => "the first admin token".into(),
            Holder::BuiltIn(id) => format!("token {}", format_token_id(*id)),
            Holder::Keystone { user_id, .. } => format!("Keystone user {user_id}"),
            Holder::SignedUrl => "a pre-signed URL".into(),
        }
    }
}

pub struct Authenticator {
    first_admin: Option<Digest>,
    keystone: Option<Arc<Keystone>>,
}

impl Authenticator {
    /// `None` if authentication is off.
    pub fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let first_admin = match (&settings.admin_token, &settings.admin_token_file) {
            (Some(_), Some(_)) => {
                return Err("give --admin-token or --admin-token-file, not both".into());
            }
            (token, file) => file
                .as_deref()
                .map(read_secret)
                .transpose()?
                .or(token.as_ref().map(|token| token.trim().to_owned())),
        };
        let is_usable = |token: &String| {
            token.len() >= ADMIN_TOKEN_CHARS_MIN
                && token.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if first_admin.as_ref().is_some_and(|token| !is_usable(token)) {
            return Err(format!(
                "the admin token must be {ADMIN_TOKEN_CHARS_MIN} or more ASCII characters without spaces; `quorate secret` makes one"
            ));
        }
        let keystone = Keystone::new(settings)?.map(Arc::new);
        Ok(settings.is_on().then(|| Self {
            first_admin: first_admin.map(|token| digest(token.as_bytes())),
            keystone,
        }))
    }

    pub fn keystone(&self) -> Option<&Arc<Keystone>> {
        self.keystone.as_ref()
    }

    /// Hashes are compared, so the time that a comparison takes says nothing about a token.
    pub async fn authenticate(&self, node: &Node, token: &str) -> Result<Principal, AuthError> {
        let hash = digest(token.as_bytes());
        if self.first_admin == Some(hash) {
            return Ok(Principal {
                project: DEFAULT_PROJECT.into(),
                role: Role::Admin,
                holder: Holder::FirstAdmin,
            });
        }
        if let Some(keystone) = self
            .keystone
            .as_ref()
            .filter(|_| !token.starts_with(token::PREFIX))
        {
            return Box::pin(keystone.validate(token, hash, node.wall_time_ms())).await;
        }
        let id = token::id_of(token).ok_or(AuthError::Invalid)?;
        let record = node
            .find_token(id)
            .await?
            .filter(|record| record.hash == hash[..])
            .ok_or(AuthError::Invalid)?;
        let role = Role::from_name(&record.role).ok_or(AuthError::Invalid)?;
        Ok(Principal {
            project: record.project.clone(),
            role,
            holder: Holder::BuiltIn(id),
        })
    }

    /// For an operation that does not go through the log, and should work even without a majority:
    /// asks whether the token has just been revoked, and takes silence for no.
    pub async fn confirm(node_of_caller: &Node) -> Result<(), AuthError> {
        match tokio::time::timeout(CONFIRMATION_TIME_MAX, node_of_caller.read(|_| Ok(()))).await {
            Ok(Err(Unavailable::TokenRevoked)) => Err(AuthError::Invalid),
            _ => Ok(()),
        }
    }
}
