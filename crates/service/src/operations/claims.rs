//! Making, reading, renewing and releasing claims.

use std::time::Duration;

use futures::FutureExt;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, ClaimId, Release, Renew};
use quorate_state_machine::{Outcome, Refusal};

use super::encryption::Messages;
use crate::admission::Connection;
use crate::caller::{Caller, refused, unless_refused};
use crate::error::{Error, Result, in_range};
use crate::idempotency::IdempotencyKey;
use crate::names::Queue;
use crate::operation::Operation;

/// A longer error is cut to this. Refusing it would leave the messages claimed.
pub const ERROR_BYTES_MAX: usize = 1024;

/// A field that is `None` takes the node's default.
pub struct ClaimRequest<'a> {
    pub limit: Option<u32>,
    pub ttl_s: Option<u32>,
    /// How long the messages are kept alive after the claim would end.
    pub grace_s: Option<u32>,
    /// How long to wait for a message, if none is ready.
    pub wait_s: u32,
    pub idempotency: Option<IdempotencyKey>,
    pub connection: Connection<'a>,
}

/// The default makes the claim's messages ready again at once.
#[derive(Default)]
pub struct ReleaseRequest<'a> {
    pub delay_s: u32,
    /// Becomes the messages' last error, unless it is empty.
    pub error: &'a str,
    /// For a worker that is stopping, and so has not tried them.
    pub gives_try_back: bool,
    /// For messages that can never succeed.
    pub dead_letter: bool,
}

/// A live claim, and the messages that it holds.
pub struct HeldClaim {
    pub id: ClaimId,
    pub age_s: u64,
    pub ttl_s: u32,
    pub messages: Messages,
}

impl Caller<'_> {
    /// Claims the first ready messages. `None` if there is none by the end of the wait.
    pub async fn claim(
        &self,
        queue: &Queue,
        request: ClaimRequest<'_>,
    ) -> Result<Option<HeldClaim>> {
        self.begin_on(queue, Operation::CreateClaim)?;
        let claim = self.claim_command(&request)?;
        let wait_s = in_range("wait", request.wait_s, self.limits().claim_wait())?;
        let idempotency = request
            .idempotency
            .map(|key| key.for_claim(claim.limit, claim.ttl_s, claim.grace_s));
        let node = self.node.once(idempotency);

        let admit = || {
            self.service
                .admission()
                .admit_waiter(self.account(), request.connection)
        };
        let place_to_wait = (wait_s > 0).then(admit).flatten();
        let outcome = if place_to_wait.is_some() {
            // A node that is stopping ends the wait, and the client asks another.
            let wait = Duration::from_secs(wait_s.into());
            let wait_ended = tokio::time::timeout(wait, self.service.stop.cancelled()).map(drop);
            node.claim_waiting(queue.0.clone(), claim, wait_ended)
                .await?
        } else {
            node.execute(queue.0.clone(), Action::Claim(claim)).await?
        };

        match unless_refused(outcome, queue)? {
            // Told that nothing is ready, the worker would ask again at once.
            Outcome::Claimed(None) if wait_s > 0 && place_to_wait.is_none() => {
                Err(Error::TooManyWaiters)
            }
            Outcome::Claimed(None) => Ok(None),
            Outcome::Claimed(Some(claim)) => {
                let messages = self.decrypt_taken(claim.messages).await?;
                Ok(Some(HeldClaim {
                    id: claim.id,
                    age_s: claim.age_s,
                    ttl_s: claim.ttl_s,
                    messages,
                }))
            }
            other => Err(Error::unexpected(&other)),
        }
    }

    fn claim_command(&self, request: &ClaimRequest<'_>) -> Result<Claim> {
        let limits = self.limits();
        let limit = request.limit.unwrap_or(limits.default_limit);
        let ttl_s = request.ttl_s.unwrap_or(limits.default_claim_ttl);
        let grace_s = request.grace_s.unwrap_or(limits.default_claim_grace);
        Ok(Claim {
            limit: in_range("limit", limit, limits.claim_limit())?,
            ttl_s: in_range("ttl", ttl_s, limits.claim_ttl())?,
            grace_s: in_range("grace", grace_s, limits.claim_grace())?,
            message_ttl_max_s: limits.max_message_ttl,
            // Drawn here, because the state machine has no randomness.
            secret: rand::random(),
            // So that it takes no message that this node cannot decrypt.
            key_ids: self.service.keys.keyring.key_ids(),
            take_over: false,
        })
    }

    pub async fn get_claim(&self, queue: &Queue, id: ClaimId) -> Result<HeldClaim> {
        self.begin_on(queue, Operation::GetClaim)?;
        let found = self
            .node
            .read_queue_charged(&queue.0, move |queue| queue.claim(id))
            .await?;
        let claim = found
            .value
            .flatten()
            .ok_or_else(|| refused(Refusal::NoSuchClaim, queue))?;

        let messages = self
            .decrypt(claim.messages, Some(found.reservation))
            .await?;
        Ok(HeldClaim {
            id,
            age_s: claim.age_s,
            ttl_s: claim.ttl_s,
            messages,
        })
    }

    /// Starts the claim's time again. Without `ttl_s` it keeps the ttl that it has. Any grace is
    /// taken, as in Zaqar: a message's highest ttl bounds its effect.
    pub async fn renew_claim(
        &self,
        queue: &Queue,
        id: ClaimId,
        ttl_s: Option<u32>,
        grace_s: u32,
    ) -> Result<()> {
        self.begin_on(queue, Operation::RenewClaim)?;
        let limits = self.limits();
        if let Some(ttl_s) = ttl_s {
            in_range("ttl", ttl_s, limits.claim_ttl())?;
        }

        let renew = Renew {
            claim: Some(id),
            ttl_s,
            grace_s,
            message_ttl_max_s: limits.max_message_ttl,
        };
        self.execute(queue, Action::Renew(renew)).await.map(drop)
    }

    /// Ends a claim. One that is unknown is no error, unless its messages are to be dead letters.
    pub async fn release_claim(
        &self,
        queue: &Queue,
        id: ClaimId,
        request: ReleaseRequest<'_>,
    ) -> Result<()> {
        self.begin_on(queue, Operation::ReleaseClaim)?;
        let delay_s = in_range("delay", request.delay_s, self.limits().message_delay())?;
        if request.dead_letter && delay_s > 0 {
            let problem = "dead_letter cannot go with a delay; give one of them";
            return Err(Error::Invalid(problem.into()));
        }

        let error = &request.error[..request.error.floor_char_boundary(ERROR_BYTES_MAX)];
        let release = Release {
            claim: Some(id),
            delay_s,
            undelivered: request.gives_try_back,
            error: error.to_owned(),
            dead_letter: request.dead_letter,
            ..Release::default()
        };
        self.execute(queue, Action::Release(release))
            .await
            .map(drop)
    }
}
