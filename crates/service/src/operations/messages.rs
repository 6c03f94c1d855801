//! Reading and deleting messages.

use std::collections::HashSet;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, Delete, Guard, Pop};
use quorate_state_machine::{Listing, MessageId, Outcome, Refusal};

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

impl Caller<'_> {
    /// Those of the messages that exist, each once.
    pub async fn get_messages(&self, queue: &Queue, mut ids: Vec<MessageId>) -> Result<Messages> {
        self.begin_on(queue, Operation::GetMessages)?;
        check_count("ids", ids.len(), self.limits().max_get_ids)?;
        let mut seen = HashSet::new();
        ids.retain(|id| seen.insert(*id));

        let found = self
            .node
            .read_queue_charged(&queue.0, move |queue| queue.messages(&ids))
            .await?;
        let list = found
            .value
            .ok_or_else(|| refused(Refusal::NoSuchQueue, queue))?;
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
