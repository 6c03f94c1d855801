//! The Keystone trust of a `trust+` subscriber, until a subscription has it. From then on the state
//! machine sees to its end.

use std::sync::Arc;

use quorate_auth::{Authenticator, Keystone, TrustError};
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::command::Action;

use crate::caller::Caller;
use crate::error::{Error, Result};
use crate::names::Queue;

impl Caller<'_> {
    /// `token` is the caller's own. Gives the trust's id.
    pub(super) async fn make_trust(&self, token: Option<&[u8]>) -> Result<String> {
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
        let made = match (self.keystone(), self.principal, token) {
            (Some(keystone), Some(principal), Some(token)) => {
                keystone.make_trust(principal, token).await
            }
            _ => Err(TrustError::NotKeystone),
        };
        made.map_err(|error| match error {
            TrustError::Failed(error) => error.into(),
            TrustError::NotKeystone | TrustError::Refused => Error::Invalid(error.to_string()),
        })
    }

    /// Runs a command on a subscription. If it brings a new trust that no subscription has
    /// afterwards, as when the subscriber was there already, that trust is deleted.
    pub(super) async fn execute_with_trust(
        &self,
        queue: &Queue,
        action: Action,
    ) -> Result<Outcome> {
        let new_trust = trust_in(&action).cloned();
        let result = self.execute(queue, action).await;
        let (Some(trust_id), Some(keystone)) = (new_trust, self.keystone()) else {
            return result;
        };

        match &result {
            Ok(Outcome::Subscription(record)) if record.trust_id.as_ref() == Some(&trust_id) => {}
            Err(Error::Unavailable(cause)) if cause.may_have_happened() => {
                tracing::warn!(trust_id, "a trust may be left without a subscription");
            }
            _ => {
                if let Err(cause) = Box::pin(keystone.delete_trust(&trust_id)).await {
                    tracing::warn!(trust_id, %cause, "a trust is left without a subscription");
                }
            }
        }
        result
    }

    fn keystone(&self) -> Option<&Keystone> {
        let authenticator = self.service.keys.authenticator.as_ref();
        authenticator
            .and_then(Authenticator::keystone)
            .map(Arc::as_ref)
    }
}

fn trust_in(action: &Action) -> Option<&String> {
    match action {
        Action::Subscribe(subscribe) => subscribe.subscription.as_ref()?.trust_id.as_ref(),
        Action::UpdateSubscription(update) => update.trust_id.as_ref(),
        _ => None,
    }
}
