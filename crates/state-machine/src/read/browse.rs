//! A queue's messages in one state, for someone who is looking into it.
//!
//! The few claimed or delayed messages of a deep queue may be anywhere in it, so they are found
//! through their timers. The other selections go through the queue by position. Either way a step
//! reads a bounded number of records, and gives a marker that says where it stopped.

use std::fmt;

use super::queue_view::QueueView;
use crate::cost::REPLY_BYTES_MAX;
use crate::outcome::Message;
use crate::proto::MessageRecord;
use crate::queue::{QueuedMessage, Timer};
use crate::store::Fault;

/// About how many records one step may read, and all the steps of one page.
const STEP_RECORDS_MAX: usize = 2048;
const PAGE_RECORDS_MAX: usize = 100_000;
/// How many records are fetched at once.
const BATCH_RECORDS: usize = 256;
/// How far into a queue to look for all of its claimed messages, before turning to its claims.
const FRONT_RECORDS: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageState {
    /// It may still wait behind another of its group.
    Free,
    /// By a claim, or in flight.
    Claimed,
    Delayed,
}

/// Which messages to show.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selection {
    All,
    InState(MessageState),
    /// Those that the queue of this name gave up on.
    DeadLettersOf(String),
}

/// Where a page stopped, in the index that it was following.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BrowseMarker {
    /// `until` is fixed by the first page, so that posts cannot keep the pages coming.
    Position { after: u64, until: u64 },
    /// In the claim with this timer, after this position.
    Claim {
        ends_ms: u64,
        serial: u64,
        after: u64,
    },
    /// After the delay with this timer.
    Delay { ends_ms: u64, position: u64 },
}

impl BrowseMarker {
    const FIRST_CLAIM: Self = Self::Claim {
        ends_ms: 0,
        serial: 0,
        after: 0,
    };
    const FIRST_DELAY: Self = Self::Delay {
        ends_ms: 0,
        position: 0,
    };

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let (kind, numbers) = text.split_at_checked(1)?;
        let numbers = numbers.splitn(3, '-').map(|number| number.parse().ok());
        match (kind, &numbers.collect::<Option<Vec<u64>>>()?[..]) {
            ("p", &[after, until]) => Some(Self::Position { after, until }),
            ("c", &[ends_ms, serial, after]) => Some(Self::Claim {
                ends_ms,
                serial,
                after,
            }),
            ("d", &[ends_ms, position]) => Some(Self::Delay { ends_ms, position }),
            _ => None,
        }
    }

    /// Whether a page of the selection could have given it. `None` is any that is not by state.
    pub fn suits(self, state: Option<MessageState>) -> bool {
        let is_delayed = state == Some(MessageState::Delayed);
        let is_claimed = state == Some(MessageState::Claimed);
        match self {
            Self::Position { .. } => !is_delayed,
            Self::Claim { .. } => is_claimed,
            Self::Delay { .. } => is_claimed || is_delayed,
        }
    }
}

impl fmt::Display for BrowseMarker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Position { after, until } => write!(f, "p{after}-{until}"),
            Self::Claim {
                ends_ms,
                serial,
                after,
            } => write!(f, "c{ends_ms}-{serial}-{after}"),
            Self::Delay { ends_ms, position } => write!(f, "d{ends_ms}-{position}"),
        }
    }
}

/// One page that is being read, and what it may still take.
#[derive(Debug, Clone)]
pub struct Browse {
    selection: Selection,
    marker: Option<BrowseMarker>,
    messages_left: usize,
    bytes_left: u64,
    records_left: usize,
}

impl Browse {
    pub fn new(selection: Selection, marker: Option<BrowseMarker>, limit: usize) -> Self {
        Self {
            selection,
            marker,
            messages_left: limit,
            bytes_left: REPLY_BYTES_MAX,
            records_left: PAGE_RECORDS_MAX,
        }
    }

    /// The step that follows the one that found `found`. `None` if the page is complete.
    pub fn after(self, found: &BrowsePage) -> Option<Self> {
        let rest = Self {
            selection: self.selection,
            marker: Some(found.next?),
            messages_left: self.messages_left.saturating_sub(found.messages.len()),
            bytes_left: self.bytes_left.saturating_sub(found.body_bytes),
            records_left: self.records_left.saturating_sub(found.records_read),
        };
        let has_room = rest.messages_left > 0 && rest.bytes_left > 0 && rest.records_left > 0;
        has_room.then_some(rest)
    }
}

/// Where a message stands. The times are Unix times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MessageStatus {
    pub state: MessageState,
    /// When its claim, its visibility timeout or its delay ends.
    pub until_ms: Option<u64>,
    pub posted_ms: u64,
    /// It is free, but behind another of its group.
    pub is_blocked: bool,
    /// The name of its group is only that of a tenant of SQS, and orders nothing.
    pub has_tenant: bool,
}

