//! Trusts, which let the service user act for a subscription's maker.
//!
//! A trust gets no `expires_at`. Keystone cannot extend one, while anyone in the project can extend
//! the subscription. It is deleted instead, when the subscription ends.

use http::{HeaderValue, StatusCode};

use super::client::{Keystone, cannot_check, send};
use super::wire::{Named, NewTrust, Scope, TrustReply, TrustRequest};
use crate::principal::{AuthError, Principal};

const TRUSTS_PATH: &str = "/OS-TRUST/trusts";

/// Why no trust was made.
#[derive(Debug, thiserror::Error)]
pub enum TrustError {
    #[error("a trust+ subscriber needs a request with a Keystone token")]
    NotKeystone,
    #[error(
        "Keystone does not let this token make the trust that a trust+ subscriber needs; one from \
         an application credential or another trust usually may not"
    )]
    Refused,
    #[error(transparent)]
    Failed(#[from] AuthError),
}

impl Keystone {
    /// Lets the service user act for a caller, and gives the trust's id.
    pub async fn make_trust(
        &self,
        caller: &Principal,
        caller_token: HeaderValue,
    ) -> Result<String, TrustError> {
        let (user_id, roles) = caller.keystone_user().ok_or(TrustError::NotKeystone)?;
        let named = |name: &String| Named { name: name.clone() };

        self.bounded(async {
            let session = self.session(None).await?;
            let trust = NewTrust {
                impersonation: true,
                project_id: &caller.project,
                roles: roles.iter().map(named).collect(),
                trustee_user_id: &session.user_id,
                trustor_user_id: user_id,
            };

            let mut client = self.client.clone();
            let request = client
                .post(TRUSTS_PATH)
                .header("x-auth-token", caller_token)
                .json_body(&TrustRequest { trust });
            let reply = send(request).await?;

            match (reply.status, reply.parse()) {
                (_, Ok(TrustReply { trust })) => Ok(trust.id),
                (StatusCode::UNAUTHORIZED, _) => Err(AuthError::Invalid.into()),
                (StatusCode::FORBIDDEN, _) => Err(TrustError::Refused),
                (status, _) => Err(unexpected(status, "for a trust").into()),
            }
        })
        .await
    }

    /// A token with which the service user acts as the caller that made the trust.
    /// [`AuthError::Invalid`] means that Keystone refuses this one trust.
    pub async fn token_for_trust(&self, trust_id: &str) -> Result<HeaderValue, AuthError> {
        self.bounded(async {
            let login = self.ask_for_token(&scope_of(trust_id)).await?;
            match (login.status, login.headers.get("x-subject-token")) {
                (status, Some(token)) if status.is_success() => Ok(token.clone()),
                (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::NOT_FOUND, _) => {
                    // A wrong password or URL gets these too, and a kept session would hide that.
                    self.log_in(&self.scope).await?;
                    Err(AuthError::Invalid)
                }
                (status, _) => Err(unexpected(status, "for the trust's token")),
            }
        })
        .await
    }

    /// Keystone lets a trustor delete a trust, but not a trustee. So this uses the trust one last
    /// time, to act as its trustor. A trust that is not there counts as deleted.
    pub async fn delete_trust(&self, trust_id: &str) -> Result<(), AuthError> {
        self.bounded(async {
            // This shows that a 404 below is Keystone's own, and not that of a wrong URL.
            self.session(None).await?;

            let login = self.ask_for_token(&scope_of(trust_id)).await?;
            let token = match (login.status, login.headers.get("x-subject-token")) {
                (StatusCode::NOT_FOUND, _) => return Ok(()),
                (status, Some(token)) if status.is_success() => token.clone(),
                (status, _) => return Err(unexpected(status, "for the trust's token")),
            };

            let mut client = self.client.clone();
            let request = client
                .delete(format!("{TRUSTS_PATH}/{trust_id}"))
                .header("x-auth-token", token);
            match send(request).await?.status {
                StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => Ok(()),
                status => Err(unexpected(status, "to delete the trust")),
            }
        })
        .await
    }
}

fn scope_of(trust_id: &str) -> Scope {
    Scope::Trust {
        id: trust_id.to_owned(),
    }
}

fn unexpected(status: StatusCode, asked: &str) -> AuthError {
    cannot_check(format_args!("it answered {status} when asked {asked}"))
}
