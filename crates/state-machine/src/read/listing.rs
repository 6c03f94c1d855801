//! A queue's messages, page by page, oldest first.
//!
//! A listing may have to pass over any number of messages that it hides. It does so in bounded
//! steps, between which writes go on.

use super::queue_view::QueueView;
use crate::cost::REPLY_BYTES_MAX;
use crate::ids::{ClientId, MessageId};
use crate::outcome::Message;
use crate::proto::MessageRecord;
use crate::queue::{LIVE_WINDOW, QueuedMessage, Timer};
use crate::store::Fault;

/// How many messages one step of a listing may pass over.
const LISTING_STEP_MAX: usize = 2048;

/// The place in a queue after which a page begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    Position(u64),
    Message(MessageId),
}

/// Which messages to list.
#[derive(Debug, Clone, Copy)]
pub struct Listing {
    pub after: Marker,
    pub limit: usize,
    /// The messages that this client posted are left out.
    pub hidden_client: Option<ClientId>,
    pub include_claimed: bool,
    pub include_delayed: bool,
}

/// What one step of a listing found.
#[derive(Debug, Default, PartialEq)]
pub struct MessagePage {
    pub messages: Vec<Message>,
    /// Set when the step ended before the page was full: go on from here.
    pub resume_after: Option<Marker>,
}

impl Listing {
    fn shows(&self, message: &MessageRecord) -> bool {
        let poster = (message.client_high, message.client_low);
        let is_own = self.hidden_client.map(ClientId::halves) == Some(poster);

        let is_wanted = if message.is_held() {
            self.include_claimed
        } else {
            self.include_delayed || !message.is_delayed()
        };
        is_wanted && !is_own
    }
}

impl QueueView<'_> {
    /// One step of a listing. A page of large bodies may end before its limit.
    pub fn list(&self, listing: &Listing) -> Result<MessagePage, Fault> {
        let mut page = MessagePage::default();
        let Some((first, last)) = self.queue.first_and_last() else {
            return Ok(page);
        };
        let mut after = match listing.after {
            Marker::Position(position) => position,
            Marker::Message(id) => self.tables.position_of(&self.queue, id.0)?,
        };
        let live_positions = self.live_positions_if_few()?;

        let mut batch_size = listing.limit.max(1);
        let mut seen = 0;
        let mut body_bytes = 0;
        while after < last {
            if seen >= LISTING_STEP_MAX {
                page.resume_after = Some(Marker::Position(after));
                break;
            }

            let batch = match &live_positions {
                Some(positions) => self.messages_among(positions, after, batch_size)?,
                None => self.messages_between(first.max(after + 1), last, batch_size)?,
            };
            after = batch.last().map_or(last, |message| message.position);
            seen += batch.len();

            for message in batch {
                if let Some(message) = self.as_of_now(message)?
                    && listing.shows(&message.record)
                {
                    page.messages.push(self.with_body(&message)?);
                    body_bytes += message.record.reply_bytes();
                    if page.messages.len() >= listing.limit || body_bytes >= REPLY_BYTES_MAX {
                        return Ok(page);
                    }
                }
            }
            batch_size = (batch_size * 4).min(LISTING_STEP_MAX / 2);
        }
        Ok(page)
    }

    pub(super) fn messages_between(
        &self,
        first: u64,
        last: u64,
        limit: usize,
    ) -> Result<Vec<QueuedMessage>, Fault> {
        let from = [self.queue.id, first];
        let to = [self.queue.id, last + 1];
        let found = self.tables.messages.scan(from, to, limit)?.into_iter();
        let messages = found.map(|([_, position], record)| QueuedMessage { position, record });
        Ok(messages.collect())
    }

    fn messages_among(
        &self,
        positions: &[u64],
        after: u64,
        limit: usize,
    ) -> Result<Vec<QueuedMessage>, Fault> {
        positions
            .iter()
            .filter(|&&position| position > after)
            .take(limit)
            .map(|&position| self.tables.message_at(&self.queue, position))
            .collect()
    }

    /// In order. They spare a listing the way through the expired messages of an overdue queue.
    fn live_positions_if_few(&self) -> Result<Option<Vec<u64>>, Fault> {
        // A message whose timer is overdue is still alive if a longer retention is on its way to it.
        if !self.has_due_timers || self.queue.has_retention_pending() {
            return Ok(None);
        }

        let from = (self.now_ms + 1, 0);
        let live = self
            .tables
            .timers_from(&self.queue, Timer::MessageEnds, from, LIVE_WINDOW)?;
        let mut positions: Vec<u64> = live.into_iter().map(|(_, position)| position).collect();
        positions.sort_unstable();
        Ok((positions.len() < LIVE_WINDOW).then_some(positions))
    }
}
