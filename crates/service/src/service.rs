//! What a node has one of, and how it learns who a caller is.

use std::sync::Arc;

use quorate_auth::signing::{Grant, Signer, signing_token};
use quorate_auth::{Authenticator, Keyring, Permission, Principal};
use quorate_cluster::{Node, Unavailable};
use tokio_util::sync::CancellationToken;

use crate::admission::{Admission, Capacity};
use crate::error::{Error, Result};
use crate::operation::Operation;
use crate::settings::{Limits, Settings};

/// What a node checks callers with, signs with and encrypts with.
pub struct Keys {
    /// `None` for an open node, which lets anyone do anything.
    pub authenticator: Option<Authenticator>,
    pub signer: Arc<Signer>,
    pub keyring: Arc<Keyring>,
}

/// Shared by every protocol, so that a project has the same share whichever it speaks.
pub struct Service {
    pub(crate) node: Node,
    pub(crate) settings: Settings,
    pub(crate) keys: Keys,
    pub(crate) stop: CancellationToken,
    admission: Admission,
}

impl Service {
    /// Cancelling `stop` ends the waits of claims.
    pub fn new(
        node: Node,
        settings: Settings,
        keys: Keys,
        capacity: Capacity,
        stop: CancellationToken,
    ) -> Self {
        let admission = Admission::new(capacity, settings.projects.project_max_rate);
        Self {
            node,
            settings,
            keys,
            stop,
            admission,
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.settings.limits
    }

    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    /// Whether authentication is off.
    pub fn is_open(&self) -> bool {
        self.keys.authenticator.is_none()
    }

    /// Where callers get their tokens, if that is Keystone.
    pub fn keystone_url(&self) -> Option<String> {
        let keystone = self.keys.authenticator.as_ref()?.keystone()?;
        Some(keystone.url().to_string())
    }

    /// The holder of a token, or `None` on an open node. `operation` is `None` if the request
    /// names none that exists.
    pub async fn authenticate(
        &self,
        token: Option<&str>,
        operation: Option<Operation>,
    ) -> Result<Option<Principal>> {
        let Some(authenticator) = &self.keys.authenticator else {
            return Ok(None);
        };
        let token = token.ok_or(Error::NoToken)?;
        let principal = authenticator.authenticate(&self.node, token).await?;

        // Other operations check for a revocation at their own place in the log.
        if principal.token_id().is_some() && operation.is_none_or(Operation::is_local) {
            let node = self.node.for_caller(principal.token_id(), None);
            Box::pin(Authenticator::confirm(&node)).await?;
        }
        Ok(Some(principal))
    }

    /// The holder of a pre-signed URL, if its grant covers this method and path and is signed.
    pub async fn authenticate_signed(
        &self,
        grant: &Grant,
        signature: &str,
        method: &str,
        path: &str,
    ) -> Result<Principal> {
        let time_is_agreed = self.node.check_time_is_agreed();
        let is_covered = grant.covers(method, path, self.node.wall_time_ms());
        if !is_covered {
            time_is_agreed?;
        }
        let signer = &self.keys.signer;
        if !is_covered || !signer.verify(&self.node, grant, signature).await? {
            return Err(Error::SignatureMismatch);
        }

        let project = grant.project().to_owned();
        let principal = Principal::of_url_signed_by(project, signing_token(signature));
        // The operation checks this again, but a revoked URL must not use up its project's rate.
        if let Some(id) = principal.revocable_id() {
            match self.node.for_caller(Some(id), None).read(|_| Ok(())).await {
                Err(Unavailable::TokenRevoked) => return Err(Error::SignatureMismatch),
                result => result?,
            }
        }
        Ok(principal)
    }

    /// Every operation checks this itself. A protocol may ask sooner, before it reads a body.
    pub fn authorize(&self, principal: Option<&Principal>, operation: Operation) -> Result<()> {
        let permission = operation.permission();
        match principal {
            Some(principal) if principal.allows(permission) => Ok(()),
            Some(principal) => Err(Error::Forbidden {
                role: principal.role,
                permission,
            }),
            None if self.is_open() || permission == Permission::Nothing => Ok(()),
            None => Err(Error::NoToken),
        }
    }
}