/// A page, or the part of it that one step found.
#[derive(Debug, Default, PartialEq)]
pub struct BrowsePage {
    pub messages: Vec<Message>,
    /// One for each message.
    pub statuses: Vec<MessageStatus>,
    /// `None` at the end. Even an empty page may have one.
    pub next: Option<BrowseMarker>,
    body_bytes: u64,
    records_read: usize,
}

impl BrowsePage {
    /// Adds what the next step found.
    pub fn append(&mut self, step: Self) {
        self.messages.extend(step.messages);
        self.statuses.extend(step.statuses);
        self.next = step.next;
        self.body_bytes += step.body_bytes;
        self.records_read += step.records_read;
    }
}

fn state_of(message: &MessageRecord) -> MessageState {
    if message.is_held() {
        MessageState::Claimed
    } else if message.is_delayed() {
        MessageState::Delayed
    } else {
        MessageState::Free
    }
}

/// How many records besides its own are read to put a message on a page.
fn records_to_show(message: &QueuedMessage) -> usize {
    let record = &message.record;
    let body = 1;
    let moved = usize::from(record.id != message.position);
    let error = usize::from(record.error_bytes > 0);
    let claim = usize::from(record.claim.is_some());
    body + moved + error + claim
}

impl QueueView<'_> {
    /// One step of a page.
    pub fn browse(&self, browse: &Browse) -> Result<BrowsePage, Fault> {
        let count_max = self.selected_count_max(&browse.selection);
        let Some((first, last)) = self.queue.first_and_last().filter(|_| count_max > 0) else {
            return Ok(BrowsePage::default());
        };

        let mut step = Step {
            view: self,
            browse,
            first,
            last,
            page: BrowsePage::default(),
        };
        let mut next = Some(match browse.marker {
            Some(marker) => marker,
            None => step.first_marker()?,
        });
        while let Some(marker) = next
            && !step.is_over()
        {
            next = step.read_batch(marker)?;
            // With all of them in hand, the rest of the queue need not be searched.
            if step.page.messages.len() as u64 >= count_max {
                next = None;
            }
        }
        Ok(BrowsePage { next, ..step.page })
    }

    /// The queue holds no more than this many of the selection.
    fn selected_count_max(&self, selection: &Selection) -> u64 {
        let queue = &self.queue;
        match selection {
            Selection::All => queue.message_count,
            // Overdue timers will free some that the counters have as claimed or delayed.
            Selection::InState(MessageState::Free) if self.has_due_timers => queue.message_count,
            Selection::InState(MessageState::Free) => {
                queue.message_count - queue.claimed_count - queue.delayed_count
            }
            Selection::InState(MessageState::Claimed) => queue.held_count(),
            Selection::InState(MessageState::Delayed) => queue.postponed_count(),
            Selection::DeadLettersOf(_) => queue.moved_count,
        }
    }

    fn status_of(&self, message: &MessageRecord) -> Result<MessageStatus, Fault> {
        let until_ms = match message.claim {
            Some(id) => {
                let claim = self.tables.claims.require(&[self.queue.id, id.serial])?;
                Some(claim.ends_ms())
            }
            None => message.is_delayed().then_some(message.delayed_until_ms),
        };

        let state = state_of(message);
        Ok(MessageStatus {
            state,
            until_ms: until_ms.map(|until_ms| until_ms + self.lag_ms),
            posted_ms: message.posted_ms() + self.lag_ms,
            is_blocked: state == MessageState::Free && message.is_behind_its_group(),
            has_tenant: message.tenant != 0,
        })
    }
}

struct Step<'a> {
    view: &'a QueueView<'a>,
    browse: &'a Browse,
    /// The positions at the ends of the queue.
    first: u64,
    last: u64,
    page: BrowsePage,
}

