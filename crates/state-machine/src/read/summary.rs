//! Figures for people and for monitoring. They come from the stored counters as they are, so an
//! expiry shows only once a sweep has run, within about a second.

use super::view::View;
use crate::proto::{QueueName, QueueRecord, Totals};
use crate::queue::lower_bound_to;
use crate::store::{Fault, NameKey};

/// One queue's figures.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Summary {
    /// The messages that are neither claimed nor delayed: the ready ones, and those that wait
    /// behind another of their group.
    pub free: u64,
    /// With those in flight.
    pub claimed: u64,
    pub delayed: u64,
    pub body_bytes: u64,
    pub oldest_age_s: Option<u64>,
    /// Since the queue was made.
    pub totals: Totals,
}

impl Summary {
    /// What the queue's record tells by itself.
    pub(super) fn without_age(queue: &QueueRecord) -> Self {
        Self {
            free: queue.message_count - queue.claimed_count - queue.delayed_count,
            claimed: queue.held_count(),
            delayed: queue.postponed_count(),
            body_bytes: queue.body_bytes,
            oldest_age_s: None,
            totals: queue.totals.unwrap_or_default(),
        }
    }

    /// How many messages it holds.
    pub fn total(&self) -> u64 {
        self.free + self.claimed + self.delayed
    }

    /// Adds another queue's figures, but for its age.
    pub fn add_counts(&mut self, other: &Self) {
        self.free += other.free;
        self.claimed += other.claimed;
        self.delayed += other.delayed;
        self.body_bytes += other.body_bytes;
        self.totals.posted += other.totals.posted;
        self.totals.deleted += other.totals.deleted;
        self.totals.expired += other.totals.expired;
        self.totals.dead_lettered += other.totals.dead_lettered;
        self.totals.notifications_dropped += other.totals.notifications_dropped;
    }
}

impl View<'_> {
    /// `None` if there is no such queue.
    pub fn summary(&self, name: &QueueName) -> Result<Option<Summary>, Fault> {
        let queue = self.tables.queue(name)?;
        queue.map(|queue| self.summarise(&queue)).transpose()
    }

    /// The stored size of the largest message that SQS has ever sent to the queue, or else 0.
    pub fn largest_sent_bytes(&self, name: &QueueName) -> Result<usize, Fault> {
        let queue = self.tables.queue(name)?;
        Ok(queue.map_or(0, |queue| queue.setup().largest_sent_bytes as usize))
    }

    /// The queues of all clients' projects, in the order of their keys.
    pub fn summaries(
        &self,
        after: Option<&QueueName>,
        limit: usize,
    ) -> Result<Vec<(QueueName, Summary)>, Fault> {
        let from = match after {
            Some(after) => NameKey::after(&after.project, &after.name),
            // The lowest project after the internal one, whose name is empty.
            None => NameKey::of_project("\0"),
        };

        let queues = self.tables.queues.scan(from, NameKey::end(), limit)?;
        queues
            .into_iter()
            .map(|(key, queue)| Ok((key.queue_name(), self.summarise(&queue)?)))
            .collect()
    }

    /// The clients' projects that have queues, each with how many, in the order of their keys. Give
    /// an empty `after` for the first. Each costs two lookups, however many queues it has.
    pub fn queue_counts(&self, after: &str, limit: usize) -> Result<Vec<(String, u64)>, Fault> {
        let mut counts: Vec<(String, u64)> = Vec::new();
        while counts.len() < limit {
            let last = counts.last().map_or(after, |(project, _)| project);
            // No UTF-8 text has this byte, so the bound is past every name.
            let from = NameKey::new(last, &[0xff]);
            let Some((key, _)) = self.tables.queues.scan(from, NameKey::end(), 1)?.pop() else {
                break;
            };

            let project = key.queue_name().project;
            let count = self.tables.project(&project)?.queue_count;
            counts.push((project, count));
        }
        Ok(counts)
    }

    fn summarise(&self, queue: &QueueRecord) -> Result<Summary, Fault> {
        let life_from_ms = self.oldest_life_from_ms(queue)?;
        Ok(Summary {
            oldest_age_s: life_from_ms.map(|from_ms| self.age_s(from_ms)),
            ..Summary::without_age(queue)
        })
    }

    /// When the life of the queue's oldest message started. `None` if it is empty.
    pub(super) fn oldest_life_from_ms(&self, queue: &QueueRecord) -> Result<Option<u64>, Fault> {
        let mut oldest_ms = None;
        // The first of one list may be scheduled for later, and so have no age yet.
        for first in queue.first_of_each_list() {
            let life_from_ms = self.tables.message_at(queue, first)?.record.created_ms;
            lower_bound_to(&mut oldest_ms, life_from_ms);
        }
        Ok(oldest_ms)
    }

    pub(super) fn age_s(&self, life_from_ms: u64) -> u64 {
        self.now_ms.saturating_sub(life_from_ms) / 1000
    }
}
