//! Reading and deleting messages.

use std::collections::HashSet;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, Delete, Guard, Pop};
use quorate_state_machine::{Listing, MessageId, Outcome, Refusal, ReplyTooLarge};

use super::encryption::Messages;
use crate::caller::{Caller, refused};
use crate::error::{Error, Result, check_count, in_range};
use crate::names::Queue;
use crate::operation::Operation;

/// What must be true of every message for a delete to go ahead.
pub enum DeleteGuard {
    None,
    /// No claim holds it.
    Unclaimed,
    /// One of these claims holds it, and is live.
    HeldBy(Vec<ClaimId>),
}

fn too_large(problem: ReplyTooLarge) -> Error {
    let ReplyTooLarge {
        bytes_max,
        first_left_out,
    } = problem;
    Error::Invalid(format!(
        "the messages of ids have more than the {bytes_max} bytes of one reply; ask for those \
         before {first_left_out}, and then for the rest"
    ))
}

impl Caller<'_> {
    /// Those of the messages that exist, each once. If they are too large for one reply it gives
    /// none, since a client would take those left out to be gone.
    pub async fn get_messages(&self, queue: &Queue, mut ids: Vec<MessageId>) -> Result<Messages> {
        self.begin_on(queue, Operation::GetMessages)?;
        check_count("ids", ids.len(), self.limits().max_get_ids)?;
        let mut seen = HashSet::new();
        ids.retain(|id| seen.insert(*id));

        // Messages that REST has posted always fit. Only those from SQS can be larger.
        let limits = self.limits();
        let bytes_max = u64::from(limits.max_get_ids) * u64::from(limits.max_post_bytes);
        let found = self
            .node
            .read_queue_charged(&queue.0, move |queue| {
                queue.messages_within(&ids, bytes_max)
            })
            .await?;
        let list = found
            .value
            .ok_or_else(|| refused(Refusal::NoSuchQueue, queue))?
            .map_err(too_large)?;
        self.decrypt(list, Some(found.reservation)).await
    }

    /// A page of messages, oldest first. A queue that does not exist has none.
    pub async fn list_messages(&self, queue: &Queue, listing: Listing) -> Result<Messages> {
        self.begin_on(queue, Operation::GetMessages)?;
        self.limits().check_page_limit(listing.limit)?;

        let page = self.node.list_messages_charged(&queue.0, listing).await?;
        self.decrypt(page.value, Some(page.reservation)).await
    }

    /// Deletes all of the messages or none. One that does not exist counts as deleted.
    pub async fn delete_messages(
        &self,
        queue: &Queue,
        ids: Vec<MessageId>,
        guard: DeleteGuard,
    ) -> Result<()> {
        self.begin_on(queue, Operation::DeleteMessages)?;
        let (guard, claims) = match guard {
            DeleteGuard::None => (Guard::None, Vec::new()),
            DeleteGuard::Unclaimed => (Guard::Unclaimed, Vec::new()),
            DeleteGuard::HeldBy(claims) => (Guard::HeldByClaims, claims),
        };
        let count_max = self.limits().max_delete_ids;
        check_count("ids", ids.len(), count_max)?;
        // A request may name one claim beside a full list of them.
        check_count("claim_ids", claims.len(), count_max + 1)?;

        let ids = ids.into_iter().map(|id| id.0).collect();
        let delete = Delete {
            ids,
            guard: guard.into(),
            claims,
            reports_count: false,
        };
        self.execute(queue, Action::Delete(delete)).await.map(drop)
    }

    /// Takes the oldest ready messages and deletes them, in one step.
    pub async fn pop_messages(&self, queue: &Queue, limit: u32) -> Result<Messages> {
        self.begin_on(queue, Operation::DeleteMessages)?;
        in_range("pop", limit, self.limits().claim_limit())?;

        let pop = Pop {
            limit,
            key_ids: self.service.keys.keyring.key_ids(),
        };
        match self.execute(queue, Action::Pop(pop)).await? {
            Outcome::Popped(list) => self.decrypt_taken(list).await,
            other => Err(Error::unexpected(&other)),
        }
    }
}
