//! Finds queues, messages, claims and bodies, for commands and reads alike.

use bytes::Bytes;
use prost::Message as _;

use super::records::QueuedMessage;
use crate::ids::MessageId;
use crate::outcome::{DeadLetter, Details, Message};
use crate::proto::{
    ClaimId, ClaimRecord, MessageRecord, Notification, ProjectRecord, QueueName, QueueRecord,
};
use crate::store::{Fault, NameKey, Tables};

impl Tables {
    /// All zeros for a project that stores nothing.
    pub fn project(&self, project: &str) -> Result<ProjectRecord, Fault> {
        let record = self.projects.get(&NameKey::of_project(project))?;
        Ok(record.unwrap_or_default())
    }

    pub fn queue(&self, name: &QueueName) -> Result<Option<QueueRecord>, Fault> {
        self.queues.get(&NameKey::of(name))
    }

    /// The position must hold a message.
    pub fn message_at(&self, queue: &QueueRecord, position: u64) -> Result<QueuedMessage, Fault> {
        Ok(QueuedMessage {
            position,
            record: self.messages.require(&[queue.id, position])?,
        })
    }

    /// Where the message with this id is, if the queue holds it. Only one that came from another
    /// queue has a position other than its id.
    pub fn position_of(&self, queue: &QueueRecord, id: u64) -> Result<u64, Fault> {
        let moved = if queue.moved_count > 0 {
            self.moved.get(&[queue.id, id])?
        } else {
            None
        };
        Ok(moved.map_or(id, |moved| moved.position))
    }

    pub fn message_by_id(
        &self,
        queue: &QueueRecord,
        id: u64,
    ) -> Result<Option<QueuedMessage>, Fault> {
        let position = self.position_of(queue, id)?;
        let record = self.messages.get(&[queue.id, position])?;
        Ok(record
            .filter(|record| record.id == id)
            .map(|record| QueuedMessage { position, record }))
    }

    /// `None` if the claim is unknown, released or expired, or if the secret is wrong.
    pub fn live_claim(
        &self,
        queue: &QueueRecord,
        id: ClaimId,
        now_ms: u64,
    ) -> Result<Option<ClaimRecord>, Fault> {
        let claim = self.claims.get(&[queue.id, id.serial])?;
        Ok(claim.filter(|claim| claim.secret == id.secret && claim.ends_ms() > now_ms))
    }

    /// The messages of a claim that have not been deleted.
    pub fn held_messages(
        &self,
        queue: &QueueRecord,
        claim: &ClaimRecord,
    ) -> Result<Vec<QueuedMessage>, Fault> {
        let Some((first, _)) = queue.first_and_last() else {
            return Ok(Vec::new());
        };

        let mut held = Vec::new();
        for &position in &claim.positions {
            // By the time a claim ends, its messages have mostly been deleted, and looking for each
            // would cost a read.
            if position >= first
                && let Some(record) = self.messages.get(&[queue.id, position])?
            {
                held.push(QueuedMessage { position, record });
            }
        }
        Ok(held)
    }

    /// The message as a client sees it at `now_ms`.
    pub fn message_for_reply(
        &self,
        queue: &QueueRecord,
        message: &QueuedMessage,
        now_ms: u64,
        with_body: bool,
    ) -> Result<Message, Fault> {
        let record = &message.record;
        let body = if with_body {
            self.body_of(record)?
        } else {
            Bytes::new()
        };

        Ok(Message {
            id: MessageId(record.id),
            position: message.position,
            ttl_s: record.ttl_s,
            age_s: now_ms.saturating_sub(record.created_ms) / 1000,
            claim: record.claim,
            claim_count: record.tries(),
            key_id: record.key_id,
            body,
            details: self.details_of(queue, message)?,
        })
    }

    /// Reads nothing for an ordinary message.
    pub fn details_of(
        &self,
        queue: &QueueRecord,
        message: &QueuedMessage,
    ) -> Result<Option<Box<Details>>, Fault> {
        let record = &message.record;
        let dead_letter = self.dead_letter_of(queue, message)?;
        let is_ordinary = !record.is_ranked() && !record.is_in_flight && record.error_bytes == 0;
        if is_ordinary && dead_letter.is_none() {
            return Ok(None);
        }

        let mut error = String::new();
        if record.error_bytes > 0 {
            error = String::from_utf8_lossy(&self.errors.require(&[record.id])?).into_owned();
        }
        Ok(Some(Box::new(Details {
            priority: record.priority(),
            deliver_at_ms: record.deliver_at_ms,
            error,
            dead_letter,
            is_in_flight: record.is_in_flight,
            envelope: Bytes::new(),
        })))
    }

    /// The name of the queue that gave up on the message. Empty if it is no dead letter.
    pub fn source_of(&self, queue: &QueueRecord, message: &MessageRecord) -> Result<String, Fault> {
        let moved = self.moved.get(&[queue.id, message.id])?;
        Ok(moved.unwrap_or_default().dead_letter_of)
    }

    fn dead_letter_of(
        &self,
        queue: &QueueRecord,
        message: &QueuedMessage,
    ) -> Result<Option<DeadLetter>, Fault> {
        let record = &message.record;
        if record.id == message.position {
            return Ok(None);
        }

        let moved = self.moved.require(&[queue.id, record.id])?;
        Ok(moved.into_dead_letter(record.claim_count_on_arrival))
    }

    /// For a message in a subscription's queue, that is an encoded [`Notification`].
    fn body_of(&self, message: &MessageRecord) -> Result<Bytes, Fault> {
        let has_own_body = message.shared_body == 0 || message.shared_body == message.id;
        if has_own_body {
            return self.bodies.require(&[message.id]);
        }

        let shared = self.shared_bodies.require(&[message.shared_body])?;
        let notification = Notification {
            body: self.bodies.require(&[message.shared_body])?,
            ttl_s: shared.ttl_s,
            delay_s: shared.delay_s,
            is_verbatim: false,
        };
        Ok(notification.encode_to_vec().into())
    }
}
