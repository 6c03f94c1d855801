//! From a token to its holder.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use quorate_cluster::{Node, Unavailable};

use crate::keystone::Keystone;
use crate::principal::{AuthError, Principal};
use crate::role::Role;
use crate::secret::{Digest, digest, read_secret};
use crate::settings::Settings;
use crate::token;

const ADMIN_TOKEN_CHARS_MIN: usize = 16;
const CONFIRMATION_TIME_MAX: Duration = Duration::from_secs(1);

/// Checks every kind of token that the settings allow. Clones share their state.
#[derive(Clone)]
pub struct Authenticator {
    first_admin: Arc<RwLock<Option<Digest>>>,
    keystone: Option<Arc<Keystone>>,
}

impl Authenticator {
    /// `None` if authentication is off.
    pub fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let first_admin = read_first_admin_token(settings)?;
        let keystone = Keystone::new(settings)?.map(Arc::new);
        Ok(settings.is_on().then(|| Self {
            first_admin: Arc::new(first_admin.map(|token| digest(token.as_bytes())).into()),
            keystone,
        }))
    }

    /// Reads the first admin token again. After an error the old one still holds.
    pub fn reload_first_admin(&self, settings: &Settings) -> Result<(), String> {
        let token = read_first_admin_token(settings)?;
        *self.first_admin.write() = token.map(|token| digest(token.as_bytes()));
        Ok(())
    }

    pub fn keystone(&self) -> Option<&Arc<Keystone>> {
        self.keystone.as_ref()
    }

    /// Hashes are compared, so the time that a comparison takes says nothing about a token.
    pub async fn authenticate(&self, node: &Node, token: &str) -> Result<Principal, AuthError> {
        let hash = digest(token.as_bytes());
        if *self.first_admin.read() == Some(hash) {
            return Ok(Principal::of_first_admin());
        }

        if let Some(keystone) = &self.keystone
            && !token.starts_with(token::PREFIX)
        {
            // Boxed, so that its large future is not part of every request's.
            return Box::pin(keystone.validate(token, hash, node.wall_time_ms())).await;
        }

        let id = token::id_of(token).ok_or(AuthError::Invalid)?;
        let record = node
            .find_token(id)
            .await?
            .filter(|record| record.hash == hash[..])
            .ok_or(AuthError::Invalid)?;
        let role = Role::from_name(&record.role).ok_or(AuthError::Invalid)?;
        Ok(Principal::of_built_in_token(
            record.project.clone(),
            role,
            id,
        ))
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

fn read_first_admin_token(settings: &Settings) -> Result<Option<String>, String> {
    let token = match (&settings.admin_token, &settings.admin_token_file) {
        (None, None) => return Ok(None),
        (Some(token), None) => token.trim().to_owned(),
        (None, Some(path)) => read_secret(path)?,
        (Some(_), Some(_)) => {
            return Err("give --admin-token or --admin-token-file, not both".into());
        }
    };

    if token.len() < ADMIN_TOKEN_CHARS_MIN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!(
            "the admin token must be {ADMIN_TOKEN_CHARS_MIN} or more ASCII characters \
             without spaces; `quorate secret` makes one"
        ));
    }
    Ok(Some(token))
}