impl Step<'_> {
    fn is_over(&self) -> bool {
        self.page.messages.len() >= self.browse.messages_left
            || self.page.body_bytes >= self.browse.bytes_left
            || self.page.records_read >= STEP_RECORDS_MAX
    }

    /// Chooses the index to follow.
    fn first_marker(&mut self) -> Result<BrowseMarker, Fault> {
        let until = match self.browse.selection {
            Selection::InState(MessageState::Delayed) => return Ok(BrowseMarker::FIRST_DELAY),
            Selection::InState(MessageState::Claimed) => match self.last_held_if_near()? {
                Some(position) => position,
                None => return Ok(BrowseMarker::FIRST_CLAIM),
            },
            _ => self.last,
        };
        Ok(BrowseMarker::Position { after: 0, until })
    }

    /// A position that no claimed message is past, if getting there is cheaper than going through
    /// the claims. A claim outlives its messages, so busy workers leave many that hold nothing.
    fn last_held_if_near(&mut self) -> Result<Option<u64>, Fault> {
        let queue = &self.view.queue;
        let front = self
            .view
            .messages_between(self.first, self.last, FRONT_RECORDS)?;
        self.page.records_read += front.len();

        let held = || front.iter().filter(|message| message.record.is_held());
        if held().count() as u64 == queue.held_count() {
            return Ok(held().next_back().map(|message| message.position));
        }
        Ok((queue.message_count <= queue.live_claims()).then_some(self.last))
    }

    /// Goes some way on from `marker`, and says how far. `None` is the end.
    fn read_batch(&mut self, marker: BrowseMarker) -> Result<Option<BrowseMarker>, Fault> {
        match marker {
            BrowseMarker::Position { after, until } => self.read_positions(after, until),
            BrowseMarker::Claim {
                ends_ms,
                serial,
                after,
            } => self.read_claims((ends_ms, serial), after),
            BrowseMarker::Delay { ends_ms, position } => self.read_delays(ends_ms, position),
        }
    }

    fn read_positions(&mut self, after: u64, until: u64) -> Result<Option<BrowseMarker>, Fault> {
        let from = self.first.max(after.saturating_add(1));
        let to = self.last.min(until);

        let mut next = None;
        for message in self.view.messages_between(from, to, BATCH_RECORDS)? {
            let after = message.position;
            next = (after < to).then_some(BrowseMarker::Position { after, until });
            self.consider(message)?;
            if self.is_over() {
                break;
            }
        }
        Ok(next)
    }

    /// After the last claim come the messages in flight, whose timers are those of delays.
    fn read_claims(&mut self, from: (u64, u64), after: u64) -> Result<Option<BrowseMarker>, Fault> {
        let QueueView { tables, queue, .. } = self.view;
        let timers = self.live_timers(Timer::ClaimEnds, queue.claim_ends_from_ms, from)?;
        if timers.is_empty() {
            return Ok((queue.in_flight_count > 0).then_some(BrowseMarker::FIRST_DELAY));
        }

        let mut next = None;
        for (ends_ms, serial) in timers {
            let marker = |serial, after| BrowseMarker::Claim {
                ends_ms,
                serial,
                after,
            };
            let after = if (ends_ms, serial) == from { after } else { 0 };
            let mut positions = tables.claims.require(&[queue.id, serial])?.positions;
            positions.retain(|&position| position > after && position >= self.first);
            positions.sort_unstable();
            self.page.records_read += 1;

            for position in positions {
                match tables.messages.get(&[queue.id, position])? {
                    Some(record) => self.consider(QueuedMessage { position, record })?,
                    None => self.page.records_read += 1,
                }
                if self.is_over() {
                    return Ok(Some(marker(serial, position)));
                }
            }

            next = Some(marker(serial + 1, 0));
            if self.is_over() {
                break;
            }
        }
        Ok(next)
    }

    fn read_delays(&mut self, ends_ms: u64, position: u64) -> Result<Option<BrowseMarker>, Fault> {
        let QueueView { tables, queue, .. } = self.view;
        let from = (ends_ms, position.saturating_add(1));

        let mut next = None;
        for (ends_ms, position) in
            self.live_timers(Timer::DelayEnds, queue.delay_ends_from_ms, from)?
        {
            next = Some(BrowseMarker::Delay { ends_ms, position });
            self.consider(tables.message_at(queue, position)?)?;
            if self.is_over() {
                break;
            }
        }
        Ok(next)
    }

    /// A batch of the timers that are still to fire. `bound_ms` is the queue's lower bound of them,
    /// which spares the scan the keys that have been deleted.
    fn live_timers(
        &self,
        kind: Timer,
        bound_ms: Option<u64>,
        from: (u64, u64),
    ) -> Result<Vec<(u64, u64)>, Fault> {
        let Some(bound_ms) = bound_ms else {
            return Ok(Vec::new());
        };
        let QueueView { tables, queue, .. } = self.view;
        let from = from.max((bound_ms.max(self.view.now_ms + 1), 0));
        tables.timers_from(queue, kind, from, BATCH_RECORDS)
    }

    /// Adds the message to the page, if it is alive and selected.
    fn consider(&mut self, message: QueuedMessage) -> Result<(), Fault> {
        self.page.records_read += 1;
        let view = self.view;
        if view.has_due_timers && message.record.claim.is_some() {
            // Its claim is read, to see whether that has ended.
            self.page.records_read += 1;
        }
        let Some(message) = view.as_of_now(message)? else {
            return Ok(());
        };

        let record = &message.record;
        let is_selected = match &self.browse.selection {
            Selection::All => true,
            Selection::InState(state) => state_of(record) == *state,
            Selection::DeadLettersOf(source) => {
                let has_moved = record.id != message.position;
                self.page.records_read += usize::from(has_moved);
                has_moved && view.tables.source_of(&view.queue, record)? == *source
            }
        };
        if is_selected {
            self.page.messages.push(view.with_body(&message)?);
            self.page.statuses.push(view.status_of(record)?);
            self.page.body_bytes += record.reply_bytes();
            self.page.records_read += records_to_show(&message);
        }
        Ok(())
    }
}
