//! Looking into a queue, and taking one message out of it, as an operator does.

use std::ops::RangeInclusive;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Delete, Guard, QueueName};
use quorate_state_machine::{
    Browse, BrowseMarker, MessageId, MessageState, MessageStatus, Outcome, Refusal, Selection,
};

use super::encryption::Messages;
use crate::caller::{Caller, refused};
use crate::error::{Error, Result, in_range};
use crate::names::Queue;
use crate::operation::Operation;

/// The size of a page of browsed messages, of the overview and of projects. Zaqar has none of
/// these, so its limits on pages do not bind them.
pub const LONG_PAGE_LIMITS: RangeInclusive<u32> = 1..=1000;

/// From this version on, a delete can say whether it found its message.
const DELETE_COUNT_VERSION: u32 = 2;

/// Which of a queue's messages to show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BrowseScope {
    All,
    InState(MessageState),
    /// Those in its dead-letter queue that came from it.
    Dead,
}

pub struct Browsed {
    /// The queue that holds the messages. `None` for the dead ones of a queue that has no
    /// dead-letter queue.
    pub queue: Option<String>,
    pub messages: Messages,
    /// One for each message.
    pub statuses: Vec<MessageStatus>,
    /// `None` at the end. Even an empty page may have one.
    pub next: Option<BrowseMarker>,
}

impl Browsed {
    fn nothing(queue: Option<String>) -> Self {
        Self {
            queue,
            messages: Messages {
                list: Vec::new(),
                reservation: None,
            },
            statuses: Vec::new(),
            next: None,
        }
    }
}

impl Caller<'_> {
    /// A page of messages, of which it claims none.
    pub async fn browse_messages(
        &self,
        queue: &Queue,
        scope: BrowseScope,
        marker: Option<BrowseMarker>,
        limit: u32,
    ) -> Result<Browsed> {
        self.begin_on(queue, Operation::BrowseMessages)?;
        let limit = in_range("limit", limit, LONG_PAGE_LIMITS)? as usize;
        let (selection, state) = match scope {
            BrowseScope::All => (Selection::All, None),
            BrowseScope::InState(state) => (Selection::InState(state), Some(state)),
            BrowseScope::Dead => (Selection::DeadLettersOf(queue.name().to_owned()), None),
        };
        if marker.is_some_and(|marker| !marker.suits(state)) {
            return Err(Error::Invalid(
                "the marker is from a page of another state".into(),
            ));
        }

        let browse = Browse::new(selection, marker, limit);
        if scope != BrowseScope::Dead {
            let page = self.read_page(&queue.0, browse).await?;
            return page.ok_or_else(|| refused(Refusal::NoSuchQueue, queue));
        }

        let Some(holder) = self.dead_letter_queue_of(queue).await? else {
            return Ok(Browsed::nothing(None));
        };
        // A dead-letter queue is made only by its first dead letter.
        let page = self.read_page(&holder, browse).await?;
        Ok(page.unwrap_or_else(|| Browsed::nothing(Some(holder.name))))
    }

    async fn dead_letter_queue_of(&self, queue: &Queue) -> Result<Option<QueueName>> {
        let name = queue.0.clone();
        let found = self.node.read(move |view| view.dead_letter_queue(&name));
        found
            .await?
            .ok_or_else(|| refused(Refusal::NoSuchQueue, queue))
    }

    async fn read_page(&self, queue: &QueueName, browse: Browse) -> Result<Option<Browsed>> {
        let Some(page) = self.node.browse(queue, browse).await? else {
            return Ok(None);
        };

        let messages = self.decrypt(page.value.messages, Some(page.reservation));
        Ok(Some(Browsed {
            queue: Some(queue.name.clone()),
            messages: messages.await?,
            statuses: page.value.statuses,
            next: page.value.next,
        }))
    }

    /// Deletes a message whatever its state, and says whether it was there.
    pub async fn remove_message(&self, queue: &Queue, id: MessageId) -> Result<bool> {
        self.begin_on(queue, Operation::RemoveMessage)?;
        let delete = Delete {
            ids: vec![id.0],
            guard: Guard::None.into(),
            claims: Vec::new(),
            reports_count: self.node.has_version(DELETE_COUNT_VERSION).await?,
        };
        if delete.reports_count {
            return match self.execute(queue, Action::Delete(delete)).await? {
                Outcome::Deleted(count) => Ok(count > 0),
                other => Err(Error::unexpected(&other)),
            };
        }

        // A message that leaves between this read and the delete still counts as removed.
        let exists = self
            .node
            .read_queue(&queue.0, move |queue| queue.has_message(id))
            .await?
            .ok_or_else(|| refused(Refusal::NoSuchQueue, queue))?;
        if exists {
            self.execute(queue, Action::Delete(delete)).await?;
        }
        Ok(exists)
    }
}
