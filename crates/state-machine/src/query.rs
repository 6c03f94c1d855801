//! Reads. Each takes a bounded time, because it shares a thread with apply.

use std::cell::Cell;

use crate::links::Placed;
use crate::messages::REPLY_BYTES_MAX;
use crate::overdue::LIVE_WINDOW;
use crate::proto::{ClaimId, MessageRecord, Metadata, QueueName, QueueRecord};
use crate::table::NameKey;
use crate::tables::Tables;
use crate::timers::Timer;
use crate::{ClaimView, ClientId, Fault, Message, MessageId, QueueShape};

/// How many messages one step of a listing may pass over.
const LISTING_STEP_MAX: usize = 2048;

/// The queue has a timer due. Apply a `Settle` command and read again: an expiry that a read has
/// shown must be in the log, or a new leader whose clock is a little behind could undo it.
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

/// One queue.
pub struct QueueView<'a> {
    pub(crate) view: &'a View<'a>,
    pub(crate) queue: QueueRecord,
    /// If not, each message is judged by its own times.
    is_settled: bool,
    /// Set by a read that went by the queue's counters, which are right only when it is settled.
    has_used_counters: Cell<bool>,
}

impl<'a> View<'a> {
    pub(crate) fn new(tables: &'a Tables, now_ms: u64, lag_ms: u64) -> Self {
        Self {
            tables,
            now_ms,
            lag_ms,
        }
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
        Ok(self
            .tables
            .queues
            .get(&NameKey::of(name))?
            .is_some_and(|queue| queue.encrypts()))
    }

