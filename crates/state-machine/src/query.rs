//! Reads. Each takes a bounded time, because it shares a thread with apply.

use crate::links::Placed;
use crate::messages::REPLY_BYTES_MAX;
use crate::proto::{ClaimId, MessageRecord, Metadata, QueueName, QueueRecord};
use crate::table::NameKey;
use crate::tables::Tables;
use crate::{ClaimView, ClientId, Fault, Message, MessageId};

/// How many messages one step of a listing may pass over.
const LISTING_STEP_MAX: usize = 2048;

/// The queue has a timer due. Apply a `Settle` command and read again: an expiry that a read has shown
/// must be in the log, or a new leader whose clock is a little behind could undo it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Unsettled;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    Position(u64),
    Message(MessageId),
}

#[derive(Debug, Clone, Copy)]
pub struct Listing {
    pub after: Marker,
    pub limit: usize,
    pub hidden_client: Option<ClientId>,
    pub include_claimed: bool,
    pub include_delayed: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct MessagePage {
    pub messages: Vec<Message>,
    /// Set when the step ended before the page was full: go on from here.
    pub resume_after: Option<Marker>,
}

#[derive(Debug, Default, PartialEq)]
pub struct QueuePage {
    /// Names, with their metadata if it was asked for.
    pub queues: Vec<(String, Option<Metadata>)>,
    pub project_queue_count: u64,
}

#[derive(Debug, Default, PartialEq)]
pub struct Stats {
    pub total: u64,
    pub claimed: u64,
    pub delayed: u64,
    /// Each without its body, and with the Unix time of its post in seconds.
    pub oldest_and_newest: Option<[(Message, u64); 2]>,
}

/// The state at one moment.
pub struct View<'a> {
    pub(crate) tables: &'a Tables,
    pub(crate) now_ms: u64,
    lag_ms: u64,
}

/// A settled queue.
pub struct QueueView<'a> {
    pub(crate) view: &'a View<'a>,
    pub(crate) queue: QueueRecord,
}

impl<'a> View<'a> {
    pub(crate) fn new(tables: &'a Tables, now_ms: u64, lag_ms: u64) -> Self {
        Self { tables, now_ms, lag_ms }
    }

    /// `None` if there is no such queue.
    pub fn metadata(&self, name: &QueueName) -> Result<Option<Metadata>, Fault> {
        let key = NameKey::of(name);
        if self.tables.queues.get(&key)?.is_none() {
            return Ok(None);
        }
        Ok(Some(self.tables.metadata.get(&key)?.unwrap_or_default()))
    }

    pub fn encrypts(&self, name: &QueueName) -> Result<bool, Fault> {
        Ok(self.tables.queues.get(&NameKey::of(name))?.is_some_and(|queue| queue.encrypts()))
    }

    /// A project's queues in order of name.
    pub fn queues(&self, project: &str, after: &str, limit: usize, detailed: bool) -> Result<QueuePage, Fault> {
        let from = NameKey::after(project, after);
        // No UTF-8 text has this byte, so the bound is past every name.
        let to = NameKey::new(project, &[0xff]);
        let mut queues = Vec::new();
        for (key, _) in self.tables.queues.scan(from, to, limit)? {
            let metadata = if detailed { Some(self.tables.metadata.get(&key)?.unwrap_or_default()) } else { None };
            queues.push((key.queue_name().name, metadata));
        }
        let record = self.tables.projects.get(&NameKey::new(project, b""))?.unwrap_or_default();
        Ok(QueuePage { queues, project_queue_count: record.queue_count })
    }

    /// Runs `read` on a queue. `None` if there is no such queue.
    pub fn in_queue<T>(
        &self,
        name: &QueueName,
        read: impl FnOnce(&QueueView<'_>) -> Result<T, Fault>,
    ) -> Result<Result<Option<T>, Unsettled>, Fault> {
        let Some(queue) = self.tables.queues.get(&NameKey::of(name))? else { return Ok(Ok(None)) };
        if !queue.is_settled(self.now_ms) {
            return Ok(Err(Unsettled));
        }
        Ok(Ok(Some(read(&QueueView { view: self, queue })?)))
    }
}

impl QueueView<'_> {
    pub fn has_free_messages(&self) -> bool {
        self.queue.claimable_count() > 0
    }

    pub fn stats(&self) -> Result<Stats, Fault> {
        let queue = &self.queue;
        let end = |position: u64| {
            let message = self.view.tables.message_at(queue, position)?;
            let shown = self.view.tables.show(&message, self.view.now_ms, false)?;
            Ok::<_, Fault>((shown, (message.record.created_ms + self.view.lag_ms) / 1000))
        };
        let oldest_and_newest = match self.queue.first_and_last() {
            Some((first, last)) => Some([end(first)?, end(last)?]),
            None => None,
        };
        Ok(Stats {
            total: queue.message_count,
            claimed: queue.claimed_count,
            delayed: queue.delayed_count,
            oldest_and_newest,
        })
    }

    /// The messages that exist among `ids`, in that order.
    pub fn messages(&self, ids: &[MessageId]) -> Result<Vec<Message>, Fault> {
        let found = ids.iter().filter_map(|id| self.view.tables.message_by_id(&self.queue, id.0).transpose());
        found.map(|message| self.show(&message?)).collect()
    }

    pub fn claim(&self, id: ClaimId) -> Result<Option<ClaimView>, Fault> {
        let View { tables, now_ms, .. } = *self.view;
        let Some(claim) = tables.live_claim(&self.queue, id, now_ms)? else { return Ok(None) };
        let held = tables.held_messages(&self.queue, &claim)?;
        let messages = held.iter().map(|message| self.show(message)).collect::<Result<_, _>>()?;
        Ok(Some(ClaimView { id, ttl_s: claim.ttl_s, age_s: now_ms.saturating_sub(claim.started_ms) / 1000, messages }))
    }

    pub fn list(&self, listing: &Listing) -> Result<MessagePage, Fault> {
        let mut page = MessagePage::default();
        let Some((first, last)) = self.queue.first_and_last() else { return Ok(page) };
        let mut after = match listing.after {
            Marker::Position(position) => position,
            Marker::Message(id) => self.view.tables.position_of(&self.queue, id.0)?,
        };
        let (mut batch_size, mut seen, mut bytes) = (listing.limit.max(1), 0, 0);
        while after < last {
            if seen >= LISTING_STEP_MAX {
                page.resume_after = Some(Marker::Position(after));
                break;
            }
            let (from, to) = ([self.queue.id, first.max(after + 1)], [self.queue.id, last + 1]);
            let batch = self.view.tables.messages.scan(from, to, batch_size)?;
            after = batch.last().map_or(last, |([_, position], _)| *position);
            seen += batch.len();
            for ([_, position], record) in batch.into_iter().filter(|(_, record)| listing.shows(record)) {
                page.messages.push(self.show(&Placed { position, record })?);
                bytes += u64::from(record.body_bytes);
                if page.messages.len() >= listing.limit || bytes >= REPLY_BYTES_MAX {
                    return Ok(page);
                }
            }
            batch_size = (batch_size * 4).min(LISTING_STEP_MAX / 2);
        }
        Ok(page)
    }

    fn show(&self, message: &Placed) -> Result<Message, Fault> {
        self.view.tables.show(message, self.view.now_ms, true)
    }
}

impl Listing {
    fn shows(&self, message: &MessageRecord) -> bool {
        (self.include_claimed || message.claim.is_none())
            && (self.include_delayed || !message.is_delayed())
            && self.hidden_client.is_none_or(|client| client.halves() != (message.client_high, message.client_low))
    }
}
