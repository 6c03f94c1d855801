//! The layout of the state. A key is a tag and then its parts, numbers in big-endian order.
//! Tags are part of the data format: never change one, and never reuse a retired one.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message as _;

use super::disk::Disk;
use super::key::NameKey;
use super::layout::BODY_TAG;
use super::table::{Buffered, Table};
use crate::proto::*;

pub(crate) struct Tables {
    pub globals: Table<[u64; 0], Globals>,
    /// By origin.
    pub sessions: Table<[u64; 1], Session>,
    /// By project, with an empty name.
    pub projects: Table<NameKey, ProjectRecord>,
    pub queues: Table<NameKey, QueueRecord>,
    pub metadata: Table<NameKey, Metadata>,
    /// By queue id and position.
    pub messages: Table<[u64; 2], MessageRecord>,
    /// By message id.
    pub bodies: Table<[u64; 1], Bytes>,
    /// The messages that came from another queue, by queue id and message id.
    pub moved: Table<[u64; 2], MovedRecord>,
    /// The ready messages that the cursor will not reach, by queue id and position.
    pub returned: Table<[u64; 2], ()>,
    /// By queue id and the claim's serial.
    pub claims: Table<[u64; 2], ClaimRecord>,
    /// By queue id, kind, time, and a position or a claim's serial. The kinds from 16 on are not
    /// timers, but the levels of `queue/ranks.rs`.
    pub timers: Table<[u64; 4], ()>,
    /// The queues that have timers, by the time of the first and queue id.
    pub wakeups: Table<[u64; 2], QueueName>,
    /// Deleted and purged queues whose messages are still to be removed, in order of deletion.
    pub deleted_queues: Table<[u64; 1], QueueRecord>,
    /// By id.
    pub tokens: Table<[u64; 1], TokenRecord>,
    pub signing_key: Table<[u64; 0], Bytes>,
    /// The position of each group's last message, by queue id and group.
    pub group_ends: Table<[u64; 2], u64>,
    /// By idempotency key.
    pub answers: Table<[u64; 2], KeptAnswer>,
    /// By time and idempotency key.
    pub answer_ends: Table<[u64; 3], ()>,
    /// By id.
    pub subscriptions: Table<[u64; 1], SubscriptionRecord>,
    /// By the id of the subscription.
    pub delivery_statuses: Table<[u64; 1], DeliveryStatus>,
    /// By the id of the message that the body came with.
    pub shared_bodies: Table<[u64; 1], SharedBody>,
    /// The last queue that the recount has reached.
    pub recounted_to: Table<[u64; 0], QueueName>,
    /// The last errors of messages, as text, by message id.
    pub errors: Table<[u64; 1], Bytes>,
    /// By queue id and tenant.
    pub tenants: Table<[u64; 2], TenantRecord>,
    pub documents: Table<NameKey, QueueDocuments>,
    pub move_tasks: Table<NameKey, MoveTasks>,
    /// By the token's id.
    pub lineages: Table<[u64; 1], TokenLineage>,
    /// The trusts that the leader has yet to delete in Keystone, by a serial number.
    pub ended_trusts: Table<[u64; 1], EndedTrust>,
}

impl Tables {
    pub fn new(disk: &Arc<dyn Disk>) -> Self {
        Self {
            globals: Table::new(1, disk),
            sessions: Table::new(2, disk),
            projects: Table::new(3, disk),
            queues: Table::new(4, disk),
            metadata: Table::new(5, disk).weighed_by(Metadata::memory_bytes),
            messages: Table::new(6, disk),
            bodies: Table::new(BODY_TAG, disk),
            moved: Table::new(8, disk),
            returned: Table::new(9, disk),
            claims: Table::new(10, disk),
            timers: Table::new(11, disk),
            wakeups: Table::new(12, disk),
            deleted_queues: Table::new(13, disk),
            tokens: Table::new(14, disk),
            signing_key: Table::new(15, disk),
            group_ends: Table::new(16, disk),
            answers: Table::new(17, disk).weighed_by(KeptAnswer::memory_bytes),
            answer_ends: Table::new(18, disk),
            subscriptions: Table::new(19, disk),
            shared_bodies: Table::new(20, disk),
            recounted_to: Table::new(21, disk),
            errors: Table::new(22, disk),
            tenants: Table::new(23, disk),
            documents: Table::new(24, disk).weighed_by(QueueDocuments::memory_bytes),
            move_tasks: Table::new(25, disk),
            delivery_statuses: Table::new(26, disk),
            lineages: Table::new(30, disk),
            ended_trusts: Table::new(31, disk),
        }
    }

    /// In the order in which they are written back.
    pub fn all(&mut self) -> [&mut dyn Buffered; 28] {
        // Naming every field makes a forgotten table a compile error.
        macro_rules! every_field {
            ($($field:ident)*) => {{
                let Self { $($field),* } = self;
                [$($field),*]
            }};
        }

        every_field!(
            globals sessions projects queues metadata messages bodies moved returned claims timers
            wakeups deleted_queues tokens signing_key group_ends answers answer_ends subscriptions
            shared_bodies recounted_to errors tenants documents move_tasks
            lineages ended_trusts delivery_statuses
        )
    }
}

impl KeptAnswer {
    fn memory_bytes(&self) -> usize {
        self.encoded_len()
            + size_of_val(&*self.posted)
            + size_of_val(&*self.messages)
            + size_of_val(&*self.receipts)
    }
}