    /// A project's queues in order of name.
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
        let record = self
            .tables
            .projects
            .get(&NameKey::new(project, b""))?
            .unwrap_or_default();
        Ok(QueuePage {
            queues,
            project_queue_count: record.queue_count,
        })
    }

    /// Runs `read` on a queue. `None` if there is no such queue.
    pub fn in_queue<T>(
        &self,
        name: &QueueName,
        read: impl FnOnce(&QueueView<'_>) -> Result<T, Fault>,
    ) -> Result<Result<Option<T>, Unsettled>, Fault> {
        let Some(queue) = self.tables.queues.get(&NameKey::of(name))? else {
            return Ok(Ok(None));
        };
        if !queue.is_settled(self.now_ms) {
            return Ok(Err(Unsettled));
        }
        let queue = QueueView {
            view: self,
            queue,
            is_settled: true,
            has_used_counters: Cell::new(false),
        };
        Ok(Ok(Some(read(&queue)?)))
    }

    /// The same for a queue whose overdue timers are too many to wait for. Only its stats give
    /// [`Unsettled`].
    ///
    /// The view's time must be one that the log has reached, so that no expiry that this shows can
    /// be undone.
    pub fn in_overdue_queue<T>(
        &self,
        name: &QueueName,
        read: impl FnOnce(&QueueView<'_>) -> Result<T, Fault>,
    ) -> Result<Result<Option<T>, Unsettled>, Fault> {
        let Some(queue) = self.tables.queues.get(&NameKey::of(name))? else {
            return Ok(Ok(None));
        };
        let is_settled = queue.is_settled(self.now_ms);
        let queue = QueueView {
            view: self,
            queue,
            is_settled,
            has_used_counters: Cell::new(false),
        };
        let result = read(&queue)?;
        Ok(if is_settled || !queue.has_used_counters.get() {
            Ok(Some(result))
        } else {
            Err(Unsettled)
        })
    }

    /// That of an empty queue if there is no such queue.
    pub fn shape(&self, name: &QueueName) -> Result<QueueShape, Fault> {
        Ok(self
            .tables
            .queues
            .get(&NameKey::of(name))?
            .map(|queue| queue.shape())
            .unwrap_or_default())
    }
}

impl QueueView<'_> {
    /// True also where overdue timers leave it open.
    pub fn has_free_messages(&self) -> bool {
        self.queue.claimable_count() > 0 || !self.is_settled
    }

    pub fn stats(&self) -> Result<Stats, Fault> {
        self.has_used_counters.set(true);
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
        let found = ids.iter().filter_map(|id| {
            self.view
                .tables
                .message_by_id(&self.queue, id.0)
                .transpose()
        });
        self.show_live(found)
    }

    pub fn claim(&self, id: ClaimId) -> Result<Option<ClaimView>, Fault> {
        let View { tables, now_ms, .. } = *self.view;
        let Some(claim) = tables.live_claim(&self.queue, id, now_ms)? else {
            return Ok(None);
        };
        let held = tables.held_messages(&self.queue, &claim)?;
        let messages = self.show_live(held.into_iter().map(Ok))?;
        Ok(Some(ClaimView {
            id,
            ttl_s: claim.ttl_s,
            age_s: now_ms.saturating_sub(claim.started_ms) / 1000,
            messages,
        }))
    }

    pub fn list(&self, listing: &Listing) -> Result<MessagePage, Fault> {
        let mut page = MessagePage::default();
        let Some((first, last)) = self.queue.first_and_last() else {
            return Ok(page);
        };
        let mut after = match listing.after {
            Marker::Position(position) => position,
            Marker::Message(id) => self.view.tables.position_of(&self.queue, id.0)?,
        };
        let mut batch_size = listing.limit.max(1);
        let mut seen = 0;
        let mut bytes = 0;
        let live_positions = self.live_positions_if_few()?;
        while after < last {
            if seen >= LISTING_STEP_MAX {
                page.resume_after = Some(Marker::Position(after));
                break;
            }
            let batch = match &live_positions {
                Some(live) => {
                    let next = live
                        .iter()
                        .filter(|&&position| position > after)
                        .take(batch_size);
                    next.map(|&position| self.view.tables.message_at(&self.queue, position))
                        .collect::<Result<_, _>>()?
                }
                None => self.messages_between(first.max(after + 1), last, batch_size)?,
            };
            after = batch.last().map_or(last, |message| message.position);
            seen += batch.len();
            for message in batch {
                let Some(message) = self
                    .as_of_now(message)?
                    .filter(|now| listing.shows(&now.record))
                else {
                    continue;
                };
                page.messages.push(self.show(&message)?);
                bytes += u64::from(message.record.body_bytes);
                if page.messages.len() >= listing.limit || bytes >= REPLY_BYTES_MAX {
                    return Ok(page);
                }
            }
            batch_size = (batch_size * 4).min(LISTING_STEP_MAX / 2);
        }
        Ok(page)
    }

    fn messages_between(&self, first: u64, last: u64, limit: usize) -> Result<Vec<Placed>, Fault> {
        let found = self.view.tables.messages.scan(
            [self.queue.id, first],
            [self.queue.id, last + 1],
            limit,
        )?;
        Ok(found
            .into_iter()
            .map(|([_, position], record)| Placed { position, record })
            .collect())
    }

    /// In order. They spare a listing the way through the expired messages of an overdue queue.
    fn live_positions_if_few(&self) -> Result<Option<Vec<u64>>, Fault> {
        if self.is_settled {
            return Ok(None);
        }
        let from = (self.view.now_ms + 1, 0);
        let live =
            self.view
                .tables
                .timers_from(&self.queue, Timer::MessageEnds, from, LIVE_WINDOW)?;
        let mut positions: Vec<u64> = live.into_iter().map(|(_, position)| position).collect();
        positions.sort_unstable();
        Ok((positions.len() < LIVE_WINDOW).then_some(positions))
    }

    /// The message as it will be once its due timers have run. `None` if it has expired.
    fn as_of_now(&self, mut message: Placed) -> Result<Option<Placed>, Fault> {
        if self.is_settled {
            return Ok(Some(message));
        }
        let View { tables, now_ms, .. } = *self.view;
        let record = &mut message.record;
        if record.ends_ms() <= now_ms {
            return Ok(None);
        }
        if record.delayed_until_ms <= now_ms {
            record.delayed_until_ms = 0;
        }
        if let Some(claim) = record.claim
            && tables.live_claim(&self.queue, claim, now_ms)?.is_none()
        {
            record.claim = None;
        }
        Ok(Some(message))
    }

    fn show_live(
        &self,
        messages: impl Iterator<Item = Result<Placed, Fault>>,
    ) -> Result<Vec<Message>, Fault> {
        let mut shown = Vec::new();
        for message in messages {
            if let Some(message) = self.as_of_now(message?)? {
                shown.push(self.show(&message)?);
            }
        }
        Ok(shown)
    }

    fn show(&self, message: &Placed) -> Result<Message, Fault> {
        self.view.tables.show(message, self.view.now_ms, true)
    }
}

impl Listing {
    fn shows(&self, message: &MessageRecord) -> bool {
        (self.include_claimed || message.claim.is_none())
            && (self.include_delayed || !message.is_delayed())
            && self
                .hidden_client
                .is_none_or(|client| client.halves() != (message.client_high, message.client_low))
    }
}
