//! The Keystone trust of a `trust+` subscriber, until a subscription has it. From then on the state
//! machine sees to its end.
//!
//! A request is dropped when its client hangs up. So the call to Keystone and the command each run
//! in a task of their own, and a trust that is dropped between the two is deleted.

use std::sync::Arc;

use quorate_auth::{Authenticator, Keystone, TrustError};
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::command::Action;
use tokio::runtime::Handle;
use tokio::task::JoinError;

use crate::caller::{Caller, unless_refused};
use crate::error::{Error, Result};
use crate::names::Queue;

/// A trust that no subscription has yet.
pub(super) struct NewTrust {
    pub id: String,
    keystone: Arc<Keystone>,
    /// Once a command carries it, only that command's outcome can say whether to delete it.
    is_handed_over: bool,
}

impl Drop for NewTrust {
    fn drop(&mut self) {
        if !self.is_handed_over
            && let Ok(runtime) = Handle::try_current()
        {
            let keystone = self.keystone.clone();
            let id = std::mem::take(&mut self.id);
            runtime.spawn(async move { delete_unused(&keystone, &id).await });
        }
    }
}

impl Caller<'_> {
    /// `token` is the caller's own.
    pub(super) async fn make_trust(&self, token: Option<&[u8]>) -> Result<NewTrust> {
        // The other project's members would have the admin's own token sent with their messages.
        if self
            .principal
            .is_some_and(|one| one.project != self.project)
        {
            return Err(Error::Invalid(
                "a trust+ subscriber needs a Keystone token of the queue's own project".into(),
            ));
        }

        let token = token.and_then(|token| token.try_into().ok());
        let made = match (self.keystone(), self.principal.cloned(), token) {
            (Some(keystone), Some(principal), Some(token)) => {
                run_to_end(async move {
                    let id = keystone.make_trust(&principal, token).await?;
                    Ok(NewTrust {
                        id,
                        keystone,
                        is_handed_over: false,
                    })
                })
                .await
            }
            _ => Err(TrustError::NotKeystone),
        };
        made.map_err(|error| match error {
            TrustError::Failed(error) => error.into(),
            TrustError::NotKeystone | TrustError::Refused => Error::Invalid(error.to_string()),
        })
    }

    /// Runs a command that brings a subscription a new trust. If no subscription has the trust
    /// afterwards, as when the subscriber was there already, it is deleted.
    pub(super) async fn execute_with_trust(
        &self,
        queue: &Queue,
        action: Action,
        mut trust: NewTrust,
    ) -> Result<Outcome> {
        let node = self.node.clone();
        let name = queue.0.clone();
        let outcome = run_to_end(async move {
            trust.is_handed_over = true;
            let result = node.execute(name, action).await;

            let trust_id = &trust.id;
            match &result {
                Ok(Outcome::Subscription(record)) if record.trust_id.as_ref() == Some(trust_id) => {
                }
                Err(cause) if cause.may_have_happened() => {
                    tracing::warn!(trust_id, "a trust may be left without a subscription");
                }
                _ => delete_unused(&trust.keystone, trust_id).await,
            }
            result
        });
        unless_refused(outcome.await?, queue)
    }

    fn keystone(&self) -> Option<Arc<Keystone>> {
        let authenticator = self.service.keys.authenticator.as_ref();
        authenticator.and_then(Authenticator::keystone).cloned()
    }
}

async fn delete_unused(keystone: &Keystone, trust_id: &str) {
    if let Err(cause) = keystone.delete_trust(trust_id).await {
        tracing::warn!(trust_id, %cause, "a trust is left without a subscription");
    }
}

/// `work` goes on even if the request is dropped, so it must have a time limit of its own.
fn run_to_end<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::spawn(work);
    async move {
        match task.await.map_err(JoinError::try_into_panic) {
            Ok(output) => output,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // Only the end of the runtime cancels it, and that ends the request too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
