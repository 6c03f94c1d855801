//! Who a caller is, or why that is not known.

use std::sync::Arc;

use quorate_cluster::Unavailable;
use quorate_state_machine::urls_id;

use crate::keystone::AccessRules;
use crate::role::{Permission, Role};
use crate::token::format_token_id;

/// The project of the first admin token, and of requests to an open node that name none.
pub const DEFAULT_PROJECT: &str = "default";

/// A caller that has proved who it is.
#[derive(Debug, Clone)]
pub struct Principal {
    pub project: String,
    /// A Keystone user can have more: see [`allows`](Self::allows).
    pub role: Role,
    credential: Credential,
}

#[derive(Debug, Clone)]
enum Credential {
    FirstAdmin,
    /// With the token's id.
    BuiltIn(u64),
    Keystone(Arc<KeystoneUser>),
    /// With the id of the built-in token that signed it, if the signature tells.
    SignedUrl(Option<u64>),
}

#[derive(Debug)]
pub(crate) struct KeystoneUser {
    pub id: String,
    /// As Keystone names them.
    pub role_names: Vec<String>,
    /// Those here that add to the principal's own.
    pub other_roles: Vec<Role>,
    /// `None` unless the token is from an application credential that has some.
    pub access_rules: Option<AccessRules>,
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

    pub(crate) fn of_keystone(project: String, role: Role, user: KeystoneUser) -> Self {
        Self {
            project,
            role,
            credential: Credential::Keystone(user.into()),
        }
    }

    /// The signature, and not the role, is what limits such a caller.
    pub fn of_signed_url(project: String) -> Self {
        Self::of_url_signed_by(project, None)
    }

    /// The same, with the id of the built-in token that signed it.
    pub fn of_url_signed_by(project: String, token_id: Option<u64>) -> Self {
        Self {
            project,
            role: Role::Full,
            credential: Credential::SignedUrl(token_id),
        }
    }

    /// Its roles add up.
    pub fn allows(&self, permission: Permission) -> bool {
        self.roles().any(|role| role.allows(permission))
    }

    /// The first is [`role`](Self::role).
    pub fn roles(&self) -> impl Iterator<Item = Role> {
        let others = match &self.credential {
            Credential::Keystone(user) => user.other_roles.as_slice(),
            _ => &[],
        };
        std::iter::once(self.role).chain(others.iter().copied())
    }

    /// False if it has access rules from Keystone, and none of them covers this request.
    pub fn may_request(&self, method: &str, path: &str) -> bool {
        let Credential::Keystone(user) = &self.credential else {
            return true;
        };
        let rules = user.access_rules.as_ref();
        rules.is_none_or(|rules| rules.allow(method, path))
    }

    /// The built-in token that this caller holds.
    pub fn token_id(&self) -> Option<u64> {
        match self.credential {
            Credential::BuiltIn(id) => Some(id),
            _ => None,
        }
    }

    /// What each of this caller's operations must check again, at its place in the log: its
    /// built-in token, or the URLs of the token that signed its own.
    pub fn revocable_id(&self) -> Option<u64> {
        match self.credential {
            Credential::SignedUrl(token_id) => token_id.map(urls_id),
            _ => self.token_id(),
        }
    }

    /// The Keystone user's id and roles.
    pub fn keystone_user(&self) -> Option<(&str, &[String])> {
        match &self.credential {
            Credential::Keystone(user) => Some((&user.id, &user.role_names)),
            _ => None,
        }
    }

    /// For the log. It holds no secret.
    pub fn name(&self) -> String {
        match &self.credential {
            Credential::FirstAdmin => "the first admin token".into(),
            Credential::BuiltIn(id) => format!("token {}", format_token_id(*id)),
            Credential::Keystone(user) => format!("Keystone user {}", user.id),
            Credential::SignedUrl(None) => "a pre-signed URL".into(),
            Credential::SignedUrl(Some(id)) => {
                format!("a pre-signed URL of token {}", format_token_id(*id))
            }
        }
    }
}
