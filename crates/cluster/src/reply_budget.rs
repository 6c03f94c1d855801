//! Bounds the memory of replies, from the state thread to the socket.
//!
//! A reply's size is known only once it has been read, so it is counted then, even if it does not
//! fit. What the budget decides is whether a project may start another.

use std::sync::Arc;

use bytes::Bytes;
use quorate_state_machine::proto::{
    Metadata, MetadataEntry, ProjectRecord, SubscriptionRecord, TokenRecord,
};
use quorate_state_machine::{
    BrowsePage, ClaimView, Delivery, Details, INTERNAL_PROJECT, Message, MessagePage, ProjectBatch,
    QueueBatch, QueueConfig, QueueRow, ReplyTooLarge,
};
use tokio::sync::OwnedSemaphorePermit;

use crate::fair::{Budget, FairSemaphore, Reservation};

/// How many large reads may be ahead of an apply on the state thread. With two, it need not idle
/// between them.
const READS_AT_ONCE: usize = 2;

/// While it is spent for a project, nothing that could make a long reply is started for that
/// project.
#[derive(Debug, Clone)]
pub struct ReplyBudget {
    bytes: Budget,
    reads: Arc<FairSemaphore>,
}

impl ReplyBudget {
    pub fn new(bytes_max: usize) -> Self {
        Self {
            bytes: Budget::new(bytes_max),
            reads: Arc::new(FairSemaphore::new(READS_AT_ONCE)),
        }
    }

    /// Counts bytes against a project until the result is dropped.
    pub fn reserve(&self, project: &str, bytes: usize) -> Reservation {
        self.bytes.reserve(project, bytes)
    }

    /// Counts a value against a project for as long as it is kept.
    pub fn hold<T: Weigh>(&self, project: &str, value: T) -> Charged<T> {
        Charged {
            reservation: self.reserve(project, value.weight()),
            value,
        }
    }

    /// Counts a reply of the server's own, until the last copy of the result is dropped.
    pub fn charge(&self, reply: Bytes) -> Bytes {
        Bytes::from_owner(self.hold(INTERNAL_PROJECT, reply))
    }

    /// Whether all projects together hold more than the budget.
    pub fn is_spent(&self) -> bool {
        self.bytes.is_overdrawn()
    }

    /// Whether the project holds as much as is left free. One project alone cannot make this true
    /// of another.
    pub fn is_spent_for(&self, project: &str) -> bool {
        !self.bytes.has_capacity_for(project)
    }

    /// Waits until the budget is not spent for the project.
    pub async fn wait_for_capacity(&self, project: &str) {
        self.bytes.wait_for_capacity(project).await;
    }

    /// Waits for capacity, and then for a permit to run a large read on the state thread.
    pub(crate) async fn permit_to_read(&self, project: &str) -> OwnedSemaphorePermit {
        self.reads
            .acquire_when(project, self.wait_for_capacity(project))
            .await
    }

    /// Waits for the permit alone.
    pub(crate) async fn permit_to_read_more(&self, project: &str) -> OwnedSemaphorePermit {
        self.reads.acquire(project).await
    }
}

/// A value, and its part of the budget. Keep the reservation until the value has been rendered.
#[derive(Debug)]
pub struct Charged<T> {
    pub value: T,
    pub reservation: Reservation,
}

impl<T> Charged<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Charged<U> {
        Charged {
            value: change(self.value),
            reservation: self.reservation,
        }
    }
}

impl AsRef<[u8]> for Charged<Bytes> {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

/// What can be charged to the budget.
pub trait Weigh {
    /// Roughly the bytes of memory that it takes.
    fn weight(&self) -> usize;
}

impl Weigh for Bytes {
    fn weight(&self) -> usize {
        self.len()
    }
}

impl Weigh for Details {
    fn weight(&self) -> usize {
        let dead_letter = self.dead_letter.as_ref();
        let origin_bytes = dead_letter.map_or(0, |dead_letter| dead_letter.queue.len());
        size_of::<Self>() + self.error.len() + self.envelope.len() + origin_bytes
    }
}

impl Weigh for Message {
    fn weight(&self) -> usize {
        let details_bytes = self.details.as_deref().map_or(0, Weigh::weight);
        size_of::<Self>() + self.body.len() + details_bytes
    }
}

impl Weigh for Delivery {
    fn weight(&self) -> usize {
        self.message.weight()
    }
}

impl Weigh for QueueConfig {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.documents.memory_bytes()
    }
}

impl Weigh for MessagePage {
    fn weight(&self) -> usize {
        self.messages.weight()
    }
}

impl Weigh for BrowsePage {
    fn weight(&self) -> usize {
        self.messages.weight() + size_of_val(&*self.statuses)
    }
}

impl Weigh for Result<Vec<Message>, ReplyTooLarge> {
    fn weight(&self) -> usize {
        self.as_ref().map_or(0, Weigh::weight)
    }
}

impl Weigh for QueueRow {
    fn weight(&self) -> usize {
        let target_bytes = self.dead_letter_queue.as_ref().map_or(0, String::len);
        size_of::<Self>() + self.name.len() + target_bytes
    }
}

impl Weigh for QueueBatch {
    fn weight(&self) -> usize {
        self.rows.weight()
    }
}

/// A project and its id.
impl Weigh for (String, ProjectRecord) {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.0.len()
    }
}

impl Weigh for ProjectBatch {
    fn weight(&self) -> usize {
        self.projects.weight()
    }
}

impl Weigh for ClaimView {
    fn weight(&self) -> usize {
        self.messages.weight()
    }
}

impl Weigh for Metadata {
    fn weight(&self) -> usize {
        // Doubled for the vector's spare capacity and the smallest allocations, which outweigh
        // short entries.
        self.entries
            .iter()
            .map(|entry| 2 * size_of::<MetadataEntry>() + entry.key.len() + entry.value.len())
            .sum()
    }
}

impl Weigh for SubscriptionRecord {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.subscriber.len() + self.options.len()
    }
}

impl Weigh for TokenRecord {
    fn weight(&self) -> usize {
        size_of::<Self>()
            + self.hash.len()
            + self.access_key_check.len()
            + self.project.len()
            + self.description.len()
    }
}

/// A record and its age.
impl<T: Weigh> Weigh for (T, u64) {
    fn weight(&self) -> usize {
        self.0.weight()
    }
}

impl<T: Weigh> Weigh for Option<T> {
    fn weight(&self) -> usize {
        self.as_ref().map_or(0, T::weight)
    }
}

impl<T: Weigh> Weigh for Vec<T> {
    fn weight(&self) -> usize {
        self.iter().map(T::weight).sum()
    }
}
