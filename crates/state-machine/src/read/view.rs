//! The state at one moment: projects, queues, tokens, and the way into a queue's contents.

use bytes::Bytes;

use super::queue_view::QueueView;
use crate::cost::QueueShape;
use crate::ids::SubscriptionId;
use crate::proto::{EndedTrust, Idempotency, Metadata, QueueName, SubscriptionRecord, TokenRecord};
use crate::store::{Fault, NameKey, Tables};

/// The queue has a timer due. Apply a `Settle` command and read again: an expiry that a read has
/// shown must be in the log, or a new leader whose clock is a little behind could undo it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimersDue;

/// Some of a project's queues.
#[derive(Debug, Default, PartialEq)]
pub struct QueuePage {
    /// Names, with their metadata if it was asked for.
    pub queues: Vec<(String, Option<Metadata>)>,
    pub project_queue_count: u64,
}

/// The state at one moment.
pub struct View<'a> {
    pub(super) tables: &'a Tables,
    pub(super) now_ms: u64,
    /// How far the log's time runs behind the wall clocks.
    lag_ms: u64,
}

impl<'a> View<'a> {
    pub(crate) fn new(tables: &'a Tables, now_ms: u64, lag_ms: u64) -> Self {
        Self {
            tables,
            now_ms,
            lag_ms,
        }
    }

    /// Runs `read` on a queue. `None` if there is no such queue.
    pub fn in_queue<T>(
        &self,
        name: &QueueName,
        read: impl FnOnce(&QueueView<'_>) -> Result<T, Fault>,
    ) -> Result<Result<Option<T>, TimersDue>, Fault> {
        let Some(queue) = self.queue_view(name)? else {
            return Ok(Ok(None));
        };
        if queue.has_due_timers {
            return Ok(Err(TimersDue));
        }

        Ok(Ok(Some(read(&queue)?)))
    }

    /// The same for a queue whose overdue timers are too many to wait for. Only its stats give
    /// [`TimersDue`].
    ///
    /// The view's time must be one that the log has reached, so that no expiry that this shows can
    /// be undone.
    pub fn in_overdue_queue<T>(
        &self,
        name: &QueueName,
        read: impl FnOnce(&QueueView<'_>) -> Result<T, Fault>,
    ) -> Result<Result<Option<T>, TimersDue>, Fault> {
        let Some(queue) = self.queue_view(name)? else {
            return Ok(Ok(None));
        };

        let result = read(&queue)?;
        if queue.has_used_stale_counters() {
            return Ok(Err(TimersDue));
        }
        Ok(Ok(Some(result)))
    }

    fn queue_view(&self, name: &QueueName) -> Result<Option<QueueView<'a>>, Fault> {
        let queue = self.tables.queue(name)?;
        Ok(queue.map(|queue| QueueView::new(self.tables, queue, self.now_ms, self.lag_ms)))
    }

    /// A project's queues in order of name, with their metadata if `detailed`.
    pub fn queues(
        &self,
        project: &str,
        after: &str,
        limit: usize,
        detailed: bool,
    ) -> Result<QueuePage, Fault> {
        let from = NameKey::after(project, after);
        // No UTF-8 text has this byte, so the bound is past every name.
        let to = NameKey::new(project, &[0xff]);

        let mut queues = Vec::new();
        for (key, _) in self.tables.queues.scan(from, to, limit)? {
            let metadata = if detailed {
                Some(self.tables.metadata.get(&key)?.unwrap_or_default())
            } else {
                None
            };
            queues.push((key.queue_name().name, metadata));
        }

        Ok(QueuePage {
            queues,
            project_queue_count: self.tables.project(project)?.queue_count,
        })
    }

    /// `None` if there is no such queue.
    pub fn metadata(&self, name: &QueueName) -> Result<Option<Metadata>, Fault> {
        let key = NameKey::of(name);
        if self.tables.queues.get(&key)?.is_none() {
            return Ok(None);
        }
        Ok(Some(self.tables.metadata.get(&key)?.unwrap_or_default()))
    }

    /// Where the queue sends its dead letters, if anywhere. `None` if there is no such queue.
    pub fn dead_letter_queue(&self, name: &QueueName) -> Result<Option<Option<QueueName>>, Fault> {
        let queue = self.tables.queue(name)?;
        Ok(queue.map(|queue| queue.dead_letter_queue(name)))
    }

    /// Whether the queue exists and takes encrypted bodies only.
    pub fn encrypts(&self, name: &QueueName) -> Result<bool, Fault> {
        let queue = self.tables.queue(name)?;
        Ok(queue.is_some_and(|queue| queue.encrypts()))
    }

    /// That of an empty queue if there is no such queue.
    pub fn shape(&self, name: &QueueName) -> Result<QueueShape, Fault> {
        let queue = self.tables.queue(name)?;
        Ok(queue.map(|queue| queue.shape()).unwrap_or_default())
    }

    /// How many messages separate claims could take, if no timer is due.
    pub fn claimable_count(&self, name: &QueueName) -> Result<u64, Fault> {
        let queue = self.tables.queue(name)?;
        Ok(queue.map_or(0, |queue| queue.claimable_count()))
    }

    /// What counts towards the project's quota, from version 2 on.
    pub fn stored_bytes(&self, project: &str) -> Result<u64, Fault> {
        Ok(self.tables.project(project)?.stored_bytes)
    }

    /// Whether an answer is kept under the key, and its window is still open.
    pub fn has_answer(&self, idempotency: &Idempotency) -> Result<bool, Fault> {
        let answer = self.tables.answers.get(&idempotency.key())?;
        Ok(answer.is_some_and(|answer| answer.ends_ms > self.now_ms))
    }

    /// It may have ended, if its queue's timers have yet to run.
    pub fn subscription(&self, id: SubscriptionId) -> Result<Option<SubscriptionRecord>, Fault> {
        self.tables.subscriptions.get(&[id.0])
    }

    /// An expired one too.
    pub fn token(&self, id: u64) -> Result<Option<TokenRecord>, Fault> {
        self.tables.tokens.get(&[id])
    }

    /// Expired ones too.
    pub fn tokens(&self) -> Result<Vec<TokenRecord>, Fault> {
        self.tables.all_tokens()
    }

    /// The trusts that are to be deleted in Keystone, with their serial numbers, from `from` on.
    pub fn ended_trusts(&self, from: u64, limit: usize) -> Result<Vec<(u64, EndedTrust)>, Fault> {
        let found = self.tables.ended_trusts.scan([from], [u64::MAX], limit)?;
        let numbered = found.into_iter().map(|([serial], trust)| (serial, trust));
        Ok(numbered.collect())
    }

    /// The key of pre-signed URLs, once one has been set.
    pub fn signing_key(&self) -> Result<Option<Bytes>, Fault> {
        self.tables.signing_key.get(&[])
    }
}
