//! The layout of the state. A key is a tag and then its parts, numbers in big-endian order.
//! Tags are part of the data format: never change one, and never reuse a retired one.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message as _;

use super::disk::Disk;
use super::key::NameKey;
use super::layout::{BODY_TAG, RESERVED_TAG};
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
        // Two tables with one tag would share their keys, so that is a compile error.
        macro_rules! tagged {
            ($($field:ident: $tag:expr $(, weighed_by $weigh:expr)?;)*) => {{
                const _: () = assert!(are_valid_tags(&[$($tag),*]), "a tag is taken or too high");
                Self { $($field: Table::new($tag, disk)$(.weighed_by($weigh))?),* }
            }};
        }

        tagged! {
            globals: 1;
            sessions: 2;
            projects: 3;
            queues: 4;
            metadata: 5, weighed_by Metadata::memory_bytes;
            messages: 6;
            bodies: BODY_TAG;
            moved: 8;
            returned: 9;
            claims: 10;
            timers: 11;
            wakeups: 12;
            deleted_queues: 13;
            tokens: 14;
            signing_key: 15;
            group_ends: 16;
            answers: 17, weighed_by KeptAnswer::memory_bytes;
            answer_ends: 18;
            subscriptions: 19;
            shared_bodies: 20;
            recounted_to: 21;
            errors: 22;
            tenants: 23;
            documents: 24, weighed_by QueueDocuments::memory_bytes;
            move_tasks: 25;
            delivery_statuses: 26;
            lineages: 30;
            ended_trusts: 31;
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

const fn are_valid_tags(mut tags: &[u8]) -> bool {
    let mut taken: u128 = 1 << RESERVED_TAG;
    while let [tag, rest @ ..] = tags {
        if *tag >= 128 || taken & (1 << *tag) != 0 {
            return false;
        }
        taken |= 1 << *tag;
        tags = rest;
    }
    true
}

const _: () = assert!(!are_valid_tags(&[1, 2, 1]) && !are_valid_tags(&[RESERVED_TAG]));

impl KeptAnswer {
    fn memory_bytes(&self) -> usize {
        self.encoded_len()
            + size_of_val(&*self.posted)
            + size_of_val(&*self.messages)
            + size_of_val(&*self.receipts)
    }
}
