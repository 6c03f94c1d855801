//! Who a caller is, or why that is not known.

use std::sync::Arc;

use quorate_cluster::Unavailable;

use crate::role::Role;
use crate::token::format_token_id;

/// The project of the first admin token, and of requests to an open node that name none.
pub const DEFAULT_PROJECT: &str = "default";

/// A caller that has proved who it is.
#[derive(Debug, Clone)]
pub struct Principal {
    pub project: String,
    pub role: Role,
    credential: Credential,
}

#[derive(Debug, Clone)]
enum Credential {
    FirstAdmin,
    /// With the token's id.
    BuiltIn(u64),
    Keystone {
        user_id: Arc<str>,
        roles: Arc<[String]>,
    },
    SignedUrl,
}

/// Why a token was not accepted.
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
    pub(crate) fn of_first_admin() -> Self {
        Self {
            project: DEFAULT_PROJECT.into(),
            role: Role::Admin,
            credential: Credential::FirstAdmin,
        }
    }

    pub(crate) fn of_built_in_token(project: String, role: Role, id: u64) -> Self {
        Self {
            project,
            role,
            credential: Credential::BuiltIn(id),
        }
    }

    pub(crate) fn of_keystone(
        project: String,
        role: Role,
        user_id: &str,
        roles: Vec<String>,
    ) -> Self {
        Self {
            project,
            role,
            credential: Credential::Keystone {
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
            credential: Credential::SignedUrl,
        }
    }

    /// The built-in token that each of this caller's operations must check again, at its place in
    /// the log.
    pub fn token_id(&self) -> Option<u64> {
        match self.credential {
            Credential::BuiltIn(id) => Some(id),
            _ => None,
        }
    }

    /// The Keystone user's id and roles.
    pub fn keystone_user(&self) -> Option<(&str, &[String])> {
        match &self.credential {
            Credential::Keystone { user_id, roles } => Some((user_id, roles)),
            _ => None,
        }
    }

    /// For the log. It holds no secret.
    pub fn name(&self) -> String {
        match &self.credential {
            Credential::FirstAdmin => "the first admin token".into(),
            Credential::BuiltIn(id) => format!("token {}", format_token_id(*id)),
            Credential::Keystone { user_id, .. } => format!("Keystone user {user_id}"),
            Credential::SignedUrl => "a pre-signed URL".into(),
        }
    }
}
