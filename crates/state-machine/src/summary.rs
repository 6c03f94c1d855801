//! Figures for people and for monitoring. They come from the stored counters as they are, so an
//! expiry shows only once a sweep has run, within about a second.

use crate::proto::{QueueName, QueueRecord, Totals};
use crate::table::NameKey;
use crate::{Fault, View};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Summary {
    /// Neither claimed nor delayed.
    pub free: u64,
    pub claimed: u64,
    pub delayed: u64,
    pub body_bytes: u64,
    pub oldest_age_s: Option<u64>,
    /// Since the queue was made.
    pub totals: Totals,
}

impl View<'_> {
    pub fn summary(&self, name: &QueueName) -> Result<Option<Summary>, Fault> {
        self.tables
            .queues
            .get(&NameKey::of(name))?
            .map(|queue| self.summarise(&queue))
            .transpose()
    }

    /// The queues of all clients' projects, in the order of their keys.
    pub fn summaries(
        &self,
        after: Option<&QueueName>,
        limit: usize,
    ) -> Result<Vec<(QueueName, Summary)>, Fault> {
        let from = after.map_or_else(
            || NameKey::new("\0", b""),
            |after| NameKey::after(&after.project, &after.name),
        );
        let queues = self.tables.queues.scan(from, NameKey::end(), limit)?;
        queues
            .into_iter()
            .map(|(key, queue)| Ok((key.queue_name(), self.summarise(&queue)?)))
            .collect()
    }

    /// How many messages separate claims could take, if no timer is due.
    pub fn claimable_count(&self, name: &QueueName) -> Result<u64, Fault> {
        Ok(self
            .tables
            .queues
            .get(&NameKey::of(name))?
            .map_or(0, |queue| queue.claimable_count()))
    }

    fn summarise(&self, queue: &QueueRecord) -> Result<Summary, Fault> {
        let oldest = queue
            .first_and_last()
            .map(|(first, _)| self.tables.message_at(queue, first))
            .transpose()?;
        Ok(Summary {
            free: queue.message_count - queue.claimed_count - queue.delayed_count,
            claimed: queue.claimed_count,
            delayed: queue.delayed_count,
            body_bytes: queue.body_bytes,
            oldest_age_s: oldest
                .map(|oldest| self.now_ms.saturating_sub(oldest.record.created_ms) / 1000),
            totals: queue.totals.unwrap_or_default(),
        })
    }
}
